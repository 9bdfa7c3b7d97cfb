"""A constant matrix whose rows are scaled, as for correlated assets."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ensemble.scaling import length
from .._ensemble.sums import matmul, or_one, safe_sqrt
from .._state import Noise, State, Time
from .base import Coefficients, Diffusion, Stages


@dataclass(frozen=True)
class ScaledRows(Diffusion):
    """A real `s_i(t, x) sum_j mixing_ij dW_j`. The coefficients hold only `s`."""

    mixing: Float[Array, "dim noises"]

    def apply(self, b: Coefficients, noise: Noise) -> State:
        return b[0] * matmul(self.mixing, noise)

    def widths(self, b: Coefficients) -> State:
        return jnp.abs(b[0]) * length(self.mixing.T)


class LocalScaledRows(ScaledRows):
    """With `s_i(t, x_i)`. Each component sees one Wiener process, so there is no Lévy
    area."""

    @property
    def num_auxiliary(self) -> int:
        return 0

    def ito_correction(self, t: Time, x: State) -> State:
        (scale,), (slope,) = jax.jvp(lambda x: self(t, x), (x,), (jnp.ones_like(x),))
        return scale * slope * self._variances / 2

    def end_increment(self, stages: Stages) -> State:
        own, variance = matmul(self.mixing, stages.noise), self._variances
        width = safe_sqrt(variance)
        (above,), (below,) = (
            stages.end(side * width * stages.start[0]) for side in (1, -1)
        )
        double = (own**2 - variance) * (1 / or_one(width))
        return ((above + below) * own + (above - below) * double) / 2

    @property
    def _variances(self) -> State:
        return jnp.sum(self.mixing**2, axis=1)
