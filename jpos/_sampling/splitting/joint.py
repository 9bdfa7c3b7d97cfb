"""The goal of a joint event, such as `(x > a) & (y > b)`.

Such an event is far rarer than any of its parts, so the paths have to be led to the corner
where all the parts hold. The corner is found by forcing the measure's switches to flip,
so `&`, a product and `where` all work. An event with a choice of parts has no one corner.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jpos._base.ensemble import Ensemble
from jpos._base.scaling import LocationScale, length, reciprocal
from jpos._trace.switches.switches import Mask, Point, Switches

# The most switches in which a joint event is sought. Each costs two more evaluations.
MAX_PARTS = 64


class Corner(NamedTuple):
    """The switches of a joint event.

    Attributes:
        parts: The switches that must all flip before some entry of the measure changes.
        are_idle: The parts that change no entry on their own.
    """

    parts: Mask
    are_idle: Mask

    @classmethod
    def of(cls, switches: Switches, arrays: list[Array], point: Point, usual: Mask) -> Self:
        """Find the entry with the most parts, by flipping switches at a typical `point`.

        `usual` marks the switches whose gap is positive on most paths.
        """
        are_above, one = switches.gaps(point, arrays) > 0, np.eye(len(usual), dtype=bool)

        def values(flips: Mask) -> Array:
            sides = usual != flips
            offsets = jnp.where(sides == are_above, 0, jnp.where(sides, jnp.inf, -jnp.inf))
            found = switches.evaluate(point, arrays, offsets=offsets.astype(point.dtype))
            return ravel_pytree(found.values)[0]

        none = np.zeros(len(usual), bool)
        found = jax.vmap(values)(jnp.vstack([none, ~none, one, ~one]))
        are_usual = found == found[:1]
        with_one, without_one = jnp.split(are_usual[2:], 2)
        are_needed = without_one & ~are_usual[1:2]
        parts = are_needed[:, jnp.argmax(are_needed.sum(axis=0))]
        return cls(parts, parts & with_one.all(axis=1))

    def goals(
        self,
        gaps: Float[Array, "switches samples"],
        are_beyond: Bool[Array, "switches samples"],
        ensemble: Ensemble,
    ) -> tuple[Float[Array, "goals samples"], Bool[Array, "goals samples"]]:
        """Return the switches' goals with the corner added, and in place of idle parts.

        In the distance to the corner, each gap counts in its own mean deviations. Without
        parts, the first switch stands in, so that the corner only repeats a goal.
        """
        parts = self.parts.at[0].set(self.parts[0] | ~self.parts.any())[:, None]
        signed = lax.stop_gradient(jnp.where(are_beyond, -gaps, gaps))
        scaled = gaps * reciprocal(LocationScale.of(signed, ensemble).spread)[:, None]
        is_beyond = jnp.all(are_beyond | ~parts, axis=0)
        inside = jnp.min(jnp.where(parts, scaled, jnp.inf), axis=0)
        outside = length(jnp.where(parts & ~are_beyond, scaled, 0))

        def with_corner(rows: Array, row: Array) -> Array:
            return jnp.vstack([jnp.where(self.are_idle[:, None], row[None], rows), row])

        gap = jnp.where(is_beyond, inside, outside)
        return with_corner(gaps, gap), with_corner(are_beyond, is_beyond)
