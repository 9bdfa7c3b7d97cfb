"""Centring and scaling that bring rows of values to order one, whatever their units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .ensemble import Ensemble, column_sums, dot, finite, or_one, safe_sqrt

Values = Float[Array, "*rows samples"]
PerRow = Float[Array, "*rows"]


def reciprocal(size: Array) -> Array:
    """Return `1 / size`, or zero where `size` nearly underflows."""
    usable = size > float(jnp.finfo(size.dtype).tiny) ** 0.9
    return jnp.where(usable, 1 / jnp.where(usable, size, 1), 0)


def centred(values: Values, ensemble: Ensemble) -> Values:
    return values - ensemble.mean(values)[..., None]


def normalised(values: Values, ensemble: Ensemble) -> Values:
    """Divide each row by its mean absolute value.

    The root mean square is avoided because squares of values in SI units can underflow in
    float32.
    """
    return values * reciprocal(ensemble.mean(jnp.abs(values)))[..., None]


def with_unit_variance(values: Values, ensemble: Ensemble) -> Values:
    """Scale each row to unit variance. The rows must be centred and of order one."""
    return values * lax.rsqrt(ensemble.mean(values**2))[..., None]


class LocationScale(NamedTuple):
    """The location and the scale of each row over the ensemble.

    Attributes:
        centre: The mean.
        spread: The mean absolute deviation, or zero where that is only rounding error.
    """

    centre: PerRow
    spread: PerRow

    @classmethod
    def of(cls, values: Values, ensemble: Ensemble) -> "LocationScale":
        centre = ensemble.mean(values)
        spread = ensemble.mean(jnp.abs(values - centre[..., None]))
        # Deviations that are only rounding would make derivatives huge.
        rounding = 64 * jnp.finfo(centre.dtype).eps * jnp.abs(centre)
        return cls(centre, jnp.where(spread > rounding, spread, 0))

    def standardised(self, values: Values) -> Values:
        return (values - self.centre[..., None]) * reciprocal(self.spread)[..., None]


def standardised(values: Values, ensemble: Ensemble) -> Values:
    """Return each row less its mean, over its mean absolute deviation."""
    return LocationScale.of(values, ensemble).standardised(values)


def squeezed(values: Any, bend: float) -> Any:
    """Map `values` into (-1, 1) by `x / sqrt(bend**2 + x**2)`.

    Powers of the result are not dominated by the farthest trajectories.
    """
    return values * squeeze_factor(values, bend)


def squeeze_factor(values: Any, bend: float) -> Any:
    """Return `1 / sqrt(bend**2 + values**2)`, the factor that `squeezed` applies."""
    # Outside of a trace, JAX would compile each operation on a constant.
    square = bend**2 + values * values
    return square**-0.5 if isinstance(values, np.ndarray) else lax.rsqrt(square)


def length(vectors: Float[Array, "size *shape"]) -> Values:
    """Return the Euclidean norm over the first axis.

    The vectors are scaled first, because squares of values in SI units can underflow.
    """
    if len(vectors) == 1:
        return jnp.abs(vectors[0])
    size = lax.stop_gradient(column_sums(jnp.abs(vectors)))
    size = or_one(size)
    return size * safe_sqrt(column_sums((vectors * (1 / size)[None]) ** 2))


def unit_displacement(slope: PerRow, scale: PerRow) -> PerRow:
    """Return the displacement that adds one to a linear function with gradient `slope`.

    The displacement is the shortest one when each component is measured in its `scale`, so
    that units do not matter. It is zero if no displacement changes the function.
    """
    direction = scale * (slope * scale / dot(jnp.abs(slope), scale))
    return finite(direction / dot(slope, direction))
