"""Loops whose length the trajectories decide."""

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

# `on_few` takes a sixteenth of the trajectories at a time, and at least 64.
_NUM_BATCHES, _MIN_BATCH = 16, 64


def on_few(
    chosen: Bool[Array, " samples"], function: Callable[..., PyTree], others: PyTree
) -> Callable[..., PyTree]:
    """`function` of the `chosen` trajectories' columns, with `others` for the rest. The
    cost is in proportion to their number."""
    count = len(chosen)
    size = min(count, max(count // _NUM_BATCHES, _MIN_BATCH))
    sums = materialised(jnp.cumsum(materialised(chosen.astype(jnp.int32)), dtype=jnp.int32))
    slots = jnp.full(count + size, count, jnp.int32)
    places = slots.at[jnp.where(chosen, sums - 1, len(slots))]
    places = places.set(lax.iota(jnp.int32, count), mode="drop")

    def applied(*args: Array) -> PyTree:
        def batch(done: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
            first, total, results = done
            own = lax.dynamic_slice_in_dim(places, first, size)
            # A batch is filled up with its first, which is surely fit for the function.
            taken = jnp.where(own < count, own, own[0])
            columns = materialised([arg.at[..., taken].get(mode="clip") for arg in args])
            return (
                first + size,
                total,
                jax.tree.map(
                    lambda whole, part: whole.at[..., own].set(part, mode="drop"),
                    results,
                    function(*columns),
                ),
            )

        start = jnp.int32(0), sums[-1], others
        return repeat(lambda done: done[0] < done[1], batch, start, -(-count // size))[2]

    return applied


def only_if(flag: Bool[Array, ""], array: Array) -> Array:
    """`array`, whose derivatives pass only if `flag` is set."""
    if not jnp.issubdtype(jnp.result_type(array), jnp.inexact):
        return array
    return jnp.where(flag, array, lax.stop_gradient(array))


def repeat(
    goes_on: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    first: Carry,
    most: int,
) -> Carry:
    """`lax.while_loop` for at `most` so many iterations, with derivatives in both modes.
    Those need nested scans, which are much slower, so only they get them."""
    iterate, constants = expose_closure(body, first)
    return _repeat(goes_on, iterate, most, constants, first)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _repeat(goes_on: Any, iterate: Any, most: int, constants: Any, first: Carry) -> Carry:
    return lax.while_loop(
        lambda pair: goes_on(pair[0]) & (pair[1] < most),
        lambda pair: (iterate(pair[0], constants), pair[1] + 1),
        (first, 0),
    )[0]


@functools.partial(_repeat.defjvp, symbolic_zeros=True)
def _repeat_jvp(goes_on: Any, iterate: Any, most: int, primals: Any, tangents: Any) -> Any:
    def scans(inputs: Any) -> Any:
        constants, first = inputs

        def body(carry: Any) -> Any:
            # Under `vmap`, a loop that has ended goes on with the others, perhaps where its
            # derivatives are not finite. Reverse mode would multiply those by zero.
            given = carry, constants
            return iterate(*jax.tree.map(functools.partial(only_if, goes_on(carry)), given))

        return while_loop(goes_on, body, first, max_steps=most, kind="bounded")

    return jvp_of_varied(scans, primals, tangents)
