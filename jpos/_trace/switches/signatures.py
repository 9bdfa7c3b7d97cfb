"""Where the switches of a function flip along a line, however close together.

The *signature* of a point holds the side of each switch, and the sign of the slope of its
gap along the line. Even the shortest pulse leaves another signature behind it than before
it: two comparisons have flipped, or a gap has turned back. So bisection finds both its
ends.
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
    """The shares of the way from `start` to `end` at which the signature of the `chosen`
    switches first and last changes. If it never does, the first is the larger."""
    indexes = np.flatnonzero(chosen)

    def signature(share: Scalar) -> Array:
        def evaluate(share: Scalar) -> tuple[Array, Array]:
            found = switches.evaluate(start + share * (end - start), arrays)
            return found.gaps, found.above

        _, slopes, above = jax.jvp(
            evaluate, (share,), (jnp.ones_like(share),), has_aux=True
        )
        return jnp.concatenate([above[indexes] > 0.5, slopes[indexes] > 0])

    def first_change(near: Scalar, far: Scalar) -> Scalar:
        own = signature(near)

        def halved(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            is_same = jnp.all(signature(middle) == own)
            return jnp.where(is_same, middle, ends[0]), jnp.where(is_same, ends[1], middle)

        return lax.fori_loop(0, jnp.finfo(near.dtype).nmant, halved, (near, far))[1]

    ends = jnp.arange(2, dtype=start.dtype)
    return jax.vmap(first_change)(ends, 1 - ends)
