"""What a function does where one of its switches flips, near a given point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._ensemble.scaling import way_to_zero
from .._ensemble.sums import finite
from .._tracing.derivatives import derivatives_only
from .._types import Flag, Scalar
from .switches import Gaps, Holds, Point, Switches

# After these, so much of the gap may be left.
_NUM_ITERATIONS, _MAX_RESIDUAL = 5, 0.01
# Beyond this many switches, each path follows only so many of them.
MAX_FOLLOWED = 128


class Crossing(NamedTuple):
    """The `values` and their `slopes` by the gap, at the gaps `margin` and `-margin` on
    either side of the `point`, if the switch `flips` there."""

    point: Point
    values: PyTree[Array]
    slopes: PyTree[Array]
    margin: Scalar
    flips: Flag

    @property
    def jumps(self) -> PyTree[Array]:
        def jump(value: Array, slope: Array) -> Array:
            return value[0] - value[1] - lax.stop_gradient(self.margin * slope.sum(axis=0))

        return self._if_flips(jax.tree.map(jump, self.values, self.slopes))

    @property
    def bends(self) -> PyTree[Array]:
        """The jumps of the slopes."""
        return self._if_flips(jax.tree.map(lambda slope: slope[0] - slope[1], self.slopes))

    def _if_flips(self, tree: PyTree[Array]) -> PyTree[Array]:
        return jax.tree.map(lambda leaf: jnp.where(self.flips, finite(leaf), 0), tree)


def cross(
    switches: Switches,
    arrays: list[Array],
    point: Point,
    index: Int[Array, ""],
    scale: Point,
    margin: Scalar,
    reaches: Gaps,
) -> Crossing:
    """Of the switch with this `index`, by Newton's method along the gradient of its gap,
    for coordinates of this `scale`.

    Other switches may flip at the same place. Those whose gaps change by less than their
    `reaches` flip in turn, so that each gets its own part of the jump. The rest follow.
    """
    fixed, constants = lax.stop_gradient((point, arrays))

    def gap(point: Point, arrays: list[Array] = constants) -> Scalar:
        return switches.gaps(point, arrays)[index]

    first, slope = jax.value_and_grad(gap)(fixed)
    way = way_to_zero(finite(slope), scale)

    def iterate(_: Array, state: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, ...]:
        length, _, inverse = state
        value, rate = jax.jvp(gap, (fixed + length * way,), (way,))
        # Right on the surface, a guard may hide the slope.
        inverse = jnp.where(rate != 0, finite(1 / rate), inverse)
        return length - finite(value * inverse), finite(jnp.abs(value)), inverse

    zero = jnp.zeros_like(margin)
    length, residual, inverse = lax.fori_loop(0, _NUM_ITERATIONS, iterate, (zero,) * 3)
    is_found = residual <= margin + _MAX_RESIDUAL * jnp.abs(first)
    root = point + jnp.where(is_found, length, 0) * way
    way, margin = jnp.where(is_found, inverse * way, 0), margin + 2 * residual
    # Derivatives move the root with the surface.
    root -= way * derivatives_only(finite(gap(root + margin * way, arrays)))
    sides = root[None] + margin * jnp.stack([way, -way])

    evaluate = functools.partial(switches.evaluate, arrays=constants)
    _, gaps, results, _ = jax.vmap(evaluate)(lax.stop_gradient(sides))
    above, order = gaps > 0, jnp.arange(gaps.shape[1]) - index
    is_tied = (above[0] != above[1]) & (jnp.abs(gaps[0] - gaps[1]) < reaches)
    held = jnp.stack([is_tied & (order > 0), is_tied & (order < 0)])
    # This one keeps its own side, even if its gap comes from one that is held.
    is_own = (order == 0)[None]
    holds = Holds(held | is_own, *(jnp.where(is_own, a, a[::-1]) for a in (gaps, results)))

    def on_side(side: Point, holds: Holds) -> tuple[PyTree, PyTree]:
        return jax.jvp(
            lambda z: switches.evaluate(z, arrays, holds).values, (side,), (way,)
        )

    values, slopes = jax.vmap(on_side)(sides, holds)
    return Crossing(root, values, slopes, margin, above[0, index] & ~above[1, index])


def rounding(switches: Switches, arrays: list[Array], point: Point) -> Gaps:
    """How far from zero rounding may leave each gap of a path that lies on its surface.
    That is zero if the point does not move it."""
    weights = np.random.RandomState(0).uniform(0.5, 1.5, (2, len(point)))
    weights[1, ::2] *= -1
    # A clock has added up many steps.
    weights[:, 0] *= 16
    gaps = functools.partial(switches.gaps, arrays=arrays)
    moves = jnp.abs(point)[None] * weights.astype(point.dtype)
    changes = jax.vmap(lambda move: jax.jvp(gaps, (point,), (move,))[1])(moves)
    return 64 * jnp.finfo(point.dtype).eps * finite(jnp.max(jnp.abs(changes), axis=0))


def followed(
    chosen: Bool[np.ndarray, " switches"], numbers: Int[Array, " paths"]
) -> tuple[Int[Array, "rounds paths"], Float[Array, "rounds paths"]]:
    """For the paths with these `numbers`, the indexes of the `chosen` switches that each
    follows, and how many switches each of those stands for."""
    indexes = np.flatnonzero(chosen)
    stride = -(-len(indexes) // MAX_FOLLOWED)
    places = np.arange(0, len(indexes), stride)[:, None] + (numbers % stride)[None]
    own = jnp.asarray(indexes, jnp.int32).at[places].get(mode="clip")
    return own, jnp.where(places < len(indexes), stride, 0).astype(jnp.float32)
