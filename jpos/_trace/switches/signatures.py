"""Where the switches of a function flip along a line, however close together.

The *signature* of a point holds the side of each switch, and the sign of the slope of its
gap along the line. Even the shortest pulse has different signatures before and after it:
two comparisons have flipped, or a gap has turned back. So bisection on the signature finds
both ends of the pulse.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jpos._base.types import Scalar

from .switches import Point, Switches


def outermost_changes(
    switches: Switches,
    arrays: list[Array],
    chosen: Bool[np.ndarray, " switches"],
    start: Point,
    end: Point,
) -> Float[Array, "2"]:
    """Return where the signature of the `chosen` switches first and last changes.

    Both places are fractions of the way from `start` to `end`. If the signature never
    changes, the first is the larger.
    """
    indexes = np.flatnonzero(chosen)

    def signature(fraction: Scalar) -> Array:
        def evaluate(fraction: Scalar) -> tuple[Array, Array]:
            evaluated = switches.evaluate(start + fraction * (end - start), arrays)
            return evaluated.gaps, evaluated.above

        _, slopes, above = jax.jvp(
            evaluate, (fraction,), (jnp.ones_like(fraction),), has_aux=True
        )
        return jnp.concatenate([above[indexes] > 0.5, slopes[indexes] > 0])

    def first_change(near: Scalar, far: Scalar) -> Scalar:
        """Bisect for where the signature starts to differ from that at `near`."""
        initial = signature(near)

        def halved(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            is_same = jnp.all(signature(middle) == initial)
            return jnp.where(is_same, middle, ends[0]), jnp.where(is_same, ends[1], middle)

        return lax.fori_loop(0, jnp.finfo(near.dtype).nmant, halved, (near, far))[1]

    ends = jnp.arange(2, dtype=start.dtype)
    return jax.vmap(first_change)(ends, 1 - ends)
