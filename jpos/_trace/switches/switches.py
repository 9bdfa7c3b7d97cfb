"""Where a function has steps and kinks, which autodiff does not see.

A *switch* is one entry of a comparison, a `maximum` or the like. It flips where its *gap*
passes through zero.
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

# The time, and then the state.
Point = Float[Array, " point"]
Gaps = Float[Array, " switches"]
Mask = Bool[Array, " switches"]
# A function of `(t, x)` and of the arrays that it closed over.
Explicit = Callable[[Any, list[Array]], PyTree]

_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


class Evaluated(NamedTuple):
    """A function's `values`, and the `gaps` and the `results` of its switches. A result
    is the branch `above` the gap by this share, which is a half for `sign(0)`."""

    values: PyTree
    gaps: Gaps
    results: Gaps
    above: Gaps


class Holds(NamedTuple):
    """The switches that are `held`, and the gaps and results that they are held at. A
    comparison takes its result, and any other switch the branch for its gap."""

    held: Mask
    gaps: Gaps
    results: Gaps


@dataclass(frozen=True)
class Switches:
    """The flat trace `closed` of a function, whose arguments are `t`, `x` and its arrays.

    Attributes:
        eqns: Those that are switches, depend on a chosen argument, and reach the result.
        hidden: Those that have switches which cannot be told apart or followed.
    """

    closed: Any
    structure: Any
    eqns: Sequence[Any]
    hidden: Sequence[Any]

    @classmethod
    def of(
        cls, function: Explicit, point: Point, arrays: list[Array], moving: Sequence[int]
    ) -> Self:
        """Those that depend on the arguments at the places `moving`."""
        example = point[0], point[1:], *arrays

        def spread(t: Array, x: Array, *arrays: Array) -> PyTree:
            return function((t, x), list(arrays))

        closed = flattened(spread, *example)
        structure = jax.tree.structure(jax.eval_shape(spread, *example))
        eqns = _differentiated(closed.jaxpr, {closed.jaxpr.invars[i] for i in moving})
        own = [eqn for eqn in eqns if is_switch(eqn)]
        hidden = [e for e in eqns if not is_switch(e) and e.primitive.name not in _CUSTOM]
        found = cls(closed, structure, own, hidden)
        if not own or found._has_derivatives(point, arrays):
            return found
        return cls(closed, structure, [], eqns)

    @property
    def hides_steps(self) -> bool:
        # A sort that carries other values along makes those jump.
        sorts = (eqn for eqn in self.hidden if eqn.primitive.name in ("sort", "top_k"))
        used = variables([a for eqn in self.closed.jaxpr.eqns for a in eqn.invars])
        used |= variables(self.closed.jaxpr.outvars)
        return has_steps(self.hidden) or any(used & set(eqn.outvars[1:]) for eqn in sorts)

    @property
    def hiding_place(self) -> str:
        """Where a switch may lie that cannot be followed, in words."""
        unknown = unknown_in(self.hidden)
        usual = "a `while_loop`, a `scan` of over 32 steps, a sort or a bitcast"
        return f"the primitive `{unknown[0]}`" if unknown else usual

    @property
    def hides_kinks(self) -> bool:
        return has_kinks(self.hidden)

    @property
    def tests_equality(self) -> bool:
        return any(_is_equality(eqn) and is_on_reals(eqn) for eqn in self.hidden)

    def are_steps(self) -> Bool[np.ndarray, " switches"]:
        return self._by_entry(list(map(_is_step, self.eqns))) | self.are_compared_kinks()

    def are_comparisons(self) -> Bool[np.ndarray, " switches"]:
        return self._by_entry([eqn.outvars[0].aval.dtype == bool for eqn in self.eqns])

    def are_stairs(self) -> Bool[np.ndarray, " switches"]:
        """These flip again whenever their gap has changed by one."""
        return self._by_entry([has(eqn, Property.stairs) for eqn in self.eqns])

    def are_piecewise(self) -> Bool[np.ndarray, " switches"]:
        """These have a gap that depends on the outcome of a comparison."""
        results = {e.outvars[0] for e in self.eqns if e.outvars[0].aval.dtype == bool}
        reached = downstream(results, self.closed.jaxpr.eqns)
        return self._by_entry([bool(reached & variables(e.invars)) for e in self.eqns])

    def are_compared_kinks(self) -> Bool[np.ndarray, " switches"]:
        """These count as steps, since a comparison follows, as in `maximum(x, 0) > 0`."""
        flags = [not _is_step(e) and e.outvars[0] in self._compared for e in self.eqns]
        return self._by_entry(flags)

    def depend_on(self, places: Sequence[int]) -> Bool[np.ndarray, " switches"]:
        """Which have a gap that depends on an argument at one of these places."""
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
        """With some switches held, or else with `offsets` added to their gaps."""
        return self._traced_once(point, arrays, holds, offsets)

    @functools.cached_property
    def _traced_once(self) -> Callable[..., Evaluated]:
        return jax.jit(lambda *given: self._evaluate(*given))

    def _evaluate(
        self, point: Point, arrays: list[Array], holds: Holds | None, offsets: Gaps | None
    ) -> Evaluated:
        own, rows = {eqn.outvars[0] for eqn in self.eqns}, []

        def rule(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
            results = bind(eqn, inputs)
            if not own.intersection(eqn.outvars):
                return results
            gap, above, below = branches_of(eqn, inputs)
            first = sum(len(gaps) for gaps, *_ in rows)
            share = (1 + 1.0 * (results[0] == above) - (results[0] == below)) / 2
            rows.append([a.ravel().astype(point.dtype) for a in (gap, results[0], share)])
            if offsets is not None:
                offset = offsets[first : first + gap.size].reshape(gap.shape)
                displaced = jnp.where(gap + offset > 0, above, below)
                return [jnp.where(offset == 0, results[0], displaced)]
            if holds is None:
                return results
            held, side, old = (
                a[first : first + gap.size].reshape(gap.shape) for a in holds
            )
            is_comparison = results[0].dtype == bool
            branch = old != 0 if is_comparison else jnp.where(side > 0, above, below)
            # A comparison would see that the branch has gone a little beyond its kink.
            if eqn.outvars[0] in self._compared and not _is_step(eqn):
                branch = old.astype(branch.dtype) + derivatives_only(branch)
            return [jnp.where(held, branch, results[0])]

        args = [point[0], point[1:], *arrays]
        outputs = map(jnp.asarray, interpret(self.closed, args, rule=rule))
        values = self.structure.unflatten(outputs)
        return Evaluated(values, *map(jnp.concatenate, zip(*rows, strict=True)))

    def gaps(self, point: Point, arrays: list[Array]) -> Gaps:
        return self.evaluate(point, arrays).gaps

    @functools.cached_property
    def _compared(self) -> set[Any]:
        """The variables that lead to a comparison."""
        eqns = self.closed.jaxpr.eqns
        inputs = [a for e in eqns if _is_step(e) or _is_equality(e) for a in e.invars]
        return {var for eqn in leading_to(variables(inputs), eqns) for var in eqn.outvars}

    def _by_entry(self, flags: Sequence[bool]) -> Bool[np.ndarray, " switches"]:
        sizes = [eqn.outvars[0].aval.size for eqn in self.eqns]
        return np.repeat(np.array(flags, bool), np.array(sizes, int))

    def _has_derivatives(self, point: Point, arrays: list[Array]) -> bool:
        def both(point: Point, arrays: list[Array]) -> Any:
            slope = jax.grad(lambda point: self.gaps(point, arrays)[0])(point)
            return jax.jvp(lambda point: self.evaluate(point, arrays), (point,), (slope,))

        return can_trace(both, point, arrays)


def as_points(t: Array, states: Float[Array, "dim paths"]) -> Float[Array, "point paths"]:
    return jnp.concatenate([jnp.broadcast_to(t, states[:1].shape), states])


def switches_of(
    function: Callable[[Any, Any], PyTree], t: Any, x: Any
) -> tuple[Switches, list[Array]]:
    """The switches of `function(t, x)` that the state moves, and the arrays that it reads.
    `t` and `x` may be only shapes."""
    explicit, arrays = expose_closure(lambda at: function(*at), (t, x))
    return Switches.of(explicit, jnp.zeros(1 + x.size, x.dtype), arrays, moving=[1]), arrays


def _is_step(eqn: Any) -> bool:
    return has(eqn, Property.step) and is_switch(eqn)


def _is_equality(eqn: Any) -> bool:
    """One other than a test for NaN."""
    return eqn.primitive.name in ("eq", "ne") and eqn.invars[0] is not eqn.invars[1]


def _differentiated(jaxpr: Any, sources: set[Any]) -> list[Any]:
    """The equations between `sources` and the result, but not behind `stop_gradient`."""
    eqns = [eqn for eqn in jaxpr.eqns if eqn.primitive.name != "stop_gradient"]
    reached, replaced = downstream(sources, eqns), _with_surrogates(jaxpr.eqns)
    return [
        eqn
        for eqn in leading_to(variables(jaxpr.outvars), eqns)
        if reached.intersection(eqn.outvars)
        and not (_is_step(eqn) and eqn.outvars[0] in replaced)
    ]


def _with_surrogates(eqns: Sequence[Any]) -> set[Any]:
    """What `hard` is made of in `hard + soft - stop_gradient(soft)`, in any order. The user
    has given such a step its derivative."""
    terms: dict[Any, set[Any]] = {}
    for eqn in eqns:
        if eqn.primitive.name in ("add", "sub"):
            parts = (terms.get(var, {var}) for var in variables(eqn.invars))
            terms[eqn.outvars[0]] = set().union(*parts)
    stops = [eqn for eqn in eqns if eqn.primitive.name == "stop_gradient"]
    hard = set()
    for eqn, own in itertools.product(stops, terms.values()):
        soft = {*eqn.outvars}.union(
            *(terms.get(var, {var}) for var in variables(eqn.invars))
        )
        hard |= own - soft if soft <= own else set()
    return {var for eqn in leading_to(hard, eqns) for var in eqn.outvars}
