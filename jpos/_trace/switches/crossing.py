"""What a function does where one of its switches flips, near a given point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jpos._base.ensemble import finite
from jpos._base.scaling import reciprocal, way_to_zero
from jpos._base.types import Flag, Scalar
from jpos._trace.autodiff import derivatives_only

from .switches import Gaps, Holds, Mask, Point, Switches

# After these, so much of the gap may be left.
_NUM_ITERATIONS, _MAX_RESIDUAL = 5, 0.01
# Switches share a surface if their gaps there are within so many margins, as a share of
# their reaches.
_TIE = 64
_MAX_HALVINGS = 10
# Beyond this many switches, each path follows only so many of them.
MAX_FOLLOWED = 128


class Crossing(NamedTuple):
    """The `values` and their `slopes` by the gap, at the gaps `margin` and `-margin` on
    either side of the `point`, if the switch `flips` there. `flipped` marks all the
    switches that do, and the move `way` adds one to the gap."""

    point: Point
    way: Point
    values: PyTree[Array]
    slopes: PyTree[Array]
    margin: Scalar
    flips: Flag
    flipped: Mask

    @property
    def jumps(self) -> PyTree[Array]:
        def jump(value: Array, slope: Array) -> Array:
            return value[0] - value[1] - lax.stop_gradient(self.margin * slope.sum(axis=0))

        return self._if_flips(jax.tree.map(jump, self.values, self.slopes))

    @property
    def bends(self) -> PyTree[Array]:
        """The jumps of the slopes."""
        return self._if_flips(jax.tree.map(lambda slope: slope[0] - slope[1], self.slopes))

    @property
    def is_jump(self) -> Flag:
        """Whether a value jumps by more than rounding explains, or the slope of a root."""

        def exceeds(jump: Array, values: Array, slopes: Array) -> Flag:
            noise = 64 * jnp.finfo(values.dtype).eps * jnp.abs(values)
            explained = jnp.sum(4 * self.margin * jnp.abs(slopes) + noise, axis=0)
            return jnp.any(jnp.abs(jump) > explained)

        flags = jax.tree.map(exceeds, self.jumps, self.values, self.slopes)
        return jnp.any(jnp.stack(jax.tree.leaves(flags)))

    def leads(self, among: Bool[np.ndarray, " switches"], index: Int[Array, ""]) -> Flag:
        """Whether the switch with this `index` is the first of those that flip here."""
        return ~jnp.any(self.flipped & among & (jnp.arange(len(among)) < index))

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

    Other switches may flip at the same place. If they have `reaches`, which are the scales
    of their gaps, they flip in turn, so that each gets its own part of the jump.
    """
    fixed, constants = lax.stop_gradient((point, arrays))

    def gap(point: Point, arrays: list[Array] = constants) -> Scalar:
        return switches.gaps(point, arrays)[index]

    first, slope = jax.value_and_grad(gap)(fixed)
    way = way_to_zero(finite(slope), scale)
    # The iteration stays on its own side, since on the other a binary search compares with
    # another edge.
    target = jnp.sign(first) * margin / 2

    def iterate(_: Array, state: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, ...]:
        length, _, inverse = state
        value, rate = jax.jvp(gap, (fixed + length * way,), (way,))
        value -= target
        # Right on the surface, a guard may hide the slope.
        inverse = jnp.where(rate != 0, finite(1 / rate), inverse)
        return length - finite(value * inverse), finite(jnp.abs(value)), inverse

    zero = jnp.zeros_like(margin)
    length, residual, inverse = lax.fori_loop(0, _NUM_ITERATIONS, iterate, (zero,) * 3)
    is_found = residual <= margin + _MAX_RESIDUAL * jnp.abs(first)
    root = point + jnp.where(is_found, length - finite(target * inverse), 0) * way
    way, margin = jnp.where(is_found, inverse * way, 0), margin + 2 * residual
    # Derivatives move the root with the surface.
    root -= way * derivatives_only(finite(gap(root + margin * way, arrays)))
    sides = root[None] + margin * jnp.stack([way, -way])

    evaluate = functools.partial(switches.evaluate, arrays=constants)
    _, gaps, results, _ = jax.vmap(evaluate)(lax.stop_gradient(sides))
    above, order = gaps > 0, jnp.arange(gaps.shape[1]) - index
    # The gap of a staircase also changes its sign halfway between two edges.
    wraps = switches.are_stairs() & (jnp.abs(gaps[0] - gaps[1]) > 0.5)
    flipped = (above[0] != above[1]) & ~wraps
    tolerance = jnp.minimum(_TIE * margin * reciprocal(reaches[index]), 1) * reaches
    is_tied = flipped & (jnp.abs(gaps[0] - gaps[1]) < tolerance)
    # The comparisons from the next tied switch on have not yet flipped, and those before
    # this one have. Without that, a binary search would undo a held switch at a later
    # level.
    is_later = jnp.cumsum(is_tied & (order > 0)) > 0
    is_earlier = jnp.any(is_tied & (order < 0)) & (order < 0)
    held = jnp.stack([is_later, is_earlier]) & (is_tied | switches.are_comparisons())[None]
    # This one keeps its own side, even if its gap comes from one that is held.
    is_own = (order == 0)[None]
    holds = Holds(held | is_own, *(jnp.where(is_own, a, a[::-1]) for a in (gaps, results)))

    def on_side(side: Point, holds: Holds) -> tuple[PyTree, PyTree]:
        return jax.jvp(
            lambda z: switches.evaluate(z, arrays, holds).values, (side,), (way,)
        )

    values, slopes = jax.vmap(on_side)(sides, holds)
    flips = above[0, index] & ~above[1, index]
    return Crossing(root, way, values, slopes, margin, flips, flipped)


def valid_width(
    switches: Switches,
    arrays: list[Array],
    found: Crossing,
    index: Int[Array, ""],
    width: Scalar,
) -> Scalar:
    """`width`, halved until the switch measures the gap to this same surface at that
    distance on both sides. A level of a binary search does so only between two edges."""
    arrays, found = lax.stop_gradient((arrays, found))
    _, gaps, results, _ = switches.evaluate(found.point + found.margin * found.way, arrays)
    is_earlier = jnp.arange(len(gaps)) < index
    holds = Holds(is_earlier & ~found.flipped & switches.are_comparisons(), gaps, results)

    def miss(offset: Scalar) -> Scalar:
        point = found.point + offset * found.way
        held = switches.evaluate(point, arrays, holds).gaps
        return jnp.abs(held - switches.gaps(point, arrays))[index]

    def halved(_: Array, width: Scalar) -> Scalar:
        misses = jax.vmap(miss)(jnp.stack([width, -width]))
        return jnp.where(jnp.any(misses > found.margin), width / 2, width)

    return lax.fori_loop(0, _MAX_HALVINGS, halved, width)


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
