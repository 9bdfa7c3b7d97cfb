"""The optimal allocation of samples to the terms of a multilevel estimate.

Samples are counted in independent groups of paths. The allocation minimises the time
subject to a bound on the summed squared noise, by a Lagrange multiplier: the *price* of
noise in seconds.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from .tally import NUM_REPLICAS

# The squared noise is aimed at this share of its limit, which is at most its present value.
_AIM = 0.9
# The prices to try, in seconds for a unit of squared noise, and the counts to choose from.
_PRICES = np.geomspace(1e-6, 1e32, 1000)
_COUNTS = np.unique(np.geomspace(4, 1e30, 1800).round())


class Demand(NamedTuple):
    """The variance and the cost of sampling one term with one sampler.

    Attributes:
        variance: The variance of one group, in units of the squared noise that is allowed.
        seconds: The time that one group takes.
        done: The number of groups sampled so far.
        least: The fewest groups that the term may end with.
        most: The most groups that the term may end with.
    """

    variance: float
    seconds: float
    done: float
    least: float
    most: float


class Allocation(NamedTuple):
    """The sampler and the number of groups chosen for each term.

    Attributes:
        seconds: The time that is still needed, or infinity if no counts suffice.
        places: For each term, the index of the chosen `Demand`.
        counts: For each term, the number of groups, including those that are done.
    """

    seconds: float
    places: np.ndarray
    counts: np.ndarray


def squared_noise(counts: np.ndarray | float, num_entries: int) -> np.ndarray:
    """Return the squared half-width of the widest 95% interval after `counts` groups.

    Each entry has unit variance in one group. The widest interval depends on `num_entries`
    because, with few replicas, some of many entries look much worse than they are.
    """
    return _width(num_entries)[np.minimum(counts, NUM_REPLICAS).astype(int) - 3] / counts


@functools.cache
def _width(num_entries: int) -> np.ndarray:
    """Tabulate `counts * squared_noise` for 3 to `NUM_REPLICAS` replicas."""
    freedom = np.arange(2, NUM_REPLICAS)
    by_chance = scipy.special.chdtri(freedom, 1 / (num_entries + 1)) / freedom
    return np.maximum(by_chance, 1) * scipy.special.stdtrit(freedom - 1, 0.975) ** 2


def allocated(
    terms: Sequence[Sequence[Demand]], num_entries: int, aim: float
) -> Allocation:
    """Choose a demand and a count for each term, to bring the squared noise below `aim`.

    At a given price of noise, each term minimises its seconds plus the price of its squared
    noise. The lowest price that meets `aim` is taken. Large counts are then in proportion
    to `sqrt(variance / seconds)` (Giles, 2008).
    """
    marginal = np.maximum.accumulate(
        -np.diff(_COUNTS) / np.diff(squared_noise(_COUNTS, num_entries))
    )
    prices, chosen = _PRICES[:, None], []
    for demands in terms:
        variance, seconds, done, least, most = np.array(demands).T
        counts = _COUNTS[np.searchsorted(marginal, prices * variance / seconds)]
        counts = np.clip(counts, np.maximum(done, least), most)
        noise, time = (
            variance * squared_noise(counts, num_entries),
            (counts - done) * seconds,
        )
        choice = np.argmin(time + prices * noise, axis=1, keepdims=True)
        picked = (
            np.take_along_axis(table, choice, axis=1) for table in (noise, time, counts)
        )
        chosen.append(np.concatenate([*picked, choice], axis=1))
    noise, time, counts, choices = np.transpose(chosen)
    suffices = noise.sum(axis=1) <= _AIM * aim
    best = np.argmax(suffices)
    seconds = time[best].sum() if suffices[best] else np.inf
    return Allocation(seconds, choices[best].astype(int), counts[best])
