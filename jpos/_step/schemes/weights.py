"""What one step of a linear part does to a state, to a drift and to a noise."""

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

# Nearer to zero than `_NEAR`, these terms of a series avoid cancellation.
_NEAR, _SERIES = 0.5, np.array([1 / math.factorial(n) for n in range(15, 1, -1)])
# At this many radians a step, it matters to 0.3% whether a drift turns with its mode.
_SLOW_ANGLE = 0.25


class Weights(NamedTuple):
    """Functions of a block of the linear part, for a step of one length.

    Attributes:
        decay: What multiplies the state.
        drift: What multiplies a constant drift.
        drift_change: What multiplies the drift's change over the step.
        noise: What multiplies a constant diffusion, times the Wiener increment.
        noise_change: What multiplies that product's change over the step.
        noise_mean: What multiplies the first product in the state's average over the step.
            It is `(noise - 1) / z`, by the integral of the equation.
        half_rotation: Half of the rotation, if that is split off and done before and after.
        unsplit: The weights with that rotation left in.
        slowness: Near one for a mode whose rotation the step resolves, and else near zero.
        response: Where a constant drift of one holds a mode, times `1 - slowness`.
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
    """A matrix's weights for the noise are costly, and right only if it `weighs_noise`."""
    z = dt * block.values
    if block.is_matrix:
        return _of_matrix(z, dt, weighs_noise)
    whole = _of_rates(z, block, dt)
    if not jnp.iscomplexobj(z):
        return whole
    # A coefficient that depends on a mode rotates with it, so its effect must not average
    # out. A mode that is damped within the step follows its drift instead.
    angle = z.imag / (1 + jnp.minimum(jnp.abs(z.real), 1e4) ** 4)
    speed = jnp.minimum((angle / _SLOW_ANGLE) ** 2, 1e6) ** 2
    return _of_rates(z - 1j * angle, block, dt)._replace(
        half_rotation=jnp.exp(0.5j * angle),
        unsplit=whole,
        slowness=1 / (1 + speed),
        response=-dt * speed / (1 + speed) / jnp.where(jnp.abs(z) > 1e-6, z, 1),
    )


def flowed(
    block: LeafOperator, dt: Time, share: Scalar, amplitudes: Amplitudes, drift: Amplitudes
) -> Amplitudes:
    """The solution of `x' = L x + drift` after one path's `share` of `dt`."""
    if block.is_matrix:
        end = affine_flow(dt * block.values, share, amplitudes.ravel(), dt * drift.ravel())
        return end.reshape(amplitudes.shape)
    decay, first, _ = phi(share * dt * block.values)
    return decay * amplitudes + share * dt * first * drift


def _of_matrix(z: Matrix, dt: Time, weighs_noise: bool) -> Weights:
    decay, first, second = phi_matrices(z)
    # With any `noise_change`, a diffusion that is proportional to the state is exact. With
    # this one, a constant diffusion gives slow and very fast modes their variance too.
    noise_change = square_root(second / 2) if weighs_noise else second
    noise = decay + noise_change - matmul(decay, noise_change)
    noise_mean = first - matmul(first, noise_change)
    return Weights(decay, dt * first, dt * second, noise, noise_change, noise_mean)


def _of_rates(z: Exponents, block: LeafOperator, dt: Time) -> Weights:
    decay, first, second = phi(z)
    noise, noise_change = _of_noise(z.real)
    if jnp.iscomplexobj(z):
        noise *= jnp.exp(0.5j * z.imag)
    # With `second`, a fast mode follows a changing drift without lag. But a field's fast
    # modes are driven by noise, and equal weights for both ends of the step give their
    # variance the right response to the drift.
    drift_change = first / 2 if block.modes.points else second
    is_near = jnp.abs(z) < 1e-3
    noise_mean = jnp.where(is_near, 0.5, (noise - 1) / jnp.where(is_near, 1, z))
    return Weights(decay, dt * first, dt * drift_change, noise, noise_change, noise_mean)


def phi(z: Exponents) -> tuple[Exponents, Exponents, Exponents]:
    """`exp(z)`, `(exp(z) - 1) / z` and `(exp(z) - 1 - z) / z**2`."""
    is_near = jnp.abs(z) < _NEAR
    near, far = jnp.where(is_near, z, 0), jnp.where(is_near, 1, z)
    series = jnp.polyval(jnp.asarray(_SERIES, z.dtype), near)
    first = jnp.where(is_near, 1 + near * series, (jnp.exp(far) - 1) / far)
    return jnp.exp(z), first, jnp.where(is_near, series, (first - 1) / far)


def _of_noise(z: Exponents) -> tuple[Exponents, Exponents]:
    """The first makes a constant diffusion exact. The second then makes one exact that is
    proportional to the mode: it is `(noise - decay) / (1 - decay)`, without
    cancellation."""
    decay, first, _ = phi(z)
    _, variance, second = phi(2 * z)
    noise = jnp.sqrt(variance)
    return noise, 2 * (variance - second) / (first * (noise + decay))
