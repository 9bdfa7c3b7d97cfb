"""The derivatives that the mean of a measure owes to its steps and kinks.

Where the gap `g` of a switch passes through zero, the measure jumps by `J` and its slope
by `B`. Besides what autodiff finds, the mean's first derivative has that of `J H(g)`, with
the unit step `H`, and its second has `B delta(g) dg dg` too. `J` and `B` are taken on the
surface `g = 0`, and a kernel stands in for the delta function.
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
    """Zero, with the derivatives of the log probability of each path's `events`, and of its
    outcomes at a `wall` or a threshold alone."""

    events: PerPath
    wall: PerPath


class _Ensemble(NamedTuple):
    """The paths as `points`, their `scale`, and the measure's `arrays`. The `widths` of the
    kernels and the `margins` of rounding are by switch."""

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
    """`mean`, which is that of `measure`, with those derivatives."""
    explicit, arrays = expose_closure(lambda at: measure(*at), (t, states[:, 0]))
    terms = functools.partial(_terms, explicit, ensemble)
    scores = scores or Scores(*jnp.zeros((2, states.shape[1]), states.dtype))
    return plus_derivatives(terms, mean, (t, states, arrays, scores, inflow))


def _terms(
    measure: Explicit,
    ensemble: Ensemble,
    inputs: tuple[Time, States, list[Array], Scores, Inflow],
) -> Packed:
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
    own = _Ensemble(points, scale, arrays, kernels.width, margins)

    def added(
        has_jumps: bool, total: Packed, turn: tuple[Array, Array]
    ) -> tuple[Packed, None]:
        indexes, weights = turn
        gap, kernel = _of_each(gaps, indexes), kernels.taken(indexes)
        is_near = (jnp.abs(gap) < kernel.width) & (weights > 0)
        found = _crossings(switches, own, indexes, is_near)
        if switches.are_piecewise().any():
            valid = each(functools.partial(valid_width, switches, arrays))
            kernel = kernel._replace(width=valid(found, indexes, kernel.width))
            is_near &= jnp.abs(gap) < kernel.width
        gap, weights = (jnp.where(is_near, a, 0).astype(gap.dtype) for a in (gap, weights))
        zeros = jax.tree.map(lambda a: jnp.zeros((*a.shape, len(gap)), a.dtype), example)
        curvature = functools.partial(_curvature, switches)
        data = own, indexes, is_near, weights * kernel.density(gap)
        terms = plus_curvature(curvature, zeros, gap[None], data)
        if has_jumps:
            step = kernel.step(gap)
            # A stop's score has to see the measure as smooth as the stop's place does.
            smoothing = jnp.where(kernel.has_atom, 0, step - (gap > 0))
            change = lax.stop_gradient(smoothing) * scores.wall
            change += derivatives_only(step) * jnp.exp(scores.events)
            jumps = each(lambda crossing: crossing.jumps)(found)
            terms = jax.tree.map(lambda a, b: a + _times(b, weights * change), terms, jumps)
        return jax.tree.map(
            lambda a, b: a + ensemble.mean(b).astype(a.dtype), total, terms
        ), None

    for has_jumps in set(are_steps.tolist()):
        turns = followed(are_steps == has_jumps, ensemble.indices().astype(jnp.int32))
        body = jax.checkpoint(functools.partial(added, has_jumps), prevent_cse=False)
        total = lax.scan(body, total, turns)[0]
    return total


def _crossings(
    switches: Switches, own: _Ensemble, indexes: Int[Array, " samples"], is_near: Array
) -> Crossing:
    """Paths that are not near stay where they are, so that they meet nothing undefined."""
    eps = jnp.finfo(own.points.dtype).eps
    margins = _of_each(own.margins, indexes) + eps**0.5 * own.widths[indexes]

    def one(point: Point, index: Array, is_near: Array, margin: Array) -> Crossing:
        scale = jnp.where(is_near, own.scale, 0)
        return cross(switches, own.arrays, point, index, scale, margin, own.widths)

    return each(one)(own.points, indexes, is_near, margins)


def _curvature(switches: Switches, data: tuple[_Ensemble, Array, Array, PerPath]) -> Packed:
    own, indexes, is_near, density = data
    bends = each(lambda found: found.bends)(_crossings(switches, own, indexes, is_near))
    return jax.tree.map(lambda leaf: _times(leaf, density), bends)


def _of_each(rows: Float[Array, "switches samples"], indexes: Array) -> PerPath:
    return jnp.take_along_axis(rows, indexes[None], axis=0, mode="clip")[0]


def _times(rows: Array, factor: PerPath) -> Array:
    return (rows * factor[None]).astype(rows.dtype)
