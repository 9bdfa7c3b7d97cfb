"""What the stiff schemes lose of a mode that turns too fast for the step."""

import jax
import jax.numpy as jnp
from jax import lax

from jpos._base.ensemble import finite, matmul
from jpos._base.state import State, Time
from jpos._base.types import Flag, Scalar
from jpos._problem.linear import LinearPart
from jpos._step.dynamics import Dynamics
from jpos._step.schemes.implicit import amplification
from jpos._step.schemes.matrices import Real, phi_matrices
from jpos._step.schemes.spectrum import spectral_radius

from .probes import MAX_ERROR, Probes


def damps_rotation(linear: LinearPart, dt: Time, duration: Time, first_save: Time) -> Flag:
    """Whether the errors of `Implicit`'s steps add up in a mode that lasts to a save
    time."""
    matrix = linear.as_matrix()
    step, lasting = lax.map(
        lambda t: phi_matrices(t * matrix)[0], jnp.stack([dt, first_save])
    )
    error = matmul(step - amplification(dt * matrix), lasting)
    error, growth = jax.vmap(spectral_radius)(jnp.stack([error, matmul(step, lasting)]))
    return duration / dt * error > MAX_ERROR * jnp.maximum(growth, 1)


def misses_drift(
    dynamics: Dynamics, linear: LinearPart, probes: Probes, dt: Time, duration: Time
) -> Flag:
    """Whether the step misses the turn of some mode, and the drift acts on that."""
    error, _ = _held_still(linear, dt)

    def missed(t: Time, first: State, last: State) -> State:
        return matmul(error, dynamics.drift(t, last) - dynamics.drift(t, first))

    lost = duration * jnp.sum(finite(jnp.abs(jax.vmap(missed)(*probes))), axis=0)
    moves = jnp.sum(jnp.abs(probes.last - probes.first), axis=0)
    return (spectral_radius(error) > MAX_ERROR) & jnp.any(lost > MAX_ERROR / 2 * moves)


def memory_of_turns(linear: LinearPart, dt: Time, duration: Time) -> Scalar:
    """For how many steps a variance lasts in a matrix whose turn the step misses, or else
    zero. A mode that is too fast by its decay forgets each step's error at once."""
    error, step = _held_still(linear, dt)
    lifetime = 1 / jnp.maximum(1 - spectral_radius(step) ** 2, dt / duration)
    return jnp.where(spectral_radius(error) > MAX_ERROR, lifetime, 0)


def _held_still(linear: LinearPart, dt: Time) -> tuple[Real, Real]:
    """A term that moves with a mode should add `exp(z)` times itself in a step. Beside a
    matrix it is held still, and adds `exp(z / 2) (exp(z) - 1) / z`. The difference, and
    `exp(z)`."""
    half, first, _ = phi_matrices(dt / 2 * linear.as_matrix())
    whole = matmul(half, half)
    return whole - matmul(half + whole, first) / 2, whole
