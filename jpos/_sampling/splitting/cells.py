"""Resampling of sorted, weighted paths by the cells of their cumulative weight.

The weights of the sorted paths are laid end to end, and that interval is cut into as many
cells as there are paths. Each cell takes a copy of the path at a uniformly random point in
it, and gives the copy its own length as a weight. So each path passes on its weight in
expectation wherever the cuts lie, every mean stays unbiased, and the total weight is exact.

Each half of the interval is a *tail*, measured from its own end so that tiny weights keep
their digits. Its cells are equal up to a *floor*, and grow geometrically from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jpos._base.types import Scalar
from jpos._base.xla import materialised

PerPath = Float[Array, " samples"]

# The least floor. The weights of the cells below it still fit into float32.
_LEAST_FLOOR = 1e-30


class Copies(NamedTuple):
    """For each cell, the place of the path that it copies, and the weight of the copy."""

    places: Int[Array, " samples"]
    weights: PerPath


def resampled(weights: PerPath, floors: Float[Array, "2"], uniforms: PerPath) -> Copies:
    """Resample the paths with these sorted `weights`, given a uniform number for each cell.

    `floors` holds the shares of the total weight down to which the first and the last tail
    are to be resolved. A floor of one half gives equal cells.
    """
    size, floors = len(weights), jnp.clip(floors, _LEAST_FLOOR, 0.5)
    if size == 1:
        return Copies(jnp.zeros(1, int), weights)
    from_first, from_last = jnp.cumsum(weights), jnp.cumsum(weights[::-1])[::-1]
    total, depths = from_first[-1], 1 + jnp.log(0.5 / floors)
    count = jnp.clip(jnp.round(size * depths[0] / depths.sum()), 1, size - 1)

    cells = jnp.arange(size, dtype=weights.dtype)
    is_first = cells < count

    def edges(offset: int) -> PerPath:
        first = _edge(cells + offset, count, floors[0], depths[0])
        last = _edge(size - 1 - cells + offset, size - count, floors[1], depths[1])
        return jnp.where(is_first, first, last)

    inner, outer = materialised((edges(0), edges(1)))
    points = inner + uniforms * (outer - inner)
    # The reciprocal of the last tail continues the first, in increasing order.
    beyond = jnp.append(from_last[1:], 0) / total
    ends = jnp.where(beyond >= 0.5, from_first / total, 0.25 / beyond)
    ends, points = materialised((ends, jnp.where(is_first, points, 0.25 / points)))
    places = jnp.minimum(jnp.searchsorted(ends, points), size - 1)
    return Copies(places, total * (outer - inner))


def _edge(number: PerPath, count: Scalar, floor: Scalar, depth: Scalar) -> PerPath:
    """Return the weight in the first `number` of the `count` cells of a tail.

    The floor is itself an edge, so that the paths below it keep their weight exactly.
    """
    num_equal = jnp.ceil(count / depth)
    floor = jnp.where(num_equal < count, floor, 0.5)
    share = (count - number) / jnp.maximum(count - num_equal, 1)
    geometric = 0.5 * jnp.exp((1 - depth) * share)
    return jnp.where(number <= num_equal, floor * (number / num_equal), geometric)
