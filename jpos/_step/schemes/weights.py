"""The weights of an exponential integrator, as functions of `z = L dt`.

They are built from `exp(z)`, `phi1(z) = (exp(z) - 1) / z` and
`phi2(z) = (exp(z) - 1 - z) / z**2`, for a rate per mode or for a matrix.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jpos._base.ensemble import matmul
from jpos._base.state import Time
from jpos._base.types import Scalar
from jpos._problem.linear import LeafOperator
from jpos._problem.modes import Amplitudes

from .matrices import Matrix, affine_flow, phi_matrices, square_root

Exponents = Inexact[Array, "*modes"]

# For `abs(z) < _NEAR`, the Taylor series of `phi2` avoids cancellation.
_NEAR, _SERIES = 0.5, np.array([1 / math.factorial(n) for n in range(15, 1, -1)])
# At this many radians a step, it matters to 0.3% whether a drift turns with its mode.
_SLOW_ANGLE = 0.25


class Weights(NamedTuple):
    """The weights of one block of the linear part, for a step of one length.

    Attributes:
        decay: The factor of the state, `exp(z)`.
        drift: The factor of a constant drift, `phi1(z) dt`.
        drift_change: The factor of the drift's change over the step.
        noise: The factor of `b dW`, for a constant diffusion `b`.
        noise_change: The factor of the change of `b dW` over the step.
        noise_mean: The factor of `b dW` in the state's average over the step. Integrating
            the equation shows that it is `(noise - 1) / z`.
        half_rotation: If the rotation of complex rates is split off, the half of it that is
            applied before the step, and again after it.
        unsplit: The weights with that rotation left in.
        slowness: Near one for a mode whose rotation the step resolves, and else near zero.
        response: The steady amplitude `-1 / L` of a mode under a constant drift of one,
            times `1 - slowness`.
    """

    decay: Array
    drift: Array
    drift_change: Array
    noise: Array
    noise_change: Array
    noise_mean: Array
    half_rotation: Array | None = None
    unsplit: "Weights | None" = None
    slowness: Any = None
    response: Any = None


def weights_of(block: LeafOperator, dt: Time, weighs_noise: bool) -> Weights:
    """Return the weights of `block` for a step of length `dt`.

    A matrix's weights for the noise are costly, so they are right only if `weighs_noise` is
    set.
    """
    z = dt * block.values
    if block.is_matrix:
        return _of_matrix(z, dt, weighs_noise)
    unsplit = _of_rates(z, block, dt)
    if not jnp.iscomplexobj(z):
        return unsplit
    # A coefficient that depends on a mode rotates with it, so its effect must not average
    # out. A mode that is damped within the step follows its drift instead.
    angle = z.imag / (1 + jnp.minimum(jnp.abs(z.real), 1e4) ** 4)
    speed = jnp.minimum((angle / _SLOW_ANGLE) ** 2, 1e6) ** 2
    return _of_rates(z - 1j * angle, block, dt)._replace(
        half_rotation=jnp.exp(0.5j * angle),
        unsplit=unsplit,
        slowness=1 / (1 + speed),
        response=-dt * speed / (1 + speed) / jnp.where(jnp.abs(z) > 1e-6, z, 1),
    )


def flowed(
    block: LeafOperator, dt: Time, share: Scalar, amplitudes: Amplitudes, drift: Amplitudes
) -> Amplitudes:
    """Return the solution of `x' = L x + drift` from `amplitudes`, after `share * dt`."""
    if block.is_matrix:
        end = affine_flow(dt * block.values, share, amplitudes.ravel(), dt * drift.ravel())
        return end.reshape(amplitudes.shape)
    decay, phi1, _ = phi(share * dt * block.values)
    return decay * amplitudes + share * dt * phi1 * drift


def _of_matrix(z: Matrix, dt: Time, weighs_noise: bool) -> Weights:
    decay, phi1, phi2 = phi_matrices(z)
    # With any `noise_change`, a diffusion that is proportional to the state is exact. With
    # this one, a constant diffusion gives slow and very fast modes their variance too.
    noise_change = square_root(phi2 / 2) if weighs_noise else phi2
    noise = decay + noise_change - matmul(decay, noise_change)
    noise_mean = phi1 - matmul(phi1, noise_change)
    return Weights(decay, dt * phi1, dt * phi2, noise, noise_change, noise_mean)


def _of_rates(z: Exponents, block: LeafOperator, dt: Time) -> Weights:
    decay, phi1, phi2 = phi(z)
    noise, noise_change = _of_noise(z.real)
    if jnp.iscomplexobj(z):
        noise *= jnp.exp(0.5j * z.imag)
    # With `phi2`, a fast mode follows a changing drift without lag. But a field's fast
    # modes are driven by noise, and equal weights for both ends of the step give their
    # variance the right response to the drift.
    drift_change = phi1 / 2 if block.modes.points else phi2
    is_near = jnp.abs(z) < 1e-3
    noise_mean = jnp.where(is_near, 0.5, (noise - 1) / jnp.where(is_near, 1, z))
    return Weights(decay, dt * phi1, dt * drift_change, noise, noise_change, noise_mean)


def phi(z: Exponents) -> tuple[Exponents, Exponents, Exponents]:
    """Return `exp(z)`, `phi1(z)` and `phi2(z)` elementwise, accurate near zero too."""
    is_near = jnp.abs(z) < _NEAR
    near, far = jnp.where(is_near, z, 0), jnp.where(is_near, 1, z)
    series = jnp.polyval(jnp.asarray(_SERIES, z.dtype), near)
    phi1 = jnp.where(is_near, 1 + near * series, (jnp.exp(far) - 1) / far)
    return jnp.exp(z), phi1, jnp.where(is_near, series, (phi1 - 1) / far)


def _of_noise(z: Exponents) -> tuple[Exponents, Exponents]:
    """Return the weights `noise` and `noise_change` for real exponents.

    The first, `sqrt(phi1(2 z))`, gives a constant diffusion its exact variance. The second
    then makes a diffusion exact that is proportional to the mode. It is
    `(noise - decay) / (1 - decay)`, rearranged to avoid cancellation.
    """
    decay, phi1, _ = phi(z)
    _, variance, second = phi(2 * z)
    noise = jnp.sqrt(variance)
    return noise, 2 * (variance - second) / (phi1 * (noise + decay))
