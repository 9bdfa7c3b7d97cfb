"""A discrete Bismut formula, for the derivative of a mean over paths that meet walls.

The score of a stop is the derivative of the path's distance from the wall over one step's
noise, which is large. So the noise `e` takes a tangent `-v` that cancels the derivative of
that distance bit by bit as the path nears the wall, and the path takes the score
`v . e - div v`. By Stein's identity, `E[v . grad F] = E[(v . e - div v) F]`, this changes
no mean. The variance of the result does not grow as steps shrink.

The same method serves the thresholds of an update, which are walls that stand only on the
update's dates.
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

# At `d` standard deviations of its noise from a wall, a step cancels about the fraction
# `_RATE / d**2` of the distance's derivative.
_RATE = 3.0


class Aim(NamedTuple):
    """The walls that a step's noise is steered for.

    Attributes:
        gaps: The distance to each wall, as a function of the state at the end of the step.
        shares: The fraction of each distance's derivative that the step cancels. It is a
            function of the distances, in standard deviations of the step's noise, and of
            the path's `data`.
        data: Further arguments of `shares`, with one column for each path.
    """

    gaps: Callable[[State], Gaps]
    shares: Callable[..., Gaps]
    data: tuple[Array, ...] = ()


def at_walls(domain: Domain, step: Step) -> Aim:
    """Return the aim of `step` at the walls of `domain`.

    Steering raises the net gain of a barrier option's delta 2,400-fold.
    """
    end = inside(step.times.window, step.t + step.dt)
    num_left = lax.stop_gradient((step.t1 - step.t) / step.dt)
    return Aim(
        functools.partial(domain.gaps, end), functools.partial(_shares_by_walls, num_left)
    )


def at_dates(thresholds: Thresholds, dates: tuple[Time, Time], step: Step) -> Aim:
    """Return the aim at the thresholds of an update, given its next and last `dates`."""
    counts = (lax.stop_gradient((date - step.t) / step.dt) for date in dates)
    shares = functools.partial(_shares_by_dates, *counts)
    return Aim(thresholds.gaps, shares, (thresholds.jumps,))


def steered(aim: Aim, step: Step, noise: Noises) -> tuple[Noises, Score]:
    """Return `noise` with the tangent `-v`, and the score `v . e - div v` of each path.

    Only derivatives are affected: the noise keeps its value, and the score is zero.
    """

    def changed() -> tuple[Noises, Score]:
        steer = functools.partial(_steered_path, aim, step)
        shifted, score = each(steer)(step.states, lax.stop_gradient(noise), *aim.data)
        moving = jnp.array(True) if step.moving is None else step.moving
        return where(moving, shifted, 0), where(moving, score, 0)

    return with_derivatives_of(changed, (noise, jnp.zeros_like(noise[0])))


def _steered_path(
    aim: Aim, step: Step, x: State, noise: Noise, *data: Array
) -> tuple[Noise, Scalar]:
    """Return `e - v` and `v . e - div v` for the path at `x` with the noise `e`.

    Only the derivatives of the results have a meaning.
    """
    # The gaps at the end of the step, to first order in the move.
    slopes = jax.jacrev(aim.gaps)(x)
    pulls = jax.vmap(step.pull, (None, 0), 1)(x, slopes)
    by_drift = step.dt * step.dynamics.whole_drift(step.t, x)
    gaps = aim.gaps(x) + dot(slopes.T, by_drift[:, None]) + dot(pulls, noise[:, None])

    fixed_gaps, fixed_pulls = lax.stop_gradient((gaps, finite(pulls)))
    inverse_widths = reciprocal(length(fixed_pulls)) * jnp.isfinite(fixed_gaps)
    ways = fixed_pulls * inverse_widths[None]
    apart = jnp.where(inverse_widths > 0, fixed_gaps * inverse_widths, jnp.inf)
    shares, along = jax.linearize(lambda apart: aim.shares(apart, *data), apart)
    rates = finite(diagonal_of(jax.vmap(along)(dot(ways[:, :, None], ways[:, None]))))

    changes = jnp.where(shares > 0, gaps, 0) * inverse_widths
    stretches = jnp.where(shares > 0, dot(pulls, ways), 0) * inverse_widths
    shift = dot((shares * changes)[:, None], ways.T)
    divergence = column_sums(rates * changes + shares * stretches)
    return noise - shift, dot(shift, noise) - divergence


def _shares_by_walls(num_left: Scalar, apart: Gaps) -> Gaps:
    """Return the fraction of each distance's derivative that a step cancels.

    The path ends `apart` from each wall, in standard deviations of the step's noise, and
    the run has `num_left` steps to go. The fraction is one on a wall, and is linear in the
    position between two near walls.
    """
    apart = jnp.clip(apart, 1e-3, 1e9)
    # A wall that is out of reach in the steps that are left needs nothing.
    nearness = jnp.exp(-(apart**2) / (4 * num_left + 16)) / apart
    total = column_sums(nearness)
    return nearness * jnp.minimum(_RATE * total, 1 / jnp.maximum(total, 1 / _RATE))


def _shares_by_dates(
    num_to_next: Scalar, num_to_last: Scalar, apart: Gaps, jumps: Bool[Array, " gaps"]
) -> Gaps:
    """Return the fraction of each threshold's gap derivative that a step cancels.

    A path on a threshold spreads the cancelling evenly over the `num_to_next` steps up to
    the next date. Paths on either side count alike. A threshold counts only if the update
    `jumps` there, and if it is within reach by the last date.
    """
    square = jnp.clip(apart, -1e9, 1e9) ** 2
    reach = jnp.exp(-square / (4 * jnp.maximum(num_to_last, 0) + 16))
    nearness = jumps * reach / (square / _RATE + jnp.maximum(num_to_next - 1, 1e-3))
    return nearness / (1 + column_sums(nearness))
