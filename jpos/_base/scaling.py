"""Rows of values brought to order one, whatever their units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .ensemble import Ensemble, column_sums, dot, finite, or_one, safe_sqrt

Values = Float[Array, "*rows samples"]
PerRow = Float[Array, "*rows"]


def reciprocal(size: Array) -> Array:
    """`1 / size`, or zero for a size that nearly underflows."""
    usable = size > float(jnp.finfo(size.dtype).tiny) ** 0.9
    return jnp.where(usable, 1 / jnp.where(usable, size, 1), 0)


def centred(values: Values, ensemble: Ensemble) -> Values:
    return values - ensemble.mean(values)[..., None]


def normalised(values: Values, ensemble: Ensemble) -> Values:
    """Each row over its mean size. Squares would underflow in float32 and SI units."""
    return values * reciprocal(ensemble.mean(jnp.abs(values)))[..., None]


def with_unit_variance(values: Values, ensemble: Ensemble) -> Values:
    """For centred rows of order one."""
    return values * lax.rsqrt(ensemble.mean(values**2))[..., None]


class LocationScale(NamedTuple):
    """The mean of each row, and its mean absolute deviation."""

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
    return LocationScale.of(values, ensemble).standardised(values)


def squeezed(values: Any, bend: float) -> Any:
    """Mapped into (-1, 1), so that powers do not rest on the farthest trajectories."""
    return values * squeeze_factor(values, bend)


def squeeze_factor(values: Any, bend: float) -> Any:
    # Outside of a trace, JAX would compile each operation on a constant.
    square = bend**2 + values * values
    return square**-0.5 if isinstance(values, np.ndarray) else lax.rsqrt(square)


def length(vectors: Float[Array, "size *shape"]) -> Values:
    """The norm over the first axis. Scaled, because squares of SI values underflow."""
    if len(vectors) == 1:
        return jnp.abs(vectors[0])
    size = lax.stop_gradient(column_sums(jnp.abs(vectors)))
    size = or_one(size)
    return size * safe_sqrt(column_sums((vectors * (1 / size)[None]) ** 2))


def way_to_zero(slope: PerRow, scale: PerRow) -> PerRow:
    """The move that adds one to a function with this `slope`, or zero if there is none.
    Each component moves in proportion to its `scale`, so that units do not matter."""
    way = scale * (slope * scale / dot(jnp.abs(slope), scale))
    return finite(way / dot(slope, way))
