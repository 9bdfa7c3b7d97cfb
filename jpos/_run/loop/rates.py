"""The derivative of a mean by a save time at which no step of its own ends.

That is so at `t0`, at a breakpoint and for a repeated save time. Autodiff would have
to go through a step of length zero, and through the root of that length.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jpos._base.state import States, Time
from jpos._problem.timeline import Action
from jpos._sampling.dense.cubature import sum_over_nodes
from jpos._sampling.sources.base import NoiseSource
from jpos._step.step import Step
from jpos._trace.autodiff import derivatives_only, refusing_derivatives


def with_rate(
    mean: PyTree, action: Action, ahead: Step, values: Callable[[Time, States], PyTree]
) -> PyTree:
    """`mean`, the mean of `values`, as a function of the action's `lag`.

    Its rate of change is extrapolated from the step `ahead` and from half of it. Unlike
    Itô's formula by autodiff, that sees kinks.
    """

    def change(dt: Time) -> PyTree:
        def term(states: States, weights: Float[Array, " samples"]) -> PyTree:
            def weighted(leaf: Array) -> Array:
                return ahead.ensemble.mean(leaf * jnp.broadcast_to(weights, leaf.shape))

            return jax.tree.map(weighted, values(ahead.t + dt, states))

        noise = NoiseSource(dt.dtype).draw(ahead, None).noise
        later = sum_over_nodes(ahead.lasting(dt), noise, term)
        return jax.tree.map(jnp.subtract, later, mean)

    def rate() -> PyTree:
        changes = lax.map(change, jnp.stack([ahead.dt / 2, ahead.dt]))
        rates = jax.tree.map(lambda pair: (4 * pair[0] - pair[1]) / ahead.dt, changes)
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), rates, mean)

    rates = lax.cond(action.borrows, rate, lambda: jax.tree.map(jnp.zeros_like, mean))
    return jax.tree.map(
        lambda *pair: _lagged(*pair, action.lag), mean, lax.stop_gradient(rates)
    )


def without_rate(mean: PyTree, action: Action) -> PyTree:
    """`mean`, for an equation with events, whose steps no cubature can average."""
    message = (
        "With `boundary` or `jumps`, the times cannot be differentiated if there are `ts`, "
        "`breakpoints` or `updates`. Leave those out, or take a difference of two solves."
    )
    zero = derivatives_only(refusing_derivatives(message, action.lag))
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), mean)


# The value ignores the rate, so that is compiled only for a derivative.
@jax.custom_jvp
def _lagged(value: Array, rate: Array, lag: Time) -> Array:
    return value


@functools.partial(_lagged.defjvp, symbolic_zeros=True)
def _lagged_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (value, rate, _), (own, _, lag) = primals, tangents
    total = jnp.zeros_like(value) if isinstance(own, SymbolicZero) else own
    # A rate that is not finite must not spoil the derivatives by anything else.
    if not isinstance(lag, SymbolicZero):
        total += rate * lag.astype(value.dtype)
    return _lagged(*primals), total
