"""Derivatives that keep a path's distance from a wall as it nears it.

The same serves the thresholds of an update, which are walls that stand only on its dates.

The score of a stop is the derivative of that distance over one step's noise, which is
large. So the noise `e` takes the derivative `-v` that cancels it bit by bit, and the path
the score `v . e - div v`. By Stein's identity, `E[v . grad F] = E[(v . e - div v) F]`, that
changes no mean. It is a discrete form of Bismut's formula, whose variance does not grow as
steps shrink.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jpos._base.ensemble import column_sums, dot, each, finite, where
from jpos._base.linalg import diagonal_of
from jpos._base.scaling import length, reciprocal
from jpos._base.state import Noise, Noises, State, Time
from jpos._base.types import Scalar
from jpos._step.dynamics import inside
from jpos._step.step import Step
from jpos._step.thresholds.updates import Thresholds
from jpos._trace.autodiff import with_derivatives_of

from .domain import Domain

Gaps = Float[Array, " gaps"]
Score = Float[Array, " samples"]

# A step cancels this share, over the squared distance in widths of its noise.
_RATE = 3.0


class Aim(NamedTuple):
    """Walls with these `gaps`, as a function of the state at the end of a step. `shares`
    says how much the step cancels for each, if the path ends so many widths of its noise
    from them. It may also take `data` of that path."""

    gaps: Callable[[State], Gaps]
    shares: Callable[..., Gaps]
    data: tuple[Array, ...] = ()


def at_walls(domain: Domain, step: Step) -> Aim:
    end = inside(step.times.window, step.t + step.dt)
    num_left = lax.stop_gradient((step.t1 - step.t) / step.dt)
    return Aim(functools.partial(domain.gaps, end), functools.partial(_shares, num_left))


def at_dates(thresholds: Thresholds, dates: tuple[Time, Time], step: Step) -> Aim:
    """For an update whose next and last dates are these."""
    counts = (lax.stop_gradient((date - step.t) / step.dt) for date in dates)
    shares = functools.partial(_shares_by_dates, *counts)
    return Aim(thresholds.gaps, shares, (thresholds.jumps,))


def steered(aim: Aim, step: Step, noise: Noises) -> tuple[Noises, Score]:
    """`noise` with those derivatives, and its score."""

    def changed() -> tuple[Noises, Score]:
        one = functools.partial(_steered, aim, step)
        shifted, score = each(one)(step.states, lax.stop_gradient(noise), *aim.data)
        moving = jnp.array(True) if step.moving is None else step.moving
        return where(moving, shifted, 0), where(moving, score, 0)

    return with_derivatives_of(changed, (noise, jnp.zeros_like(noise[0])))


def _steered(
    aim: Aim, step: Step, x: State, noise: Noise, *data: Array
) -> tuple[Noise, Scalar]:
    """Only the derivatives of the results have a meaning."""
    # The gaps at the end of the step, to first order in the move.
    slopes = jax.jacrev(aim.gaps)(x)
    pulls = jax.vmap(step.pull, (None, 0), 1)(x, slopes)
    by_drift = step.dt * step.dynamics.whole_drift(step.t, x)
    gaps = aim.gaps(x) + dot(slopes.T, by_drift[:, None]) + dot(pulls, noise[:, None])

    fixed_gaps, fixed_pulls = lax.stop_gradient((gaps, finite(pulls)))
    inverse = reciprocal(length(fixed_pulls)) * jnp.isfinite(fixed_gaps)
    ways = fixed_pulls * inverse[None]
    apart = jnp.where(inverse > 0, fixed_gaps * inverse, jnp.inf)
    shares, along = jax.linearize(lambda apart: aim.shares(apart, *data), apart)
    rates = finite(diagonal_of(jax.vmap(along)(dot(ways[:, :, None], ways[:, None]))))

    changes = jnp.where(shares > 0, gaps, 0) * inverse
    stretches = jnp.where(shares > 0, dot(pulls, ways), 0) * inverse
    shift = dot((shares * changes)[:, None], ways.T)
    divergence = column_sums(rates * changes + shares * stretches)
    return noise - shift, dot(shift, noise) - divergence


def _shares(num_left: Scalar, apart: Gaps) -> Gaps:
    """How much a step cancels for each wall, which is so many widths of its noise `apart`
    from the path's end. On a wall that is all, and between two near ones it is linear."""
    apart = jnp.clip(apart, 1e-3, 1e9)
    # A wall that is out of reach in the steps that are left needs nothing.
    nearness = jnp.exp(-(apart**2) / (4 * num_left + 16)) / apart
    total = column_sums(nearness)
    return nearness * jnp.minimum(_RATE * total, 1 / jnp.maximum(total, 1 / _RATE))


def _shares_by_dates(
    num_to_next: Scalar, num_to_last: Scalar, apart: Gaps, jumps: Bool[Array, " gaps"]
) -> Gaps:
    """A path on a threshold spreads the cancelling evenly over the steps up to the next
    date. Paths on either side count alike."""
    square = jnp.clip(apart, -1e9, 1e9) ** 2
    reach = jnp.exp(-square / (4 * jnp.maximum(num_to_last, 0) + 16))
    nearness = jumps * reach / (square / _RATE + jnp.maximum(num_to_next - 1, 1e-3))
    return nearness / (1 + column_sums(nearness))
