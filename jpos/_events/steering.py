"""Derivatives that keep a path's distance from a wall as it nears it.

The score of a stop is the derivative of that distance over one step's noise, which is
large. So the noise `e` takes the derivative `-v` that cancels it bit by bit, and the path
the score `v . e - div v`. By Stein's identity, `E[v . grad F] = E[(v . e - div v) F]`, that
changes no mean. It is a discrete form of Bismut's formula, whose variance does not grow as
steps shrink.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._dynamics import inside
from .._ensemble.scaling import length, reciprocal
from .._ensemble.sums import column_sums, dot, each, finite, where
from .._projection.linear import diagonal_of
from .._state import Noise, Noises, State
from .._step import Step
from .._tracing.derivatives import with_derivatives_of
from .._types import Scalar
from .domain import Domain

Gaps = Float[Array, " gaps"]
Score = Float[Array, " samples"]

# A step cancels this share, over the squared distance in widths of its noise.
_RATE = 3.0


def steered(domain: Domain, step: Step, noise: Noises) -> tuple[Noises, Score]:
    """`noise` with those derivatives, and its score."""

    def changed() -> tuple[Noises, Score]:
        assert step.moving is not None
        one = functools.partial(_steered, domain, step)
        shifted, score = each(one)(step.states, lax.stop_gradient(noise))
        return where(step.moving, shifted, 0), where(step.moving, score, 0)

    return with_derivatives_of(changed, (noise, jnp.zeros_like(noise[0])))


def _steered(domain: Domain, step: Step, x: State, noise: Noise) -> tuple[Noise, Scalar]:
    """Only the derivatives of the results have a meaning."""
    # The gaps at the end of the step, to first order in the move.
    end = inside(step.times.window, step.t + step.dt)
    slopes = jax.jacrev(domain.gaps, 1)(end, x)
    pulls = jax.vmap(step.pull, (None, 0), 1)(x, slopes)
    by_drift = step.dt * step.dynamics.whole_drift(step.t, x)
    gaps = (
        domain.gaps(end, x) + dot(slopes.T, by_drift[:, None]) + dot(pulls, noise[:, None])
    )

    fixed_gaps, fixed_pulls = lax.stop_gradient((gaps, finite(pulls)))
    inverse = reciprocal(length(fixed_pulls)) * jnp.isfinite(fixed_gaps)
    ways = fixed_pulls * inverse[None]
    apart = jnp.where(inverse > 0, fixed_gaps * inverse, jnp.inf)
    num_left = lax.stop_gradient((step.t1 - step.t) / step.dt)
    shares, along = jax.linearize(functools.partial(_shares, num_left), apart)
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
