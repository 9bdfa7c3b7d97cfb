"""What the operations in a traced function say about its shape.

This can show that a function has no kink, but not that it is gentle: `tanh(1000 * x)`
passes. Whatever relies on gentleness has to check it on the ensemble as well.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp

# Operations whose derivatives autodiff gets right everywhere. It misses the delta
# function in the second derivative of `abs` or `max`, so whatever is not listed here
# counts as having a kink.
_SMOOTH = frozenset((
    "add", "add_any", "atan", "broadcast_in_dim", "complex", "concatenate", "conj",
    "convert_element_type", "copy", "cos", "cosh", "cumsum", "div", "dot_general",
    "dynamic_slice", "erf", "erfc", "exp", "exp2", "expm1", "gather", "imag",
    "integer_pow", "log", "log1p", "logistic", "mul", "neg", "pad", "real",
    "reduce_prod", "reduce_sum", "reshape", "rev", "scatter", "scatter-add", "sin",
    "sinh", "slice", "split", "square", "squeeze", "stack", "sub", "tanh", "tile",
    "transpose", "unstack",
))  # fmt: skip
# The calls that `tracing` puts in place of roots, which are smooth except at zero.
_ROOTS = frozenset(("safe_sqrt", "safe_power"))
# Operations that can make a function jump.
_SWITCHES = frozenset((
    "argmax", "argmin", "atan2", "ceil", "floor", "ge", "gt", "le", "lt", "le_to", "lt_to",
    "pure_callback", "rem", "round", "sign",
))  # fmt: skip


class Structure(NamedTuple):
    """What is known of a function `f(t, x)`.

    Attributes:
        smooth: Whether it is smooth in `x` everywhere.
        total: Whether it is also free of logarithms and quotients, so defined everywhere.
        kinkless: Whether it is smooth in `t` and `x` wherever no root is zero.
        may_jump: Whether `x` reaches a comparison, a rounding or the like.
    """

    uses_time: bool
    uses_state: bool
    smooth: bool
    total: bool
    kinkless: bool
    may_jump: bool

    @classmethod
    def of(cls, jaxpr: Any) -> "Structure":
        on_time, on_state = (_between(jaxpr, i) for i in range(2))
        state, both = on_state or [], (on_state or []) + (on_time or [])
        return cls(
            uses_time=on_time is not None,
            uses_state=on_state is not None,
            smooth=all(map(_is_smooth, state)),
            total=all(_is_smooth(eqn) and not _has_poles(eqn) for eqn in state),
            kinkless=all(_is_smooth(eqn) or _is_root(eqn) for eqn in both),
            may_jump=any(map(_is_switch, _nested(e for e in state if not _is_root(e)))),
        )


def can_trace(function: Callable[..., Any], *args: Any) -> bool:
    """Whether JAX can form `function`, such as a derivative through a callback."""
    try:
        jax.eval_shape(function, *args)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def variables(atoms: Sequence[Any]) -> set[Any]:
    return {atom for atom in atoms if not isinstance(atom, core.Literal)}


def _between(jaxpr: Any, argument: int) -> list[Any] | None:
    """The equations that lead from an argument to the outputs; `None` if no path."""
    reached, downstream = {jaxpr.invars[argument]}, []
    for eqn in jaxpr.eqns:
        if reached & variables(eqn.invars):
            reached.update(eqn.outvars)
            downstream.append(eqn)
    needed, path = reached & variables(jaxpr.outvars), []
    if not needed:
        return None
    for eqn in reversed(downstream):
        if needed.intersection(eqn.outvars):
            needed |= variables(eqn.invars)
            path.append(eqn)
    return path


def _nested(eqns: Any) -> Iterator[Any]:
    """The equations, and those inside their loops, branches and calls."""
    for eqn in eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _nested(inner.eqns)


def _all_inexact(atoms: Sequence[Any]) -> bool:
    return all(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in atoms)


def _is_smooth(eqn: Any) -> bool:
    return eqn.primitive.name in _SMOOTH and _all_inexact(eqn.outvars)


def _has_poles(eqn: Any) -> bool:
    return eqn.primitive.name in ("div", "log", "log1p") or eqn.params.get("y", 0) < 0


def _is_root(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and eqn.params["name"] in _ROOTS


def _is_switch(eqn: Any) -> bool:
    name = eqn.primitive.name
    truncates = name == "convert_element_type" and not _all_inexact(eqn.outvars)
    return (name in _SWITCHES or truncates) and _all_inexact(eqn.invars)
