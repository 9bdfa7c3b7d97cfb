"""Refusal of a derivative that would miss a jump or a kink in a function of the equation.

A first derivative is tested for jumps, and a second one for kinks too. A jump is sought
from the probes, however far from them it lies. A kink, which many equations have as a
guard, counts only if it lies between the probes, or is in an update.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jpos._base.closures import expose_closure
from jpos._base.ensemble import finite
from jpos._base.state import State, Time
from jpos._base.types import Flag
from jpos._step.thresholds.probing import MARGIN, margins, scale_of
from jpos._trace.autodiff import Refusal, with_derivative_test
from jpos._trace.switches.crossing import Crossing, cross, followed
from jpos._trace.switches.flattening import has_callbacks
from jpos._trace.switches.switches import Point, Switches

from .probes import Probes

_JUMPS = (
    "{0} has a jump at a threshold, as after `where` or `sign`, and this derivative would "
    "miss what it changes about the time spent on each side. Smooth the jump over more "
    "than a step, as with `tanh`, or take a difference of two solves. If it jumps at a "
    "time that is differentiated, list that time in `breakpoints`."
)
_BENDS = (
    "{0} has a kink or a jump, as after `maximum`, `abs` or `where`, and a second "
    "derivative would miss its curvature. Smooth it, as with `softplus`, or take a "
    "difference of two first derivatives."
)
_AT_RANDOM = (
    "{0} compares a random number with something that is differentiated, and this "
    "derivative would miss the change in the outcomes. Give each outcome `Jumps` of its "
    "own, with its own `rate`, or take a difference of two solves."
)
_HIDDEN = (
    "{0} may have a {1} in {2}, which jpos cannot follow, so a derivative could miss a "
    "part. Write it with `where` or `maximum`, give it its derivative by `jax.custom_jvp`, "
    "or take a difference of two solves."
)
# The least relative change of slope across a threshold that counts as a kink. A smooth
# function changes less between the two sides.
_LEAST_BEND = 0.02


class FinishedRun(NamedTuple):
    """What the test of a function's thresholds needs to know of a run.

    Attributes:
        states: Final states. Only whether they are being differentiated matters.
        times: `t0` and `t1`. Only whether they are being differentiated matters.
        probes: The points from which thresholds are sought.
        breakpoints: The times at which steps are split.
        are_typical: Whether the probes resemble the states that the function is given. If
            not, kinks are also sought beyond the probes.
    """

    states: Array
    times: PyTree[Array]
    probes: Probes
    breakpoints: Float[Array, " breakpoints"]
    are_typical: Flag


# The function's random arguments and the arrays that it closes over, and the run.
_Inputs = tuple[list[Array], FinishedRun]


class Subject(NamedTuple):
    """A function of the equation whose thresholds are tested.

    Attributes:
        name: How an error message refers to the function.
        function: Called as `function(t, x, *random)`.
        random: Examples of its random arguments, if it has any.
        is_followed: Selects the switches across which the first derivative is already
            right. `None` selects none.
    """

    name: str
    function: Callable[..., PyTree]
    random: tuple[Array, ...] = ()
    is_followed: Callable[[Switches], Bool[np.ndarray, " switches"]] | None = None


def with_thresholds_tested(
    values: PyTree, subject: Subject, run: FinishedRun, throw: bool
) -> PyTree:
    """Return `values`, with derivatives that are refused if they would miss a jump or a
    kink of the `subject`.
    """
    num_random, example = len(subject.random), (run.probes.times[0], run.probes.last[0])
    explicit, arrays = expose_closure(
        lambda at: subject.function(*at), (*example, *subject.random)
    )

    def of_arrays(at: tuple[Time, State], arrays: list[Array]) -> PyTree:
        return explicit((*at, *arrays[:num_random]), arrays[num_random:])

    test = functools.partial(
        _test, subject._replace(function=of_arrays, random=()), num_random
    )
    return with_derivative_test(test, throw, values, ([*subject.random, *arrays], run))


def refuse_hidden(name: str, switches: Switches, order: int) -> None:
    """Raise if the function called `name` may have a switch that cannot be followed: a step
    for a first derivative, or a kink for a higher one.
    """
    if switches.hides_steps if order == 1 else switches.hides_kinks:
        kind = "step" if order == 1 else "kink"
        raise ValueError(_HIDDEN.format(name, kind, switches.hiding_place))


def _test(
    subject: Subject, num_random: int, order: int, inputs: _Inputs, is_varied: _Inputs
) -> Iterator[Refusal]:
    """Select the switches that a derivative of this `order` moves but does not follow, and
    refuse it if the function is irregular at one of them.
    """
    (arrays, run), (arrays_vary, varies) = inputs, is_varied
    points, random = jnp.column_stack(run.probes.both()), range(2, 2 + num_random)
    flags = [any(jax.tree.leaves(varies.times)), varies.states, *arrays_vary]
    switches = Switches.of(subject.function, points[0], arrays, moving=[0, 1, *random])
    if varies.states:
        refuse_hidden(subject.name, switches, order)
    chosen = switches.depend_on(np.flatnonzero(flags).tolist())
    chosen &= switches.are_steps() | (order > 1) & switches.depend_on([1, *random])
    if order == 1 and subject.is_followed is not None:
        chosen &= ~subject.is_followed(switches)
    # A random number cannot be moved onto its threshold, to see what happens there.
    if any(chosen & switches.depend_on(random)):
        raise ValueError(_AT_RANDOM.format(subject.name))
    if chosen.any():
        # A step that ends at a breakpoint carries the derivative by the breakpoint alone,
        # so a fixed breakpoint does not excuse a function whose arrays vary.
        is_carried = varies.breakpoints or not any(arrays_vary)
        listed = run.breakpoints if is_carried else run.breakpoints[:0]
        is_irregular = _finds_irregularity(
            order, switches, arrays, points, chosen, run._replace(breakpoints=listed)
        )
        yield Refusal(is_irregular, (_JUMPS if order == 1 else _BENDS).format(subject.name))


def _finds_irregularity(
    order: int,
    switches: Switches,
    arrays: list[Array],
    points: Float[Array, "probes point"],
    chosen: Bool[np.ndarray, " switches"],
    run: FinishedRun,
) -> Flag:
    """Return whether a `chosen` switch makes a jump or, above order 1, a kink.

    Each probe is moved onto the switch's threshold by Newton's method, and the two sides
    are compared. A switch that ignores the state is sought in time instead. It counts only
    for a jump that lies inside the run and not at a breakpoint.
    """
    gaps = finite(jax.vmap(lambda point: switches.gaps(point, arrays))(points))
    sizes, scale = jnp.mean(jnp.abs(gaps), axis=0), scale_of(points)
    in_time, is_time = jnp.asarray(~switches.depend_on([1])), np.arange(len(scale)) == 0
    goes_far = ~run.are_typical | (order == 1)
    # A callback may refuse a state that no path takes.
    goes_far &= not has_callbacks(switches.closed.jaxpr.eqns)
    is_sought = goes_far | (jnp.any(gaps > 0, axis=0) & jnp.any(gaps < 0, axis=0))
    first, last = points[0, 0], points[-1, 0]

    def is_irregular(point: Point, index: Array) -> Flag:
        search_scale = jnp.where((is_time == in_time[index]) & is_sought[index], scale, 0)
        margin = margins(switches, arrays, point, sizes)[index]
        crossing = cross(switches, arrays, point, index, search_scale, margin, 0 * sizes)
        t = crossing.point[0]
        is_listed = jnp.any(jnp.abs(run.breakpoints - t) <= MARGIN * (last - first))
        counts = ~in_time[index] | ((first < t) & (t < last) & ~is_listed)
        return counts & (
            crossing.is_jump | (_has_kink(crossing) & ~in_time[index] & (order > 1))
        )

    indexes, _ = followed(chosen, jnp.arange(len(points), dtype=jnp.int32))
    return jnp.any(lax.map(lambda index: jax.vmap(is_irregular)(points, index), indexes))


def _has_kink(crossing: Crossing) -> Flag:
    """Return whether the slope of any output changes markedly across the threshold."""

    def exceeds(bend: Array, slopes: Array) -> Flag:
        return jnp.any(jnp.abs(bend) > _LEAST_BEND * jnp.abs(slopes).sum(axis=0))

    flags = jax.tree.map(exceeds, crossing.bends, crossing.slopes)
    return jnp.any(jnp.stack(jax.tree.leaves(flags)))
