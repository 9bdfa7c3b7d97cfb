"""What the operations in a traced function say about its shape.

This can show that a function has no kink, but not that it is gentle: `tanh(1000 * x)`
passes. Whatever relies on gentleness has to check it on the ensemble as well.
"""

from typing import Any, NamedTuple

from .._tracing.jaxprs import between, variables, varying
from .._tracing.trace import Traced
from .degrees import LINEAR, PRODUCTS, all_inexact, degrees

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
