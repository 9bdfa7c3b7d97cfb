"""The splitting of a random start, for an event that needs a rare initial state.

A plain draw reaches only about four standard deviations. So the latent normal numbers of
the start first follow an Ornstein-Uhlenbeck process, which keeps their law, and are split
after each of its steps like the paths of the equation.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jpos._base.ensemble import Ensemble, each, finite, where
from jpos._base.random.strata import Draws, Ranks
from jpos._base.random.streams import Stream, substream, to_normal
from jpos._base.state import Noises, State, States, Time
from jpos._base.types import Flag
from jpos._step.events.domain import Domain
from jpos._step.events.events import Events

from .cells import PerPath
from .noise import turned_along
from .splitter import Splitter

# The number of steps, and the correlation of the latent numbers across one. Together they
# let a start of three standard deviations grow to eleven, where the least floor lies.
_NUM_STEPS, _CORRELATION = 32, 0.96


def split_start(
    splitter: Splitter,
    t0: Time,
    transform: Callable[[Noises], States],
    latent: Noises,
    ranks: Ranks,
    ensemble: Ensemble,
    stream: Stream,
) -> tuple[States, PerPath]:
    """Return weighted states with the law of `transform(latent)`, and a deep tail."""
    excludes = each(functools.partial(_excludes, splitter.events, t0))

    def step(number: Int[Array, ""], old: tuple[Noises, PerPath]) -> tuple[Noises, PerPath]:
        for_copies, for_noise = substream(stream, number, 0), substream(stream, number, 1)
        sources, weights, slopes = splitter.copies(
            t0, transform, *old, ranks, ensemble, for_copies
        )
        latent, slopes = (ensemble.whole(rows)[:, sources] for rows in (old[0], slopes))
        noise = to_normal(Draws(ensemble, ranks).words(for_noise, len(latent)))
        noise = turned_along(finite(slopes), noise.astype(latent.dtype))
        moved = _CORRELATION * latent + math.sqrt(1 - _CORRELATION**2) * noise
        # The process is reversible, so refusing a move keeps the law within the domain.
        return where(excludes(transform(moved)), latent, moved), weights

    latent, weights = lax.fori_loop(0, _NUM_STEPS, step, (latent, jnp.ones_like(latent[0])))
    return transform(latent), weights


def _excludes(events: Events, t: Time, x: State) -> Flag:
    """Return whether no path can be at `x`. One beyond an absorbing wall has stopped."""
    domain = events.domain or Domain()
    is_outside = domain.excludes(t, x, continued=False) & ~domain.holds(t, x)
    return is_outside | events.support.excludes(x) if events.support else is_outside
