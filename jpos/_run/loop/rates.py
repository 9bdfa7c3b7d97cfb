"""The derivative of a mean by a save time at which no step of its own ends.

A save time has no step of its own at `t0`, at a breakpoint, and if it is repeated. Autodiff
would have to go through a step of length zero, and through the square root of that length.
So the mean's rate of change is computed separately, and attached by a custom JVP.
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
    """Return `mean`, the mean of `values`, with a derivative by the action's `lag`.

    If `c(h)` is the expected change of the mean in a step `h`, found by cubature, the rate
    is the Richardson extrapolation `(4 c(dt / 2) - c(dt)) / dt` for the step `ahead`.
    Unlike Itô's formula by autodiff, this sees kinks.
    """

    def change(dt: Time) -> PyTree:
        def term(states: States, weights: Float[Array, " samples"]) -> PyTree:
            def weighted(leaf: Array) -> Array:
                return ahead.ensemble.mean(leaf * jnp.broadcast_to(weights, leaf.shape))

            return jax.tree.map(weighted, values(ahead.t + dt, states))

        noise = NoiseSource(dt.dtype).draw(ahead, None).noise
        later = sum_over_nodes(ahead.with_dt(dt), noise, term)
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
    """Return `mean`, with an error in place of its derivative by the action's `lag`.

    This is for an equation with events, whose steps no cubature can average.
    """
    message = (
        "With `boundary`, `support` or `jumps`, the times cannot be differentiated if "
        "there are `ts`, `breakpoints` or `updates`. Leave those out, or take a difference "
        "of two solves."
    )
    zero = derivatives_only(refusing_derivatives(message, action.lag))
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), mean)


@jax.custom_jvp
def _lagged(value: Array, rate: Array, lag: Time) -> Array:
    """Return `value`, with the tangent of `value + rate * lag` at a fixed `rate`.

    The primal ignores `rate`, which is therefore compiled only for a derivative.
    """
    return value


@functools.partial(_lagged.defjvp, symbolic_zeros=True)
def _lagged_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (value, rate, _), (tangent, _, lag) = primals, tangents
    total = jnp.zeros_like(value) if isinstance(tangent, SymbolicZero) else tangent
    # A rate that is not finite must not spoil the derivatives by anything else.
    if not isinstance(lag, SymbolicZero):
        total += rate * lag.astype(value.dtype)
    return _lagged(*primals), total
