"""Whether a derivative misses a jump of a coefficient, or a second one a kink.

A jump is looked for from the probes, however far from them it lies. A kink, which many
equations have as a guard, counts only if it lies between them, or in an update.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .. import _checks
from .._derivatives.crossing import Crossing, cross, followed, rounding
from .._derivatives.flattening import has_callbacks
from .._derivatives.switches import Explicit, Point, Switches
from .._ensemble.closures import expose_closure
from .._ensemble.sums import finite, or_one
from .._state import State, Time
from .._tracing.derivatives import noticing_derivatives
from .._types import Flag
from .probes import Probes

_JUMPS = (
    "{0} {1} a jump at a threshold, as after `where` or `sign`. A derivative misses what "
    "it changes about the time spent on each side, so it is wrong if paths reach the "
    "threshold. Smooth it over more than a step, as with `tanh`, or take a difference of "
    "two solves. If it jumps at a time, list that in `breakpoints`."
)
_BENDS = (
    "{0} {1} a kink, as after `maximum` or `abs`. A second derivative misses its "
    "curvature, so it is wrong if paths reach the kink. Smooth it, as with `softplus`, or "
    "take a difference of two first derivatives."
)
# The sides of a threshold are compared at this share of the spread of its gap.
_MARGIN = 1e-4
# A smooth function changes its slope by a smaller share between those.
_LEAST_BEND = 0.02


class Run(NamedTuple):
    """Of its `states` and its `times`, it matters only whether they are varied. Its
    `probes` are like the states that a function is given, if they `are_typical`."""

    states: Array
    times: PyTree[Array]
    probes: Probes
    breakpoints: Float[Array, " breakpoints"]
    are_typical: Flag


_Inputs = tuple[list[Array], Run]


def with_thresholds_tested(
    values: PyTree, name: str, function: Callable[..., PyTree], run: Run, *random: Array
) -> PyTree:
    """`values`, whose derivatives warn if they miss a part of `function(t, x, *random)`."""
    example = run.probes.times[0], run.probes.last[0], *random
    explicit, arrays = expose_closure(lambda at: function(*at), example)

    def of_arrays(at: tuple[Time, State], arrays: list[Array]) -> PyTree:
        return explicit((*at, *arrays[: len(random)]), arrays[len(random) :])

    def test(order: int, inputs: _Inputs, is_varied: _Inputs) -> None:
        _test(order, name, of_arrays, len(random), lax.stop_gradient(inputs), is_varied)

    return noticing_derivatives(test, values, ([*random, *arrays], run))


def _test(
    order: int,
    name: str,
    function: Explicit,
    num_random: int,
    inputs: _Inputs,
    is_varied: _Inputs,
) -> None:
    (arrays, run), (own, varies) = inputs, is_varied
    points, random = jnp.column_stack(run.probes.both()), range(2, 2 + num_random)
    switches = Switches.of(function, points[0], arrays, moving=[0, 1, *random])
    flags = [any(jax.tree.leaves(varies.times)), varies.states, *own]
    chosen = switches.depend_on([place for place, flag in enumerate(flags) if flag])
    chosen &= switches.are_steps() if order == 1 else switches.depend_on([1, *random])
    hides = switches.hides_steps if order == 1 else switches.hides_kinks
    message = functools.partial((_JUMPS if order == 1 else _BENDS).format, name)
    # Neither kind can be moved onto its threshold, to see what happens there.
    if (hides and varies.states) or any(chosen & switches.depend_on(random)):
        _checks.warn(message("may have"))
    elif chosen.any():
        found = _finds(order, switches, arrays, points, chosen, run)
        warn_if(found, message("has"))


def warn_if(flag: Flag, message: str) -> None:
    """When the program runs."""

    @_checks.on_host
    def warn(flag: Any) -> None:
        if flag:
            _checks.warn(message)

    jax.debug.callback(warn, flag)


def _finds(
    order: int,
    switches: Switches,
    arrays: list[Array],
    points: Float[Array, "probes point"],
    chosen: Bool[np.ndarray, " switches"],
    run: Run,
) -> Flag:
    gaps = finite(jax.vmap(lambda point: switches.gaps(point, arrays))(points))
    sizes, spread = jnp.mean(jnp.abs(gaps), axis=0), jnp.ptp(points, axis=0)
    scale = jnp.where(spread > 0, spread, or_one(jnp.abs(points[0])))
    in_time, is_time = jnp.asarray(~switches.depend_on([1])), np.arange(len(scale)) == 0
    goes_far = ~run.are_typical | (order == 1)
    # A callback may refuse a state that no path takes.
    goes_far &= not has_callbacks(switches.closed.jaxpr.eqns)
    is_sought = goes_far | (jnp.any(gaps > 0, axis=0) & jnp.any(gaps < 0, axis=0))
    first, last = points[0, 0], points[-1, 0]

    def one(point: Point, index: Array) -> Flag:
        own = jnp.where((is_time == in_time[index]) & is_sought[index], scale, 0)
        margin = rounding(switches, arrays, point)[index] + _MARGIN * sizes[index]
        found = cross(switches, arrays, point, index, own, margin, 0 * sizes)
        t = found.point[0]
        is_listed = jnp.any(jnp.abs(run.breakpoints - t) <= _MARGIN * (last - first))
        counts = ~in_time[index] | ((first < t) & (t < last) & ~is_listed)
        return counts & (_jumps(found) if order == 1 else _bends(found))

    indexes, _ = followed(chosen, jnp.arange(len(points), dtype=jnp.int32))
    return jnp.any(lax.map(lambda index: jax.vmap(one)(points, index), indexes))


def _jumps(found: Crossing) -> Flag:
    """By more than rounding or the slopes explain, as those of a root do."""

    def explained(values: Array, slopes: Array) -> Array:
        noise = 64 * jnp.finfo(values.dtype).eps * jnp.abs(values)
        return jnp.sum(4 * found.margin * jnp.abs(slopes) + noise, axis=0)

    return _exceeds(found.jumps, jax.tree.map(explained, found.values, found.slopes))


def _bends(found: Crossing) -> Flag:
    limits = jax.tree.map(lambda a: _LEAST_BEND * jnp.abs(a).sum(axis=0), found.slopes)
    return _exceeds(found.bends, limits)


def _exceeds(changes: PyTree, limits: PyTree) -> Flag:
    flags = jax.tree.map(lambda a, b: jnp.any(jnp.abs(a) > b), changes, limits)
    return jnp.any(jnp.stack(jax.tree.leaves(flags)))
