"""A first-order bound on the rounding error in evaluating a function.

If each intermediate value `v` has a relative error `eps`, the result `f` errs by at most
`eps * sum(|v * df/dv|)`. One reverse-mode pass for each entry of `f` gives all the terms.
"""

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
    """Return by how much a user's evaluation of `function(t, x)` may differ from ours.

    Every intermediate value may be rounded differently. The time is allowed a larger error,
    because the user may read it from a clock in the state that has summed many steps.
    """
    closed = jax.make_jaxpr(function)(t, x)

    def evaluate(errors: list[Array] | None) -> tuple[Values, list[Array]]:
        """Return the result and all intermediate values, with `errors` added to those."""
        intermediates: list[Array] = []

        def rounded(value: Any) -> Any:
            if not eqx.is_inexact_array(value):
                return value
            intermediates.append(value)
            return value if errors is None else value + errors[len(intermediates) - 1]

        def rule(eqn: Any, inputs: list[Any]) -> list[Any]:
            return list(map(rounded, bind(eqn, inputs)))

        return interpret(closed, [rounded(t), rounded(x)], rule=rule)[0], intermediates

    value, intermediates = evaluate(None)
    _, pullback, _ = jax.vjp(
        evaluate, list(map(jnp.zeros_like, intermediates)), has_aux=True
    )

    def of_entry(cotangent: Values) -> Array:
        clock, *others = (
            jnp.sum(finite(jnp.abs(slope * intermediate))).astype(x.dtype)
            for slope, intermediate in zip(*pullback(cotangent), intermediates, strict=True)
        )
        return 2 * jnp.finfo(x.dtype).eps * (128 * clock + add(others))

    if value.ndim == 0:
        return of_entry(jnp.ones_like(value))
    return jax.vmap(of_entry)(jnp.eye(len(value), dtype=value.dtype))
