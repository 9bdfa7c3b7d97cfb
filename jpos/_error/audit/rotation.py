"""Tests for what a stiff scheme loses of a mode that rotates too fast for the step."""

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

from .probes import MAX_ERROR, Probes, ProbeStates


def damps_rotation(linear: LinearPart, dt: Time, duration: Time, first_save: Time) -> Flag:
    """Return whether `Implicit` accumulates a large error in a mode of `linear`.

    The error of one step is the difference between `exp(dt L)` and the scheme's
    amplification matrix. It counts only as far as the mode survives until `first_save`, and
    is multiplied by the number of steps.
    """
    matrix = linear.as_matrix()
    step, with_dt = lax.map(
        lambda t: phi_matrices(t * matrix)[0], jnp.stack([dt, first_save])
    )
    error = matmul(step - amplification(dt * matrix), with_dt)
    error, growth = jax.vmap(spectral_radius)(jnp.stack([error, matmul(step, with_dt)]))
    return duration / dt * error > MAX_ERROR * jnp.maximum(growth, 1)


def misses_drift(
    dynamics: Dynamics, linear: LinearPart, probes: Probes, dt: Time, duration: Time
) -> Flag:
    """Return whether a step misses the rotation of some mode of a matrix in `linear`, and
    the drift acts on that mode.
    """
    lost = jnp.sum(jnp.abs(lost_drift(dynamics, linear, probes, dt, duration)), axis=0)
    moves = jnp.sum(jnp.abs(probes.last - probes.first), axis=0)
    return jnp.any(lost > MAX_ERROR / 2 * moves)


def lost_drift(
    dynamics: Dynamics, linear: LinearPart, probes: Probes, dt: Time, duration: Time
) -> ProbeStates:
    """Return what the steps lose over a run of each probe's drift on modes that turn fast.

    The loss is zero if the steps resolve the rotation.
    """
    error, _ = _weight_error(linear, dt)

    def missed(t: Time, first: State, last: State) -> State:
        return matmul(error, dynamics.drift(t, last) - dynamics.drift(t, first))

    lost = duration * finite(jax.vmap(missed)(*probes))
    return jnp.where(spectral_radius(error) > MAX_ERROR, lost, 0)


def memory_of_turns(linear: LinearPart, dt: Time, duration: Time) -> Scalar:
    """Return the lifetime, in steps, of a variance under a matrix that rotates too fast.

    It is zero if the step resolves the rotation. A mode that is fast by its decay needs no
    such factor, since it forgets each step's error at once.
    """
    error, step = _weight_error(linear, dt)
    lifetime = 1 / jnp.maximum(1 - spectral_radius(step) ** 2, dt / duration)
    return jnp.where(spectral_radius(error) > MAX_ERROR, lifetime, 0)


def _weight_error(linear: LinearPart, dt: Time) -> tuple[Real, Real]:
    """Return the error in a step's weight of a co-rotating drift term, and `exp(z)`.

    With `z = dt L`, a term that moves with a mode should add `exp(z)` times itself in a
    step. If `L` is a matrix, the scheme holds the term still, and it adds
    `exp(z / 2) (exp(z) - 1) / z` times itself.
    """
    half, first, _ = phi_matrices(dt / 2 * linear.as_matrix())
    whole = matmul(half, half)
    return whole - matmul(half + whole, first) / 2, whole
