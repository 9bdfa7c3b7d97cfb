"""The derivatives that the steps and kinks of a measure add to its mean.

Where the gap `g` of a switch passes through zero, the measure jumps by `J` and its slope by
`B`. Besides what autodiff finds, the mean's first derivative gains the derivative of
`J H(g)`, with the unit step `H`, and its second derivative gains `B delta(g) dg dg` too.
`J` and `B` are evaluated on the surface `g = 0`, and a kernel stands in for the delta
function.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jpos._base.closures import expose_closure
from jpos._base.ensemble import Ensemble, each
from jpos._base.scaling import LocationScale
from jpos._base.state import State, States, Time
from jpos._trace.autodiff import derivatives_only, plus_curvature, plus_derivatives
from jpos._trace.switches.crossing import Crossing, cross, followed, rounding, valid_width
from jpos._trace.switches.switches import Explicit, Gaps, Point, Switches, as_points

from .smoothing import Inflow, Kernels

Packed = dict[str, Array]
PerPath = Float[Array, " samples"]


class Scores(NamedTuple):
    """Each path's scores, which are zero but have the derivatives of a log probability.

    Attributes:
        events: The score of all the path's events.
        wall: The score of its outcomes at walls and at the thresholds of updates alone.
    """

    events: PerPath
    wall: PerPath


class _CrossingInputs(NamedTuple):
    """What is needed to find where each path crosses a switch of the measure.

    Attributes:
        points: The time and the state of each path.
        scale: The ensemble's spread in each coordinate, with zero for the time.
        arrays: The arrays that the measure closes over.
        widths: The bandwidth of each switch's kernel.
        margins: The rounding error of each gap on each path.
    """

    points: Float[Array, "point samples"]
    scale: Point
    arrays: list[Array]
    widths: Gaps
    margins: Float[Array, "switches samples"]


def with_switches(
    mean: Packed,
    measure: Callable[[Time, State], Packed],
    t: Time,
    states: States,
    scores: Scores | None,
    inflow: Inflow,
    ensemble: Ensemble,
) -> Packed:
    """Return `mean`, the mean of `measure`, with the derivatives of its steps and kinks."""
    explicit, arrays = expose_closure(lambda at: measure(*at), (t, states[:, 0]))
    terms = functools.partial(_switch_terms, explicit, ensemble)
    scores = scores or Scores(*jnp.zeros((2, states.shape[1]), states.dtype))
    return plus_derivatives(terms, mean, (t, states, arrays, scores, inflow))


def _switch_terms(
    measure: Explicit,
    ensemble: Ensemble,
    inputs: tuple[Time, States, list[Array], Scores, Inflow],
) -> Packed:
    """Return the terms whose derivatives the switches of `measure` add to its mean.

    Only the derivatives of the result have a meaning.
    """
    t, states, arrays, scores, inflow = inputs
    points = as_points(t, states)
    example = jax.eval_shape(measure, (t, states[:, 0]), arrays)
    total = jax.tree.map(jnp.zeros_like, example)
    switches = Switches.of(measure, points[:, 0], arrays, moving=[1])
    if not len(are_steps := switches.are_steps()):
        return total

    _, gaps, _, above = each(lambda point: switches.evaluate(point, arrays))(points)
    fixed, constants = lax.stop_gradient((points, arrays))
    margins = each(functools.partial(rounding, switches, constants))(fixed)
    kernels = Kernels.of(*lax.stop_gradient((gaps, above)), margins, inflow, ensemble)
    scale = LocationScale.of(fixed, ensemble).spread.at[0].set(0)
    paths = _CrossingInputs(points, scale, arrays, kernels.width, margins)

    def added(
        has_jumps: bool, total: Packed, turn: tuple[Array, Array]
    ) -> tuple[Packed, None]:
        """Add the terms of one switch for each path, given its index and its weight."""
        indexes, weights = turn
        gap, kernel = _entry_of_each_path(gaps, indexes), kernels.taken(indexes)
        is_near = (jnp.abs(gap) < kernel.width) & (weights > 0)
        crossings = _crossings(switches, paths, indexes, is_near)
        if switches.are_piecewise().any():
            valid = each(functools.partial(valid_width, switches, arrays))
            kernel = kernel._replace(width=valid(crossings, indexes, kernel.width))
            is_near &= jnp.abs(gap) < kernel.width
        gap, weights = (jnp.where(is_near, a, 0).astype(gap.dtype) for a in (gap, weights))
        zeros = jax.tree.map(lambda a: jnp.zeros((*a.shape, len(gap)), a.dtype), example)
        curvature = functools.partial(_curvature, switches)
        data = paths, indexes, is_near, weights * kernel.density(gap)
        terms = plus_curvature(curvature, zeros, gap[None], data)
        if has_jumps:
            step = kernel.step(gap)
            # The score of a stop must multiply the same smoothed measure that the
            # derivative of the stopping point sees.
            smoothing = jnp.where(kernel.has_atom, 0, step - (gap > 0))
            change = lax.stop_gradient(smoothing) * scores.wall
            change += derivatives_only(step) * jnp.exp(scores.events)
            jumps = each(lambda crossing: crossing.jumps)(crossings)
            terms = jax.tree.map(
                lambda a, b: a + _scaled_by_path(b, weights * change), terms, jumps
            )
        return jax.tree.map(
            lambda a, b: a + ensemble.mean(b).astype(a.dtype), total, terms
        ), None

    for has_jumps in set(are_steps.tolist()):
        turns = followed(are_steps == has_jumps, ensemble.indices().astype(jnp.int32))
        body = jax.checkpoint(functools.partial(added, has_jumps), prevent_cse=False)
        total = lax.scan(body, total, turns)[0]
    return total


def _crossings(
    switches: Switches,
    paths: _CrossingInputs,
    indexes: Int[Array, " samples"],
    is_near: Array,
) -> Crossing:
    """Return each path's crossing of the switch that `indexes` assigns to it.

    Paths that are not near their switch stay where they are, so that they meet no point at
    which the measure is undefined.
    """
    eps = jnp.finfo(paths.points.dtype).eps
    margins = _entry_of_each_path(paths.margins, indexes) + eps**0.5 * paths.widths[indexes]

    def cross_path(point: Point, index: Array, is_near: Array, margin: Array) -> Crossing:
        scale = jnp.where(is_near, paths.scale, 0)
        return cross(switches, paths.arrays, point, index, scale, margin, paths.widths)

    return each(cross_path)(paths.points, indexes, is_near, margins)


def _curvature(
    switches: Switches, data: tuple[_CrossingInputs, Array, Array, PerPath]
) -> Packed:
    """Return `B delta(g)` for each path: the jump of the slope times the kernel."""
    paths, indexes, is_near, density = data
    bends = each(lambda crossing: crossing.bends)(
        _crossings(switches, paths, indexes, is_near)
    )
    return jax.tree.map(lambda leaf: _scaled_by_path(leaf, density), bends)


def _entry_of_each_path(rows: Float[Array, "switches samples"], indexes: Array) -> PerPath:
    return jnp.take_along_axis(rows, indexes[None], axis=0, mode="clip")[0]


def _scaled_by_path(rows: Array, factor: PerPath) -> Array:
    return (rows * factor[None]).astype(rows.dtype)
