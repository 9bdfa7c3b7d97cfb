"""Diffusions whose noises are shared by all components."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._ensemble.scaling import length
from .._ensemble.sums import MAX_UNROLLED_NOISES, add, matmul, or_one, safe_sqrt
from .._state import Noise, State, Time
from .base import Coefficients, Diffusion, Stages


class SingleNoise(Diffusion):
    """`b_i(t, x) dW`."""

    def apply(self, b: Coefficients, noise: Noise) -> State:
        return self.layout.flatten([leaf * noise[0] for leaf in b])


class Dense(Diffusion):
    """`sum_j b_ij(t, x) dW_j`."""

    def apply(self, b: Coefficients, noise: Noise) -> State:
        if len(noise) > MAX_UNROLLED_NOISES:
            return self.layout.flatten([self._product(leaf, noise) for leaf in b])
        columns = range(len(noise))
        return self.layout.flatten(
            [add(leaf[..., j] * noise[j] for j in columns) for leaf in b]
        )

    def widths(self, b: Coefficients) -> State:
        return length(self._rows(b).T)

    def _product(self, matrix: Array, noise: Noise) -> Array:
        return jnp.sum(matrix * jnp.broadcast_to(noise, matrix.shape), axis=-1)

    def _rows(self, b: Coefficients) -> Float[Array, "dim noises"]:
        return jnp.concatenate([leaf.reshape(-1, self.num_noises) for leaf in b])


class SharedDense(Dense):
    """`sum_j b_ij(t) dW_j`, as one matrix product for all trajectories."""

    def _product(self, matrix: Array, noise: Noise) -> Array:
        return matmul(matrix, noise.astype(matrix.dtype))


class LocalDense(Dense):
    """A real `sum_j b_ij(t, x_i) dW_j`. All columns move a row along one line, so one pair
    of points gives its slope and curvature."""

    def ito_correction(self, t: Time, x: State) -> State:
        b, slopes = jax.jvp(lambda x: self(t, x), (x,), (jnp.ones_like(x),))
        return jnp.sum(self._rows(b) * self._rows(slopes), axis=1) / 2

    def end_increment(self, stages: Stages) -> State:
        start, end, noise, auxiliary = stages
        rows = self._rows(start)
        own, other = self.apply(start, noise), self.apply(start, auxiliary)
        # Scaled first, because the squares of small SI values underflow in float32.
        scale = or_one(lax.stop_gradient(jnp.abs(own) + jnp.abs(other)))
        width = scale * safe_sqrt(jnp.sum((rows * (1 / scale)[:, None]) ** 2, axis=1))
        above, below = (self._rows(end(side * width)) for side in (1, -1))
        double = jnp.outer(own, noise + auxiliary / 2**0.5) - jnp.outer(
            other, noise / 2**0.5
        )
        double = (double - rows) * (1 / or_one(width))[:, None]
        return jnp.sum((above + below) * noise[None] + (above - below) * double, axis=1) / 2
