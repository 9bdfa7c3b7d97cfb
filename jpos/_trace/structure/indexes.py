"""The few numbers through which a measure depends on the state.

Calls on a basket at nine strikes all depend on the basket's value alone, so that is their
one *index*, as in a single-index model. Unlike the calls, it has no kink and is never
flat.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jpos._base.state import Layout
from jpos._trace.interpreter import between, can_trace, value_of, variables
from jpos._trace.trace import Traced, trace

from .degrees import is_smooth

# Each index costs about one plain step.
MAX_INDEXES = 3


def indexes_of(measure: Traced, layout: Layout) -> list[Traced]:
    """Real scalar functions that determine the measure; none if that takes too many."""
    cut = _narrowest_cut(measure.closed.jaxpr)
    if sum(map(_width, cut)) > MAX_INDEXES:
        return []

    def entry(var: Any, place: int, t: Array, x: Array) -> Array:
        value = value_of(var, measure.closed)(t, x)
        return Layout.of(value, layout.dtype).flatten(value)[place]

    indexes = [
        trace(functools.partial(entry, var, place), *layout.example())
        for var in cut
        for place in range(_width(var))
    ]
    return [f for f in indexes if can_trace(jax.grad(f.function, 1), *layout.example())]


def _narrowest_cut(jaxpr: Any) -> list[Any]:
    """Variables that every path from the state to the outputs passes through.

    Of two cuts that are equally wide, the earlier is the simpler function. One that lies
    beyond a kink is taken only if the one before the kink is too wide.
    """
    state = jaxpr.invars[1]
    cuts, kinked, first = {state: [state]}, set(), {}
    # The same expression written twice, such as `x[0]`, must count once.
    names: dict[Any, Any] = {}

    def joined(atoms: Any) -> list[Any]:
        reached = [atom for atom in atoms if variables([atom]) and atom in cuts]
        return list(dict.fromkeys(var for atom in reached for var in cuts[atom]))

    for eqn in between(jaxpr, 1) or []:
        inputs = [names.get(a, a) if variables([a]) else repr(a.val) for a in eqn.invars]
        twin = first.setdefault((eqn.primitive, repr(eqn.params), *inputs), eqn)
        names |= zip(eqn.outvars, twin.outvars, strict=True)
        if not is_smooth(eqn) or kinked & variables(eqn.invars):
            kinked.update(eqn.outvars)
        earlier = joined(eqn.invars)
        width = sum(map(_width, earlier))
        for var in eqn.outvars:
            is_better = _width(var) < width and (var not in kinked or width > MAX_INDEXES)
            cuts[var] = [names[var]] if is_better else earlier
    return joined(jaxpr.outvars)


def _width(var: Any) -> Any:
    """The number of real entries. Whole numbers have no gradient, so cannot be indexes."""
    if not jnp.issubdtype(var.aval.dtype, jnp.inexact):
        return float("inf")
    return var.aval.size * (1 + jnp.issubdtype(var.aval.dtype, jnp.complexfloating))
