"""Tests for increments that are lost because the state is too large for its precision."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jpos._base.ensemble import finite, matmul, or_one
from jpos._base.random.streams import normals, words
from jpos._base.state import Noise, State, Time
from jpos._base.types import Bits, Flag
from jpos._step.dynamics import Dynamics
from jpos._step.events.channels import Channels

from .probes import MAX_ERROR, Measure, Probes, entries

# The largest fraction of the increments that may be lost to rounding.
_MAX_ROUNDED = 0.05


def rounds_jumps(channels: Channels, probes: Probes) -> Flag:
    """Return whether rounding takes much of the size of trial jumps in some component. Each
    kind of jump is weighted by its rate.
    """

    def trial(t: Time, x: State, draws: Bits) -> Array:
        changes = jnp.stack(channels.changes(t, x, draws))
        errors = _rounding(x[None], changes)
        return matmul(
            finite(channels.rates(t, x)), finite(jnp.abs(jnp.stack([errors, changes])))
        )

    times, states = probes.both()
    numbers = jnp.arange(len(times), dtype=jnp.uint32)
    draws = words(jnp.zeros(2, jnp.uint32), numbers, channels.num_words).T
    lost, whole = jnp.sum(jax.vmap(trial)(times, states, draws), axis=0)
    return jnp.any(lost > _MAX_ROUNDED * whole)


def rounds_steps(dynamics: Dynamics, measure: Measure, probes: Probes, dt: Time) -> Flag:
    """Return whether rounding spoils trial Euler steps, by enough to change the measure.

    A component is spoiled if its steps lose much of their length or variance. The measure
    is then compared at the final states with and without the shift that this error would
    cause if it recurred in every step.
    """

    def trial(t: Time, x: State, noise: Noise) -> State:
        return finite(
            dt * dynamics.whole_drift(t, x) + dynamics.diffusion.increment(t, dt, x)(noise)
        )

    times, states = probes.both()
    numbers = jnp.arange(len(times), dtype=jnp.uint32)
    noises = normals(jnp.zeros(2, jnp.uint32), numbers, dynamics.num_noises, states.dtype)
    changes = jax.vmap(trial)(times, states, noises.T)
    errors = finite(_rounding(states, changes))
    unit = or_one(jnp.max(jnp.abs(changes), axis=0, keepdims=True))
    error, change = errors / unit, changes / unit
    products = jnp.stack([error * change, error**2, change**2])
    shrunk, spread, whole = jnp.sum(products, axis=1)
    is_lost = jnp.abs(shrunk) + spread > _MAX_ROUNDED * whole

    t0, t1 = probes.times[0], probes.times[-1]
    shift = jnp.where(is_lost, (t1 - t0) / dt * jnp.mean(jnp.abs(errors), axis=0), 0)
    compared = jnp.concatenate([probes.last, probes.last + shift[None]])
    unshifted, shifted = jnp.split(entries(measure, t1, compared), 2)
    gap, size = (
        jnp.sum(jnp.abs(values), axis=0) for values in (shifted - unshifted, unshifted)
    )
    return jnp.any(is_lost) & jnp.any(gap > MAX_ERROR * size)


def _rounding(x: Array, change: Array) -> Array:
    """Return the rounding error of the sum `x + change`."""
    # Without the barrier, a compiler may cancel `x`.
    return lax.optimization_barrier(x + change) - x - change
