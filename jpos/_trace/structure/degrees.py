"""The polynomial degree and the smoothness of a function, read from its jaxpr.

A degree of zero means that a value ignores the chosen arguments, and infinity that it is
not known to be a polynomial in them.

A jaxpr can show that a function has no kink, but not that it varies gently:
`tanh(1000 * x)` counts as smooth. Whatever relies on gentleness has to check it on the
ensemble as well.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.extend.core as core
import jax.numpy as jnp

from jpos._trace.interpreter import between, carried, propagate, variables, varying
from jpos._trace.primitives import Property, has
from jpos._trace.trace import Traced

# A loop whose degree still rises after this many iterations counts as no polynomial.
_MAX_ITERATIONS = 4


def degrees(jaxpr: Any, inputs: Sequence[float]) -> list[float]:
    """Return the polynomial degrees of a jaxpr's outputs, given those of its `inputs`."""

    def rule(eqn: Any, in_degrees: list[float]) -> list[float]:
        if not any(in_degrees):
            return [0] * len(eqn.outvars)
        # An index or a condition that depends on the arguments has no degree.
        pairs = zip(eqn.outvars, _rule(eqn, in_degrees), strict=True)
        return [n if all_inexact([var]) or not n else math.inf for var, n in pairs]

    return propagate(jaxpr, inputs, 0, rule)


def all_inexact(atoms: Sequence[Any]) -> bool:
    return all(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in atoms)


def _rule(eqn: Any, inputs: list[float]) -> list[float]:
    """Return the degrees of an equation's outputs, given those of its inputs."""
    name, params = eqn.primitive.name, eqn.params
    inner = list(core.jaxprs_in_params(params))
    match name:
        case _ if has(eqn, Property.linear) or name == "stop_gradient":
            degree = max(inputs)
        case _ if has(eqn, Property.bilinear):
            degree = sum(inputs)
        case _ if has(eqn, Property.call):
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
    """Return the degrees of a `scan`'s outputs, by iterating its carry to a fixed point."""
    carry = carried(eqn, body)
    for _ in range(_MAX_ITERATIONS):
        outputs = degrees(body, inputs)
        highest = list(map(max, inputs[carry], outputs))
        if highest == inputs[carry]:
            return highest + outputs[len(highest) :]
        inputs[carry] = highest
    return [math.inf] * len(body.outvars)


class Structure(NamedTuple):
    """What the jaxpr of a function `f(t, x)` proves about that function.

    Attributes:
        uses_time: Whether `f` may depend on `t`.
        uses_state: Whether `f` may depend on `x`.
        smooth: Whether `f` is smooth in `x` everywhere.
        total: Whether `f` is smooth and also free of logarithms and poles, and so is
            defined for every `x`.
        kinkless: Whether `f` is smooth in `t` and `x` wherever no root is zero.
        degree: The degree of `f` as a polynomial in `x`; infinite if it is not known to be
            one.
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
            kinkless=all(is_smooth(eqn) or has(eqn, Property.root) for eqn in both),
            degree=max(degrees(jaxpr, [0, 1]), default=0),
        )


def is_smooth(eqn: Any) -> bool:
    """Return whether an equation's outputs are smooth functions of its inputs.

    A `where` counts as smooth. If its condition varies, the comparison that computes the
    condition does not.
    """
    return has(eqn, Property.smooth) and all_inexact(eqn.outvars)


def _has_poles(eqn: Any, moving: set[Any]) -> bool:
    """Return whether an equation is a logarithm, a negative power or a varying division.

    A division counts only if its divisor is among the variables `moving`.
    """
    if eqn.primitive.name == "div":
        return bool(moving & variables(eqn.invars[1:]))
    return eqn.primitive.name in ("log", "log1p") or eqn.params.get("y", 0) < 0
