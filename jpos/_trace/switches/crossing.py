"""The jump in a function's value and slope where one of its switches flips.

From a given point, Newton's method finds a nearby point on the surface where the switch's
gap is zero. The function is then evaluated a small margin to either side of that surface.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jpos._base.ensemble import finite
from jpos._base.scaling import reciprocal, unit_displacement
from jpos._base.types import Flag, Scalar
from jpos._trace.autodiff import derivatives_only

from .switches import Gaps, Holds, Mask, Point, Switches

# The number of Newton iterations, and the fraction of the gap that may remain after them.
_NUM_ITERATIONS, _MAX_RESIDUAL = 5, 0.01
# Switches share a surface if their gaps there are within this many margins, with each gap
# measured relative to its reach.
_TIE = 64
# The most times that `valid_width` halves a width.
_MAX_HALVINGS = 10
# The most switches that one path follows. More than these are shared out among the paths.
MAX_FOLLOWED = 128


class Crossing(NamedTuple):
    """A function on both sides of the surface where one switch's gap is zero.

    Attributes:
        point: The point on the surface.
        way: The displacement that adds one to the gap; zero if no surface was found.
        values: The function at the gaps `margin` and `-margin`, along the first axis.
        slopes: The derivatives of `values` by the gap.
        margin: The size of the gap on either side.
        flips: Whether the switch flips between the two sides.
        flipped: Which of all the switches flip between the two sides.
    """

    point: Point
    way: Point
    values: PyTree[Array]
    slopes: PyTree[Array]
    margin: Scalar
    flips: Flag
    flipped: Mask

    @property
    def jumps(self) -> PyTree[Array]:
        """The jumps in the values, less what the slopes add over the margins."""

        def jump(value: Array, slope: Array) -> Array:
            return value[0] - value[1] - lax.stop_gradient(self.margin * slope.sum(axis=0))

        return self._if_flips(jax.tree.map(jump, self.values, self.slopes))

    @property
    def bends(self) -> PyTree[Array]:
        """The jumps in the slopes."""
        return self._if_flips(jax.tree.map(lambda slope: slope[0] - slope[1], self.slopes))

    @property
    def is_jump(self) -> Flag:
        """Whether a value jumps by more than rounding or a root's slope explains."""

        def exceeds(jump: Array, values: Array, slopes: Array) -> Flag:
            noise = 64 * jnp.finfo(values.dtype).eps * jnp.abs(values)
            explained = jnp.sum(4 * self.margin * jnp.abs(slopes) + noise, axis=0)
            return jnp.any(jnp.abs(jump) > explained)

        flags = jax.tree.map(exceeds, self.jumps, self.values, self.slopes)
        return jnp.any(jnp.stack(jax.tree.leaves(flags)))

    def leads(self, among: Bool[np.ndarray, " switches"], index: Int[Array, ""]) -> Flag:
        """Return whether no switch in `among` that comes before `index` flips here."""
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
    """Return the `Crossing` of switch number `index` that is near `point`.

    Newton's method searches along the gradient of the gap, with each coordinate measured in
    units of its `scale`. `margin` is the least gap at which the two sides are evaluated.
    The search may fail, and under derivatives the point that it finds moves with the
    surface.

    Other switches may flip at the same place. `reaches` holds the scale of each switch's
    gap. Where it is not zero, such tied switches flip in turn, so that each gets its own
    part of the jump.
    """
    fixed, constants = lax.stop_gradient((point, arrays))

    def gap(point: Point, arrays: list[Array] = constants) -> Scalar:
        return switches.gaps(point, arrays)[index]

    initial_gap, slope = jax.value_and_grad(gap)(fixed)
    direction = unit_displacement(finite(slope), scale)
    # The iteration stays on the side where it starts, since on the other side a binary
    # search compares with another edge.
    target = jnp.sign(initial_gap) * margin / 2

    def iterate(_: Array, state: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, ...]:
        length, _, inverse = state
        value, rate = jax.jvp(gap, (fixed + length * direction,), (direction,))
        value -= target
        # Right on the surface, a guard may hide the slope.
        inverse = jnp.where(rate != 0, finite(1 / rate), inverse)
        return length - finite(value * inverse), finite(jnp.abs(value)), inverse

    zero = jnp.zeros_like(margin)
    length, residual, inverse = lax.fori_loop(0, _NUM_ITERATIONS, iterate, (zero,) * 3)
    is_found = residual <= margin + _MAX_RESIDUAL * jnp.abs(initial_gap)
    root = point + jnp.where(is_found, length - finite(target * inverse), 0) * direction
    direction, margin = jnp.where(is_found, inverse * direction, 0), margin + 2 * residual
    # Derivatives move the root with the surface.
    root -= direction * derivatives_only(finite(gap(root + margin * direction, arrays)))
    sides = root[None] + margin * jnp.stack([direction, -direction])

    evaluate = functools.partial(switches.evaluate, arrays=constants)
    _, gaps, results, _ = jax.vmap(evaluate)(lax.stop_gradient(sides))
    above, order = gaps > 0, jnp.arange(gaps.shape[1]) - index
    # The gap of a staircase also changes its sign halfway between two edges.
    wraps = switches.are_stairs() & (jnp.abs(gaps[0] - gaps[1]) > 0.5)
    flipped = (above[0] != above[1]) & ~wraps
    tolerance = jnp.minimum(_TIE * margin * reciprocal(reaches[index]), 1) * reaches
    is_tied = flipped & (jnp.abs(gaps[0] - gaps[1]) < tolerance)
    # Comparisons from the next tied switch on are held as not yet flipped, and those before
    # the crossed switch as flipped. Otherwise a later level of a binary search would undo a
    # held switch.
    is_later = jnp.cumsum(is_tied & (order > 0)) > 0
    is_earlier = jnp.any(is_tied & (order < 0)) & (order < 0)
    held = jnp.stack([is_later, is_earlier]) & (is_tied | switches.are_comparisons())[None]
    # The crossed switch keeps its side, even if its gap depends on a switch that is held.
    is_crossed = (order == 0)[None]
    holds = Holds(
        held | is_crossed, *(jnp.where(is_crossed, a, a[::-1]) for a in (gaps, results))
    )

    def on_side(side: Point, holds: Holds) -> tuple[PyTree, PyTree]:
        return jax.jvp(
            lambda z: switches.evaluate(z, arrays, holds).values, (side,), (direction,)
        )

    values, slopes = jax.vmap(on_side)(sides, holds)
    flips = above[0, index] & ~above[1, index]
    return Crossing(root, direction, values, slopes, margin, flips, flipped)


def valid_width(
    switches: Switches,
    arrays: list[Array],
    crossing: Crossing,
    index: Int[Array, ""],
    width: Scalar,
) -> Scalar:
    """Return `width`, halved until the gap of switch `index` is valid that far out.

    The gap is valid where it still refers to the surface of `crossing`, on both sides. In a
    binary search, a level's gap does so only between two edges.
    """
    arrays, crossing = lax.stop_gradient((arrays, crossing))
    _, gaps, results, _ = switches.evaluate(
        crossing.point + crossing.margin * crossing.way, arrays
    )
    is_earlier = jnp.arange(len(gaps)) < index
    holds = Holds(
        is_earlier & ~crossing.flipped & switches.are_comparisons(), gaps, results
    )

    def miss(offset: Scalar) -> Scalar:
        """Return how much the gap at `offset` changes if earlier comparisons are held."""
        point = crossing.point + offset * crossing.way
        held = switches.evaluate(point, arrays, holds).gaps
        return jnp.abs(held - switches.gaps(point, arrays))[index]

    def halved(_: Array, width: Scalar) -> Scalar:
        misses = jax.vmap(miss)(jnp.stack([width, -width]))
        return jnp.where(jnp.any(misses > crossing.margin), width / 2, width)

    return lax.fori_loop(0, _MAX_HALVINGS, halved, width)


def rounding(switches: Switches, arrays: list[Array], point: Point) -> Gaps:
    """Return how far from zero rounding may leave each gap, for a path on its surface.

    The bound comes from the gaps' derivatives along two fixed pseudo-random relative
    perturbations of `point`. It is zero for a gap that the point does not move.
    """
    weights = np.random.RandomState(0).uniform(0.5, 1.5, (2, len(point)))
    weights[1, ::2] *= -1
    # The time may come from a clock that has summed many steps, so it errs more.
    weights[:, 0] *= 16
    gaps = functools.partial(switches.gaps, arrays=arrays)
    moves = jnp.abs(point)[None] * weights.astype(point.dtype)
    changes = jax.vmap(lambda move: jax.jvp(gaps, (point,), (move,))[1])(moves)
    return 64 * jnp.finfo(point.dtype).eps * finite(jnp.max(jnp.abs(changes), axis=0))


def followed(
    chosen: Bool[np.ndarray, " switches"], numbers: Int[Array, " paths"]
) -> tuple[Int[Array, "rounds paths"], Float[Array, "rounds paths"]]:
    """Share out the `chosen` switches, so that no path follows over `MAX_FOLLOWED`.

    Each path takes every `stride`-th switch, from a start that its entry in `numbers` sets.
    Return the indexes of the switches that each path follows, and weights that say how many
    switches each of those stands for. Padding has the weight zero.
    """
    indexes = np.flatnonzero(chosen)
    stride = -(-len(indexes) // MAX_FOLLOWED)
    positions = np.arange(0, len(indexes), stride)[:, None] + (numbers % stride)[None]
    assigned = jnp.asarray(indexes, jnp.int32).at[positions].get(mode="clip")
    return assigned, jnp.where(positions < len(indexes), stride, 0).astype(jnp.float32)
