"""Refusal of a derivative that would miss a term from the measure's steps and kinks.

A *switch* is one entry of a comparison, a `maximum` or the like. A derivative of any order
is refused for a switch that cannot be followed, a second derivative for a step that meets
another at an angle, and a third derivative for any switch.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jpos._base.closures import expose_closure
from jpos._base.state import State, Time
from jpos._base.types import Flag
from jpos._trace.autodiff import Refusal, with_derivative_test
from jpos._trace.switches.crossing import MAX_FOLLOWED
from jpos._trace.switches.switches import Explicit, Holds, Point, Switches

from .thresholds import refuse_hidden

ProbePoints = Float[Array, "probes point"]

_CORNER = (
    "`measure` has a step with a corner, as in `(x > 0) & (y > 0)` or `maximum(x, y) > 0`. "
    "A second derivative would miss that. Take a difference of two first derivatives."
)
_THIRD = (
    "`measure` has a step or a kink, so a third derivative would miss a part. Take a "
    "difference of two second derivatives."
)


def with_measure_tested(
    values: PyTree,
    measure: Callable[[Time, State], PyTree],
    points: ProbePoints,
    states: Array,
    throw: bool,
) -> PyTree:
    """Return `values`, with derivatives that are refused if they would miss a switch.

    Only a derivative that varies `measure` or the `states` is tested. Corners are sought at
    the `points`, each of which is a time followed by a state.
    """
    example = points[0, 0], points[0, 1:]
    explicit, arrays = expose_closure(lambda at: measure(*at), example)
    test = functools.partial(_test, explicit)
    return with_derivative_test(test, throw, values, (points, arrays, states))


def _test(
    measure: Explicit, order: int, inputs: tuple[ProbePoints, list[Array], Array], _: Any
) -> Iterator[Refusal]:
    """Raise for a switch that this `order` cannot follow; at order 2, seek corners."""
    points, arrays, _ = inputs
    switches = Switches.of(measure, points[0], arrays, moving=[1])
    refuse_hidden("`measure`", switches, order)
    if order == 3 and switches.eqns:
        raise ValueError(_THIRD)
    pairs = np.array(list(itertools.combinations(_subset(switches.are_steps()), 2)))
    if order == 2 and len(pairs) and points.shape[1] > 2:
        is_corner = functools.partial(_is_corner, switches, arrays)
        are_corners = lax.map(
            lambda pair: jax.vmap(is_corner, (0, None))(points, pair), pairs
        )
        yield Refusal(jnp.any(are_corners), _CORNER)


def _subset(chosen: np.ndarray) -> np.ndarray:
    """Return the indexes of a fixed random subset of `chosen`, to limit the pairs."""
    return np.random.RandomState(0).permutation(np.flatnonzero(chosen))[: MAX_FOLLOWED // 4]


def _is_corner(
    switches: Switches, arrays: list[Array], point: Point, pair: Int[Array, "2"]
) -> Flag:
    """Return whether a `pair` of switches forms a corner of the measure.

    It does if the gradients of the two gaps at `point` are not parallel, and the effect of
    one switch depends on the side of the other. That is read from the mixed difference over
    the four combinations of sides, and assumed if either switch is a kink that feeds a
    comparison.
    """
    tolerance = jnp.finfo(point.dtype).eps ** 0.5
    _, gaps, results, _ = switches.evaluate(point, arrays)
    slopes = jax.jacrev(lambda point: switches.gaps(point, arrays)[pair])(point)[:, 1:]
    products = slopes[0][:, None] * slopes[1][None]
    is_angled = jnp.any(jnp.abs(products - products.T) > tolerance * jnp.abs(products))

    def on_sides(sides: Array) -> PyTree:
        held = jnp.zeros(len(gaps), bool).at[pair].set(True)
        held_gaps = gaps.at[pair].set(sides)
        holds = Holds(
            held, held_gaps, jnp.where(switches.are_comparisons(), held_gaps > 0, results)
        )
        return switches.evaluate(point, arrays, holds).values

    def is_mixed(leaf: Array) -> Flag:
        mixed = leaf[0] - leaf[1] - leaf[2] + leaf[3]
        return jnp.any(jnp.abs(mixed) > tolerance * jnp.sum(jnp.abs(leaf), axis=0))

    corners = jax.vmap(on_sides)(
        jnp.array([[1, 1], [1, -1], [-1, 1], [-1, -1]], gaps.dtype)
    )
    flags = [*map(is_mixed, jax.tree.leaves(corners))]
    flags.append(jnp.any(jnp.asarray(switches.are_compared_kinks())[pair]))
    return is_angled & jnp.any(jnp.stack(flags))
