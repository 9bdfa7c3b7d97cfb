"""How many groups of paths each term should have, and by which method."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from .tally import NUM_REPLICAS

# The noise is aimed this far below what it must be, and below what it is.
_AIM = 0.9
# The seconds that a unit of squared noise may be worth, and the counts to choose from.
_PRICES = np.geomspace(1e-6, 1e32, 1000)
_COUNTS = np.unique(np.geomspace(4, 1e30, 1800).round())


class Demand(NamedTuple):
    """One way to sample a term: the `variance` of a group in units of the room for
    noise, its `seconds`, the count that is `done`, and the `least` and the `most` to
    have."""

    variance: float
    seconds: float
    done: float
    least: float
    most: float


class Allocation(NamedTuple):
    """The `seconds` to go, and for each term the place of its demand and its count."""

    seconds: float
    places: np.ndarray
    counts: np.ndarray


def squared_noise(counts: np.ndarray | float, num_entries: int) -> np.ndarray:
    """The square of the widest 95% interval, for entries with a variance of one. With few
    replicas, some of many entries look much worse than they are."""
    return _width(num_entries)[np.minimum(counts, NUM_REPLICAS).astype(int) - 3] / counts


@functools.cache
def _width(num_entries: int) -> np.ndarray:
    freedom = np.arange(2, NUM_REPLICAS)
    by_chance = scipy.special.chdtri(freedom, 1 / (num_entries + 1)) / freedom
    return np.maximum(by_chance, 1) * scipy.special.stdtrit(freedom - 1, 0.975) ** 2


def allocated(
    terms: Sequence[Sequence[Demand]], num_entries: int, aim: float
) -> Allocation:
    """One demand of each term, with counts that bring the squared noise below `aim`.

    At a given price of noise, each term minimises its seconds plus the price of its own.
    Large counts are then in proportion to `sqrt(variance / seconds)` (Giles, 2008).
    """
    worth = np.maximum.accumulate(
        -np.diff(_COUNTS) / np.diff(squared_noise(_COUNTS, num_entries))
    )
    prices, chosen = _PRICES[:, None], []
    for demands in terms:
        variance, seconds, done, least, most = np.array(demands).T
        counts = _COUNTS[np.searchsorted(worth, prices * variance / seconds)]
        counts = np.clip(counts, np.maximum(done, least), most)
        noise, time = (
            variance * squared_noise(counts, num_entries),
            (counts - done) * seconds,
        )
        place = np.argmin(time + prices * noise, axis=1, keepdims=True)
        picked = (np.take_along_axis(one, place, axis=1) for one in (noise, time, counts))
        chosen.append(np.concatenate([*picked, place], axis=1))
    noise, time, counts, places = np.transpose(chosen)
    suffices = noise.sum(axis=1) <= _AIM * aim
    best = np.argmax(suffices)
    seconds = time[best].sum() if suffices[best] else np.inf
    return Allocation(seconds, places[best].astype(int), counts[best])
