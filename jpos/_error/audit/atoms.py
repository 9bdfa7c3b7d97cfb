"""Refusal of a derivative that would miss a change in the mass of an atom.

An *atom* is a set of paths with positive probability that a kink of the equation, such as
`maximum(x, 0)`, keeps at exactly one value. If a step or an equality test of the measure
lies at that value, the mean depends on the atom's mass, which autodiff does not see.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jpos._base.closures import expose_closure
from jpos._base.state import State, Time
from jpos._trace.autodiff import Refusal, with_derivative_test
from jpos._trace.switches.flattening import has_kinks, has_steps
from jpos._trace.switches.switches import Explicit, Mask, Point, Switches

from .probes import Probes

Function = Callable[[Time, State], PyTree]
_Inputs = tuple[Probes, list[Array], Array]

_EQUALITY = (
    "`measure` tests for equality, and the equation may put paths right on that value, as "
    "`maximum` does. A derivative would miss any change in their share. Write the test "
    "with `<=` or `>`."
)
_UNMOVED = (
    "Paths start right on a step of `measure`, and a kink in `drift` or `diffusion` may be "
    "what keeps them there. A derivative would miss any change in their share. Test a "
    "running maximum instead, or take a difference of two solves."
)


def with_atoms_tested(
    values: PyTree,
    measure: Function,
    maps: Sequence[Function],
    is_kinkless: bool,
    probes: Probes,
    states: Array,
    throw: bool,
) -> PyTree:
    """Return `values`, with first derivatives that are refused if they would miss an atom.

    Only a derivative that varies the `states` is tested. `maps` are the functions by which
    jumps, and updates that are not smooth, change the state. `is_kinkless` says whether the
    drift and the diffusion are free of kinks. A derivative does follow the atoms that maps
    leave on a step, so with any `maps` only equality tests are refused.
    """
    example = probes.times[0], probes.last[0]
    eqns = [eqn for function in maps for eqn in jax.make_jaxpr(function)(*example).eqns]
    makes_atoms = has_kinks(eqns) or has_steps(eqns) if maps else not is_kinkless
    if not makes_atoms:
        return values
    explicit, arrays = expose_closure(lambda at: measure(*at), example)
    test = functools.partial(_test, explicit, not maps)
    return with_derivative_test(test, throw, values, (probes, arrays, states))


def _test(
    measure: Explicit, on_steps: bool, order: int, inputs: _Inputs, is_varied: Any
) -> Iterator[Refusal]:
    """Raise for an equality test in `measure`. If `on_steps`, also refuse the derivative
    where a probe lies on the same step at both ends of the run.
    """
    if order > 1 or not is_varied[2]:
        return
    probes, arrays, _ = inputs
    points = jnp.column_stack(probes.both())
    switches = Switches.of(measure, points[0], arrays, moving=[1])
    if switches.tests_equality:
        raise ValueError(_EQUALITY)
    if on_steps and switches.are_steps().any():
        first, last = jnp.split(
            jax.vmap(functools.partial(_lies_on_steps, switches, arrays))(points), 2
        )
        yield Refusal(jnp.any(first & last), _UNMOVED)


def _lies_on_steps(switches: Switches, arrays: list[Array], point: Point) -> Mask:
    """Return which steps the point lies exactly on, and would leave if it moved."""
    move = np.random.RandomState(0).uniform(0.5, 1.5, len(point)).astype(point.dtype)
    gaps, rates = jax.jvp(lambda point: switches.gaps(point, arrays), (point,), (move,))
    return (gaps == 0) & (rates != 0) & switches.are_steps()
