"""The goal of a joint event, such as `(x > a) & (y > b)`.

Such an event is far rarer than any of its parts, so the paths have to be led to the corner
where all the parts hold. The corner is found by forcing the measure's switches to flip,
which works however the user has combined them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jpos._base.ensemble import Ensemble
from jpos._base.scaling import LocationScale, length, reciprocal
from jpos._trace.switches.switches import Mask, Point, Switches

# The most switches in which a joint event is sought. Each costs one more evaluation.
MAX_PARTS = 64


def parts_of(switches: Switches, arrays: list[Array], point: Point, usual: Mask) -> Mask:
    """Return the switches that must all flip before some entry of the measure changes.

    `usual` marks the switches whose gap is positive on most paths, and `point` is a typical
    one. If several entries are joint events, the one with the most parts is chosen.
    """
    are_above = switches.gaps(point, arrays) > 0

    def values(flips: Mask) -> Array:
        sides = usual != flips
        offsets = jnp.where(sides == are_above, 0, jnp.where(sides, jnp.inf, -jnp.inf))
        found = switches.evaluate(point, arrays, offsets=offsets.astype(point.dtype))
        return ravel_pytree(found.values)[0]

    all_but_one = ~np.eye(len(usual), dtype=bool)
    flips = np.vstack([np.zeros(len(usual), bool), np.ones(len(usual), bool), all_but_one])
    found = jax.vmap(values)(flips)
    are_usual = found[1:] == found[:1]
    are_needed = are_usual[1:] & ~are_usual[:1]
    return are_needed[:, jnp.argmax(are_needed.sum(axis=0))]


def corner(
    parts: Mask,
    gaps: Float[Array, "switches samples"],
    are_beyond: Bool[Array, "switches samples"],
    ensemble: Ensemble,
) -> tuple[Float[Array, " samples"], Bool[Array, " samples"]]:
    """Return each path's distance to the corner of the `parts`, and whether it is beyond.

    Each gap counts in its own mean deviations. Without parts, the first switch stands in,
    so that the corner repeats a goal and adds none.
    """
    parts = parts.at[0].set(parts[0] | ~parts.any())[:, None]
    signed = jnp.where(are_beyond, -gaps, gaps)
    spread = LocationScale.of(lax.stop_gradient(signed), ensemble).spread
    scaled = gaps * reciprocal(spread)[:, None]
    is_beyond = jnp.all(are_beyond | ~parts, axis=0)
    inside = jnp.min(jnp.where(parts, scaled, jnp.inf), axis=0)
    outside = length(jnp.where(parts & ~are_beyond, scaled, 0))
    return jnp.where(is_beyond, inside, outside), is_beyond
