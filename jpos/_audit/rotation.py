"""What the stiff schemes lose of a mode that turns too fast for the step."""

import jax
import jax.numpy as jnp
from jax import lax

from .._dynamics import Dynamics
from .._ensemble.sums import finite, matmul
from .._linear.part import LinearPart
from .._schemes.implicit import amplification
from .._schemes.matrices import phi_matrices
from .._schemes.spectrum import spectral_radius
from .._state import State, Time
from .._types import Flag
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
    """A drift that moves with a mode should add `exp(z)` times itself in a step. Beside a
    matrix it is held still, and adds `exp(z / 2) (exp(z) - 1) / z`. Whether that is far off
    for some mode, and the drift acts on it."""
    half, first, _ = phi_matrices(dt / 2 * linear.as_matrix())
    whole = matmul(half, half)
    error = whole - matmul(half + whole, first) / 2

    def missed(t: Time, first: State, last: State) -> State:
        return matmul(error, dynamics.drift(t, last) - dynamics.drift(t, first))

    lost = duration * jnp.sum(finite(jnp.abs(jax.vmap(missed)(*probes))), axis=0)
    moves = jnp.sum(jnp.abs(probes.last - probes.first), axis=0)
    return (spectral_radius(error) > MAX_ERROR) & jnp.any(lost > MAX_ERROR / 2 * moves)
