"""The primitives with a step or a kink, each as a choice between two smooth branches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


class Branches(NamedTuple):
    """The two smooth pieces of an operation, on either side of its nearest threshold.

    Attributes:
        gap: A quantity that passes through zero at the threshold.
        above: The result where the gap is just above zero.
        below: The result where the gap is just below zero.
    """

    gap: Array
    above: Any
    below: Any


def _stairs(x: Array, level: Callable[[Array], Array], offset: float = 0.0) -> Branches:
    """Return the branches of the staircase `level` at the edge that is nearest to `x`.

    The edges lie at the whole numbers plus `offset`.
    """
    edge = lax.stop_gradient(jnp.round(x - offset) + offset)
    return Branches(x - edge, level(edge + 0.25), level(edge - 0.25))


def _remainder(a: Array, b: Array) -> Branches:
    gap, above, below = _stairs(a / b, jnp.trunc)
    return Branches(gap, a - b * above, a - b * below)


def _angle(y: Array, x: Array) -> Branches:
    """Return the branches of `arctan2`, which jumps across the negative real axis."""
    angle = jnp.arctan2(y, x)
    return Branches(y, *(jnp.where(x < 0, s * jnp.abs(angle), angle) for s in (1, -1)))


# `flattened` first rewrites other steps and kinks in terms of these primitives.
_BRANCHES: dict[str, Callable[..., Branches]] = {
    **dict.fromkeys(("gt", "ge"), lambda a, b: Branches(a - b, True, False)),
    **dict.fromkeys(
        ("lt", "le", "lt_to", "le_to"), lambda a, b: Branches(a - b, False, True)
    ),
    "sign": lambda x: Branches(x, 1, -1),
    "floor": lambda x: _stairs(x, jnp.floor),
    "ceil": lambda x: _stairs(x, jnp.ceil),
    "round": lambda x: _stairs(x, jnp.round, 0.5),
    "convert_element_type": lambda x: _stairs(x, jnp.trunc),
    "rem": _remainder,
    "atan2": _angle,
    "max": lambda a, b: Branches(a - b, a, b),
    "min": lambda a, b: Branches(a - b, b, a),
    "abs": lambda x: Branches(x, x, -x),
}


def is_on_reals(eqn: Any) -> bool:
    """Return whether an equation's first input is a real floating-point array.

    A cast counts only if its result is an integer, since only then is it a staircase.
    """
    if eqn.primitive.name == "convert_element_type" and not jnp.issubdtype(
        eqn.params["new_dtype"], jnp.integer
    ):
        return False
    return jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating)


def is_switch(eqn: Any) -> bool:
    """Return whether an equation has a step or a kink whose branches are known."""
    return eqn.primitive.name in _BRANCHES and is_on_reals(eqn)


def branches_of(eqn: Any, inputs: list[Any]) -> Branches:
    """Return the gap and the branches of a switch, each shaped like its result."""
    result = eqn.outvars[0].aval
    gap, *sides = _BRANCHES[eqn.primitive.name](*map(jnp.asarray, inputs))
    sides = (jnp.asarray(side).astype(result.dtype) for side in sides)
    return Branches(*(jnp.broadcast_to(part, result.shape) for part in (gap, *sides)))
