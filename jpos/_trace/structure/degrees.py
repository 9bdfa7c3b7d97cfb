"""The degree of a traced function as a polynomial in some of its arguments.

A degree of zero means that a value ignores them, and infinity that nothing is known.

What the operations in a traced function say about its shape.

This can show that a function has no kink, but not that it is gentle: `tanh(1000 * x)`
passes. Whatever relies on gentleness has to check it on the ensemble as well.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.extend.core as core
import jax.numpy as jnp

from jpos._trace.interpreter import between, carried, variables, varying
from jpos._trace.trace import Traced

# Operations that are linear in all their floating-point inputs together. An index or a
# condition that depends on the arguments has an infinite degree, and so has the result.
LINEAR = frozenset((
    "add", "add_any", "broadcast_in_dim", "complex", "concatenate", "conj",
    "convert_element_type", "copy", "cumsum", "dynamic_slice", "dynamic_update_slice",
    "fft", "gather", "imag", "neg", "pad", "real", "reduce_sum", "reduce_window_sum",
    "reshape", "rev", "scatter", "scatter-add", "scatter-sub", "select_n", "slice", "split",
    "squeeze", "stack", "sub", "tile", "transpose", "unstack",
))  # fmt: skip
# Those that are linear in each of two.
PRODUCTS = frozenset(("conv_general_dilated", "dot_general", "mul"))
CALLS = frozenset(("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"))
# A loop whose degree still rises after so many iterations has none.
_MAX_ITERATIONS = 4


def degrees(jaxpr: Any, inputs: Sequence[float]) -> list[float]:
    """Those of the outputs, from those of the inputs."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> float:
        return known.get(atom, 0) if variables([atom]) else 0

    for eqn in jaxpr.eqns:
        given = [read(atom) for atom in eqn.invars]
        if any(given):
            for var, degree in zip(eqn.outvars, _rule(eqn, given), strict=True):
                known[var] = degree if all_inexact([var]) or not degree else math.inf
    return list(map(read, jaxpr.outvars))


def all_inexact(atoms: Sequence[Any]) -> bool:
    return all(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in atoms)


def _rule(eqn: Any, inputs: list[float]) -> list[float]:
    name, params = eqn.primitive.name, eqn.params
    inner = list(core.jaxprs_in_params(params))
    match name:
        case _ if name in LINEAR or name == "stop_gradient":
            degree = max(inputs)
        case _ if name in PRODUCTS:
            degree = sum(inputs)
        case _ if name in CALLS:
            return degrees(inner[0], inputs)
        case "div" if not inputs[1]:
            degree = inputs[0]
        case "scatter-mul" if not inputs[2]:
            degree = max(inputs)
        case "triangular_solve" if not inputs[0]:
            degree = inputs[1]
        case "custom_linear_solve" if not any(inputs[: sum(params["const_lengths"])]):
            degree = max(inputs)
        case "integer_pow" if params["y"] > 0:
            degree = inputs[0] * params["y"]
        case "cond" if not inputs[0]:
            branches = [degrees(branch, inputs[1:]) for branch in inner]
            return list(map(max, zip(*branches, strict=True)))
        case "scan":
            return _of_loop(eqn, inner[0], inputs)
        case _:
            degree = math.inf
    return [degree] * len(eqn.outvars)


def _of_loop(eqn: Any, body: Any, inputs: list[float]) -> list[float]:
    place = carried(eqn, body)
    for _ in range(_MAX_ITERATIONS):
        outputs = degrees(body, inputs)
        highest = list(map(max, inputs[place], outputs))
        if highest == inputs[place]:
            return highest + outputs[len(highest) :]
        inputs[place] = highest
    return [math.inf] * len(body.outvars)


# Operations whose derivatives autodiff gets right everywhere. It misses the delta
# function in the second derivative of `abs` or `max`, so whatever is not listed here
# counts as having a kink.
_SMOOTH = LINEAR | PRODUCTS | frozenset((
    "atan", "cos", "cosh", "div", "erf", "erfc", "exp", "exp2", "expm1",
    "integer_pow", "log", "log1p", "logistic", "reduce_prod", "sin", "sinh",
    "square", "tanh",
))  # fmt: skip

# These are smooth except at zero.
_ROOTS = ("sqrt", "pow")


class Structure(NamedTuple):
    """What is known of a function `f(t, x)`.

    Attributes:
        smooth: Whether it is smooth in `x` everywhere.
        total: Whether it is also free of logarithms and quotients, so defined everywhere.
        kinkless: Whether it is smooth in `t` and `x` wherever no root is zero.
        degree: Its degree as a polynomial in `x`; infinite if it is not known to be one.
    """

    uses_time: bool
    uses_state: bool
    smooth: bool
    total: bool
    kinkless: bool
    degree: float

    @classmethod
    def of(cls, traced: Traced) -> "Structure":
        jaxpr = traced.closed.jaxpr
        on_time, on_state = (between(jaxpr, i) for i in range(2))
        state, both = on_state or [], (on_state or []) + (on_time or [])
        moving = varying(jaxpr)
        return cls(
            uses_time=on_time is not None,
            uses_state=on_state is not None,
            smooth=all(map(is_smooth, state)),
            total=all(is_smooth(eqn) and not _has_poles(eqn, moving) for eqn in state),
            kinkless=all(is_smooth(eqn) or eqn.primitive.name in _ROOTS for eqn in both),
            degree=max(degrees(jaxpr, [0, 1]), default=0),
        )


def is_smooth(eqn: Any) -> bool:
    """A choice counts as smooth: what makes its condition is not, if that varies at all."""
    return eqn.primitive.name in _SMOOTH and all_inexact(eqn.outvars)


def _has_poles(eqn: Any, moving: set[Any]) -> bool:
    if eqn.primitive.name == "div":
        return bool(moving & variables(eqn.invars[1:]))
    return eqn.primitive.name in ("log", "log1p") or eqn.params.get("y", 0) < 0
