"""Differentiable loops whose number of iterations depends on the data."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import while_loop
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .closures import expose_closure, jvp_of_varied
from .xla import materialised

Carry = TypeVar("Carry")

# `on_subset` takes a sixteenth of the trajectories at a time, and at least 64.
_NUM_BATCHES, _MIN_BATCH = 16, 64


def on_subset(
    chosen: Bool[Array, " samples"], function: Callable[..., PyTree], others: PyTree
) -> Callable[..., PyTree]:
    """Restrict `function` to the `chosen` trajectories, at a cost in proportion to them.

    The returned function takes arrays with all trajectories on their last axis. It applies
    `function` to batches of the chosen columns, and fills the other columns of the result
    from `others`.
    """
    count = len(chosen)
    size = min(count, max(count // _NUM_BATCHES, _MIN_BATCH))
    # The sum is unsigned like that of `Draws`, so that XLA compiles their kernels once.
    sums = jnp.cumsum(materialised(chosen.astype(jnp.uint32)), dtype=jnp.uint32)
    sums = materialised(sums).astype(jnp.int32)
    slots = jnp.full(count + size, count, jnp.int32)
    chosen_indices = slots.at[jnp.where(chosen, sums - 1, len(slots))]
    chosen_indices = chosen_indices.set(lax.iota(jnp.int32, count), mode="drop")

    def applied(*args: Array) -> PyTree:
        def batch(carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
            first, total, results = carry
            indices = lax.dynamic_slice_in_dim(chosen_indices, first, size)
            # A short batch is padded with its first trajectory, which is a valid input.
            taken = jnp.where(indices < count, indices, indices[0])
            columns = materialised([arg.at[..., taken].get(mode="clip") for arg in args])
            return (
                first + size,
                total,
                jax.tree.map(
                    lambda whole, part: whole.at[..., indices].set(part, mode="drop"),
                    results,
                    function(*columns),
                ),
            )

        start = jnp.int32(0), sums[-1], others
        return repeat(lambda carry: carry[0] < carry[1], batch, start, -(-count // size))[2]

    return applied


def only_if(flag: Bool[Array, ""], array: Array) -> Array:
    """Return `array`, with its derivatives stopped unless `flag` is set."""
    if not jnp.issubdtype(jnp.result_type(array), jnp.inexact):
        return array
    return jnp.where(flag, array, lax.stop_gradient(array))


def repeat(
    condition: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    first: Carry,
    max_steps: int,
) -> Carry:
    """Run `lax.while_loop` for at most `max_steps`, with forward and reverse derivatives.

    Derivatives need nested scans, which are much slower, so those are used only under
    differentiation.
    """
    iterate, constants = expose_closure(body, first)
    return _repeat(condition, iterate, max_steps, constants, first)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _repeat(
    condition: Any, iterate: Any, max_steps: int, constants: Any, first: Carry
) -> Carry:
    return lax.while_loop(
        lambda pair: condition(pair[0]) & (pair[1] < max_steps),
        lambda pair: (iterate(pair[0], constants), pair[1] + 1),
        (first, 0),
    )[0]


@functools.partial(_repeat.defjvp, symbolic_zeros=True)
def _repeat_jvp(
    condition: Any, iterate: Any, max_steps: int, primals: Any, tangents: Any
) -> Any:
    def scans(inputs: Any) -> Any:
        constants, first = inputs

        def body(carry: Any) -> Any:
            # Under `vmap`, a loop that has ended runs on with the rest of the batch,
            # perhaps where its derivatives are not finite. Reverse mode would multiply
            # those by zero, which gives NaN.
            operands = carry, constants
            return iterate(
                *jax.tree.map(functools.partial(only_if, condition(carry)), operands)
            )

        return while_loop(condition, body, first, max_steps=max_steps, kind="bounded")

    return jvp_of_varied(scans, primals, tangents)
