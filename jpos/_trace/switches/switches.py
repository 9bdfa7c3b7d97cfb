"""The switches of a function: the steps and kinks that autodiff does not see.

A *switch* is one entry of a comparison, a `maximum` or the like. It flips where its *gap*
passes through zero: the gap of `a > b` is `a - b`. The switches of a function are numbered
in the order of its jaxpr, and arrays of type `Gaps` and `Mask` have an entry for each.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jpos._base.closures import expose_closure
from jpos._trace.autodiff import derivatives_only
from jpos._trace.interpreter import (
    bind,
    can_trace,
    downstream,
    interpret,
    leading_to,
    variables,
)
from jpos._trace.primitives import Property, has

from .branches import branches_of, is_on_reals, is_switch
from .flattening import flattened, has_kinks, has_steps, unknown_in

# The time and then the state, in one vector.
Point = Float[Array, " point"]
Gaps = Float[Array, " switches"]
Mask = Bool[Array, " switches"]
# A function of `(t, x)` that takes the arrays of its closure as a second argument.
Explicit = Callable[[Any, list[Array]], PyTree]

_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


class Evaluated(NamedTuple):
    """A function and its switches, evaluated at one point.

    Attributes:
        values: The function's result.
        gaps: The gap of each switch.
        results: The output of each switch, as a float.
        above: One where a switch gave its branch for a positive gap, zero where it gave the
            other, and a half where it gave both or neither, as for `sign(0)`.
    """

    values: PyTree
    gaps: Gaps
    results: Gaps
    above: Gaps


class Holds(NamedTuple):
    """Switches that are held on one branch, whatever their actual gaps.

    Attributes:
        held: Which switches are held.
        gaps: For a switch other than a comparison, a gap whose sign chooses the branch.
        results: The outputs that are kept by comparisons, and by kinks that feed one.
    """

    held: Mask
    gaps: Gaps
    results: Gaps


@dataclass(frozen=True)
class Switches:
    """The switches of a function of the time, the state and some arrays.

    Attributes:
        closed: The flattened jaxpr, whose arguments are `t`, `x` and the arrays.
        structure: The pytree structure of the function's result.
        eqns: The equations that are switches, depend on a moving argument, and reach the
            result.
        hidden: The other equations between those arguments and the result, apart from
            custom derivatives. Any switches inside them cannot be told apart or followed.
    """

    closed: Any
    structure: Any
    eqns: Sequence[Any]
    hidden: Sequence[Any]

    @classmethod
    def of(
        cls, function: Explicit, point: Point, arrays: list[Array], moving: Sequence[int]
    ) -> Self:
        """Find the switches of `function` that depend on the `moving` arguments.

        `moving` holds positions: 0 is the time, 1 the state, and the `arrays` follow. If
        JAX cannot differentiate the gaps and the values, all switches count as hidden.
        """
        example = point[0], point[1:], *arrays

        def spread(t: Array, x: Array, *arrays: Array) -> PyTree:
            return function((t, x), list(arrays))

        closed = flattened(spread, *example)
        structure = jax.tree.structure(jax.eval_shape(spread, *example))
        eqns = _differentiated(closed.jaxpr, {closed.jaxpr.invars[i] for i in moving})
        visible = [eqn for eqn in eqns if is_switch(eqn)]
        hidden = [e for e in eqns if not is_switch(e) and e.primitive.name not in _CUSTOM]
        switches = cls(closed, structure, visible, hidden)
        if not visible or switches._has_derivatives(point, arrays):
            return switches
        return cls(closed, structure, [], eqns)

    @property
    def hides_steps(self) -> bool:
        """Whether the function may have a step that cannot be followed."""
        # A sort that carries other values along makes those jump.
        sorts = (eqn for eqn in self.hidden if eqn.primitive.name in ("sort", "top_k"))
        used = variables([a for eqn in self.closed.jaxpr.eqns for a in eqn.invars])
        used |= variables(self.closed.jaxpr.outvars)
        return has_steps(self.hidden) or any(used & set(eqn.outvars[1:]) for eqn in sorts)

    @property
    def hiding_place(self) -> str:
        """A phrase for error messages that says where a hidden switch may lie."""
        unknown = unknown_in(self.hidden)
        usual = "a `while_loop`, a `scan` of over 32 steps, a sort or a bitcast"
        return f"the primitive `{unknown[0]}`" if unknown else usual

    @property
    def hides_kinks(self) -> bool:
        """Whether the function has a kink that cannot be followed."""
        return has_kinks(self.hidden)

    @property
    def tests_equality(self) -> bool:
        """Whether the function compares real numbers with `==` or `!=`."""
        return any(_is_equality(eqn) and is_on_reals(eqn) for eqn in self.hidden)

    def are_steps(self) -> Bool[np.ndarray, " switches"]:
        """Return which switches may make the function jump, and not only bend."""
        return self._by_entry(list(map(_is_step, self.eqns))) | self.are_compared_kinks()

    def are_comparisons(self) -> Bool[np.ndarray, " switches"]:
        return self._by_entry([eqn.outvars[0].aval.dtype == bool for eqn in self.eqns])

    def are_stairs(self) -> Bool[np.ndarray, " switches"]:
        """Return which switches flip again whenever their gap has changed by one."""
        return self._by_entry([has(eqn, Property.stairs) for eqn in self.eqns])

    def are_piecewise(self) -> Bool[np.ndarray, " switches"]:
        """Return which switches have a gap that depends on the result of a comparison."""
        results = {e.outvars[0] for e in self.eqns if e.outvars[0].aval.dtype == bool}
        reached = downstream(results, self.closed.jaxpr.eqns)
        return self._by_entry([bool(reached & variables(e.invars)) for e in self.eqns])

    def are_compared_kinks(self) -> Bool[np.ndarray, " switches"]:
        """Return which kinks feed a comparison, as in `maximum(x, 0) > 0`.

        Such kinks count as steps.
        """
        flags = [not _is_step(e) and e.outvars[0] in self._compared for e in self.eqns]
        return self._by_entry(flags)

    def depend_on(self, places: Sequence[int]) -> Bool[np.ndarray, " switches"]:
        """Return which switches depend on an argument at one of the positions `places`."""
        jaxpr = self.closed.jaxpr
        reached = downstream({jaxpr.invars[i] for i in places}, jaxpr.eqns)
        return self._by_entry([eqn.outvars[0] in reached for eqn in self.eqns])

    def evaluate(
        self,
        point: Point,
        arrays: list[Array],
        holds: Holds | None = None,
        offsets: Gaps | None = None,
    ) -> Evaluated:
        """Evaluate the function and its switches at `point`.

        With `offsets`, each switch takes the branch for its gap plus its offset. Otherwise,
        any `holds` keep some switches on given branches.
        """
        return self._traced_once(point, arrays, holds, offsets)

    @functools.cached_property
    def _traced_once(self) -> Callable[..., Evaluated]:
        """`_evaluate` under `jit`, so that repeated calls share one trace."""
        return jax.jit(lambda *args: self._evaluate(*args))

    def _evaluate(
        self, point: Point, arrays: list[Array], holds: Holds | None, offsets: Gaps | None
    ) -> Evaluated:
        switch_vars, rows = {eqn.outvars[0] for eqn in self.eqns}, []

        def rule(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
            results = bind(eqn, inputs)
            if not switch_vars.intersection(eqn.outvars):
                return results
            gap, above, below = branches_of(eqn, inputs)
            start = sum(len(gaps) for gaps, *_ in rows)
            share = (1 + 1.0 * (results[0] == above) - (results[0] == below)) / 2
            rows.append([a.ravel().astype(point.dtype) for a in (gap, results[0], share)])
            if offsets is not None:
                offset = offsets[start : start + gap.size].reshape(gap.shape)
                displaced = jnp.where(gap + offset > 0, above, below)
                return [jnp.where(offset == 0, results[0], displaced)]
            if holds is None:
                return results
            held, held_gap, held_result = (
                a[start : start + gap.size].reshape(gap.shape) for a in holds
            )
            is_comparison = results[0].dtype == bool
            branch = (
                held_result != 0 if is_comparison else jnp.where(held_gap > 0, above, below)
            )
            # A later comparison would see that the held branch has gone a little beyond its
            # kink. So the value is held too, and only the derivatives are the branch's.
            if eqn.outvars[0] in self._compared and not _is_step(eqn):
                branch = held_result.astype(branch.dtype) + derivatives_only(branch)
            return [jnp.where(held, branch, results[0])]

        args = [point[0], point[1:], *arrays]
        outputs = map(jnp.asarray, interpret(self.closed, args, rule=rule))
        values = self.structure.unflatten(outputs)
        return Evaluated(values, *map(jnp.concatenate, zip(*rows, strict=True)))

    def values_if_equal(self, point: Point, arrays: list[Array]) -> list[PyTree]:
        """Evaluate the function as if its `==` and `!=` had compared equal values.

        There is one result for each such test on its own, and one for all of them together.
        """
        tests = [eqn.outvars[0] for eqn in self.hidden if _is_equality(eqn)]

        def values(forced: set[Any]) -> PyTree:
            def rule(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
                results = bind(eqn, inputs)
                if not forced.intersection(eqn.outvars):
                    return results
                return [jnp.full_like(results[0], eqn.primitive.name == "eq")]

            outputs = interpret(self.closed, [point[0], point[1:], *arrays], rule=rule)
            return self.structure.unflatten(map(jnp.asarray, outputs))

        singles = [{test} for test in tests] if len(tests) > 1 else []
        return list(map(values, [*singles, set(tests)])) if tests else []

    def gaps(self, point: Point, arrays: list[Array]) -> Gaps:
        return self.evaluate(point, arrays).gaps

    @functools.cached_property
    def _compared(self) -> set[Any]:
        """The variables that lead to a step or to a test of equality."""
        eqns = self.closed.jaxpr.eqns
        inputs = [a for e in eqns if _is_step(e) or _is_equality(e) for a in e.invars]
        return {var for eqn in leading_to(variables(inputs), eqns) for var in eqn.outvars}

    def _by_entry(self, flags: Sequence[bool]) -> Bool[np.ndarray, " switches"]:
        """Expand a flag for each equation to a flag for each of its entries."""
        sizes = [eqn.outvars[0].aval.size for eqn in self.eqns]
        return np.repeat(np.array(flags, bool), np.array(sizes, int))

    def _has_derivatives(self, point: Point, arrays: list[Array]) -> bool:
        """Return whether JAX can differentiate the gaps and the function."""

        def both(point: Point, arrays: list[Array]) -> Any:
            slope = jax.grad(lambda point: self.gaps(point, arrays)[0])(point)
            return jax.jvp(lambda point: self.evaluate(point, arrays), (point,), (slope,))

        return can_trace(both, point, arrays)


def as_points(t: Array, states: Float[Array, "dim paths"]) -> Float[Array, "point paths"]:
    """Return each path's `Point`: the time `t` stacked above the state."""
    return jnp.concatenate([jnp.broadcast_to(t, states[:1].shape), states])


def switches_of(
    function: Callable[[Any, Any], PyTree], t: Any, x: Any
) -> tuple[Switches, list[Array]]:
    """Return the switches of `function(t, x)` that depend on the state.

    The second result holds the arrays that the function closes over. `t` and `x` may be
    only shapes.
    """
    explicit, arrays = expose_closure(lambda at: function(*at), (t, x))
    return Switches.of(explicit, jnp.zeros(1 + x.size, x.dtype), arrays, moving=[1]), arrays


def _is_step(eqn: Any) -> bool:
    return has(eqn, Property.step) and is_switch(eqn)


def _is_equality(eqn: Any) -> bool:
    """Return whether an equation is `==` or `!=`, other than the NaN test `x != x`."""
    return eqn.primitive.name in ("eq", "ne") and eqn.invars[0] is not eqn.invars[1]


def _differentiated(jaxpr: Any, sources: set[Any]) -> list[Any]:
    """Return the equations that a derivative passes from `sources` to the outputs.

    Equations behind `stop_gradient` are left out, and so are steps with a surrogate
    derivative.
    """
    eqns = [eqn for eqn in jaxpr.eqns if eqn.primitive.name != "stop_gradient"]
    reached, replaced = downstream(sources, eqns), _with_surrogates(jaxpr.eqns)
    return [
        eqn
        for eqn in leading_to(variables(jaxpr.outvars), eqns)
        if reached.intersection(eqn.outvars)
        and not (_is_step(eqn) and eqn.outvars[0] in replaced)
    ]


def _with_surrogates(eqns: Sequence[Any]) -> set[Any]:
    """Return the variables that compute `hard` in `hard + soft - stop_gradient(soft)`.

    The terms may come in any order. With this idiom the user has given a step the
    derivative of `soft`, which is kept.
    """
    terms: dict[Any, set[Any]] = {}
    for eqn in eqns:
        if eqn.primitive.name in ("add", "sub"):
            parts = (terms.get(var, {var}) for var in variables(eqn.invars))
            terms[eqn.outvars[0]] = set().union(*parts)
    stops = [eqn for eqn in eqns if eqn.primitive.name == "stop_gradient"]
    hard = set()
    for eqn, summands in itertools.product(stops, terms.values()):
        soft = {*eqn.outvars}.union(
            *(terms.get(var, {var}) for var in variables(eqn.invars))
        )
        hard |= summands - soft if soft <= summands else set()
    return {var for eqn in leading_to(hard, eqns) for var in eqn.outvars}
