"""How precisely a function can be evaluated."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jpos._base.ensemble import add, finite
from jpos._base.state import State, Time

from .interpreter import bind, interpret

Values = Float[Array, "*shape"]


def rounding(function: Callable[[Time, State], Values], t: Time, x: State) -> Values:
    """By how much a user's own evaluation of `function` may differ from ours.

    Every number on the way to it may be rounded otherwise. The time may be read from a
    clock in the state, which has added up many steps.
    """
    closed = jax.make_jaxpr(function)(t, x)

    def evaluate(errors: list[Array] | None) -> tuple[Values, list[Array]]:
        numbers: list[Array] = []

        def rounded(value: Any) -> Any:
            if not eqx.is_inexact_array(value):
                return value
            numbers.append(value)
            return value if errors is None else value + errors[len(numbers) - 1]

        def rule(eqn: Any, inputs: list[Any]) -> list[Any]:
            return list(map(rounded, bind(eqn, inputs)))

        return interpret(closed, [rounded(t), rounded(x)], rule=rule)[0], numbers

    value, numbers = evaluate(None)
    _, pull, _ = jax.vjp(evaluate, list(map(jnp.zeros_like, numbers)), has_aux=True)

    def of_entry(unit: Values) -> Array:
        clock, *others = (
            jnp.sum(finite(jnp.abs(slope * number))).astype(x.dtype)
            for slope, number in zip(*pull(unit), numbers, strict=True)
        )
        return 2 * jnp.finfo(x.dtype).eps * (128 * clock + add(others))

    if value.ndim == 0:
        return of_entry(jnp.ones_like(value))
    return jax.vmap(of_entry)(jnp.eye(len(value), dtype=value.dtype))
