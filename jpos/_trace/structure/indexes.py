"""The few scalars through which a measure depends on the state.

Calls on a basket at nine strikes all depend on the basket's value alone, so that is their
one *index*, as in a single-index model. Unlike the calls, the index has no kink and is
never flat. Indexes are found as a narrow cut between the state and the outputs in the graph
of the measure's jaxpr.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jpos._base.state import Layout
from jpos._trace.interpreter import can_trace, propagate, value_of, variables
from jpos._trace.trace import Traced, trace

from .degrees import is_smooth

# The most indexes that are used. Each costs about as much as one plain step.
MAX_INDEXES = 3


class _Origin(NamedTuple):
    """How a value in a jaxpr depends on the state.

    Attributes:
        var: The first variable that holds this value, or `None` for a constant.
        cut: The fewest variables that every path from the state to the value passes.
        is_kinked: Whether one of those paths passes a kink or a step.
    """

    var: Any = None
    cut: Sequence[Any] = ()
    is_kinked: bool = False


def indexes_of(measure: Traced, layout: Layout) -> list[Traced]:
    """Return real scalar functions of `(t, x)` that together determine the measure.

    The list is empty if that takes more than `MAX_INDEXES`. An index that JAX cannot
    differentiate is left out.
    """
    cut = _narrowest_cut(measure.closed.jaxpr)
    if sum(map(_width, cut)) > MAX_INDEXES:
        return []

    def entry(var: Any, position: int, t: Array, x: Array) -> Array:
        value = value_of(var, measure.closed)(t, x)
        return Layout.of(value, layout.dtype).flatten(value)[position]

    indexes = [
        trace(functools.partial(entry, var, position), *layout.example())
        for var in cut
        for position in range(_width(var))
    ]
    return [f for f in indexes if can_trace(jax.grad(f.function, 1), *layout.example())]


def _narrowest_cut(jaxpr: Any) -> list[Any]:
    """Return variables that every path from the state to the outputs passes through.

    Of two cuts that are equally wide, the earlier is taken, since it is the simpler
    function. A cut beyond a kink is taken only if the cut before the kink is too wide.
    """
    # The same expression written twice, such as `x[0]`, must count once.
    first_of: dict[Any, Any] = {}

    def rule(eqn: Any, inputs: list[_Origin]) -> list[_Origin]:
        if not (input_cut := _joined(inputs)):
            return [_Origin(var) for var in eqn.outvars]
        pairs = zip(eqn.invars, inputs, strict=True)
        names = (
            origin.var or (a if variables([a]) else repr(a.val)) for a, origin in pairs
        )
        first = first_of.setdefault((eqn.primitive, repr(eqn.params), *names), eqn)
        is_kinked = not is_smooth(eqn) or any(origin.is_kinked for origin in inputs)
        width = sum(map(_width, input_cut))
        may_cut = not is_kinked or width > MAX_INDEXES
        return [
            _Origin(var, [var] if may_cut and _width(var) < width else input_cut, is_kinked)
            for var in first.outvars
        ]

    time, state = jaxpr.invars
    arguments = [_Origin(time), _Origin(state, [state])]
    return _joined(propagate(jaxpr, arguments, _Origin(), rule))


def _joined(origins: Sequence[_Origin]) -> list[Any]:
    """Return the union of the cuts of `origins`, in order."""
    return list(dict.fromkeys(var for origin in origins for var in origin.cut))


def _width(var: Any) -> Any:
    """Return the number of real entries of a variable.

    Integers and booleans have no gradient and cannot be indexes, so their width is
    infinite.
    """
    if not jnp.issubdtype(var.aval.dtype, jnp.inexact):
        return float("inf")
    return var.aval.size * (1 + jnp.issubdtype(var.aval.dtype, jnp.complexfloating))
