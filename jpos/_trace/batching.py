"""From a function of one trajectory to one of all, without transposes.

`jax.vmap` moves the trajectories to the first axis wherever they meet a constant vector,
a reshape or a concatenation. On a ring, that costs more than all the rest of a step.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jpos._base.ensemble import each
from jpos._base.xla import materialised

from .interpreter import bind, interpret, nested
from .primitives import Property, has

# From a function of one trajectory to one of all.
Batching = Callable[[Callable[..., PyTree]], Callable[..., PyTree]]


class _Value(NamedTuple):
    """One array for all trajectories, or if `batched` one for each along its last axis."""

    array: Any
    batched: bool = False

    def spread(self, count: int, shape: Sequence[int] | None = None) -> Array:
        """The batched form, broadcast to `shape` for each trajectory if that is given."""
        rank = jnp.ndim(self.array) - self.batched
        shape = jnp.shape(self.array)[:rank] if shape is None else shape
        axes = [*range(rank), *[len(shape)] * self.batched]
        return lax.broadcast_in_dim(self.array, (*shape, count), axes)


def each_in_place(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`each` without transposes. It takes longer to trace, which pays for long vectors."""

    def batched(*args: Array) -> PyTree:
        first, count = [arg[..., 0] for arg in args], args[0].shape[-1]
        closed, output = jax.make_jaxpr(function, return_shape=True)(*first)
        # A branch must know that its condition is the same for all, as only `vmap` does.
        if {"cond", "while"} & {eqn.primitive.name for eqn in nested(closed.jaxpr.eqns)}:
            leaves = each(core.jaxpr_as_fun(closed))(*args)
        else:
            values = _evaluate(closed, [_Value(arg, True) for arg in args], count)
            leaves = [value.spread(count) for value in values]
        return jax.tree.unflatten(jax.tree.structure(output), leaves)

    return batched


def each_in_rows(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`each` with the trajectories moved to the first axis once, as transforms need.
    A transpose that XLA fuses with other work takes several times as long."""

    def batched(*args: Array) -> PyTree:
        results = jax.vmap(function)(
            *materialised([jnp.moveaxis(arg, -1, 0) for arg in args])
        )
        return materialised(
            jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), materialised(results))
        )

    return batched


def _evaluate(closed: Any, args: Sequence[_Value], count: int) -> list[_Value]:
    def rule(eqn: Any, inputs: list[_Value]) -> list[_Value]:
        # `materialised` keeps a call from being inlined by metadata in this context.
        with eqn.ctx.manager:
            if not any(value.batched for value in inputs):
                return list(map(_Value, bind(eqn, [value.array for value in inputs])))
            if eqn.primitive.name == "jit" and not eqn.ctx.xla_metadata:
                return _evaluate(eqn.params["jaxpr"], inputs, count)
            return [_Value(array, True) for array in _apply(eqn, inputs, count)]

    return interpret(closed, args, _Value, rule)


def _apply(eqn: Any, inputs: Sequence[_Value], count: int) -> Sequence[Array]:
    shape, first = eqn.outvars[0].aval.shape if eqn.outvars else (), inputs[0].array
    match eqn.primitive.name:
        case _ if has(eqn, Property.elementwise):
            return bind(eqn, [value.spread(count, shape) for value in inputs])
        case "concatenate" | "stack":
            return bind(eqn, [value.spread(count) for value in inputs])
        case "reshape" if eqn.params["dimensions"] is None:
            return [lax.reshape(first, (*shape, count))]
        case "broadcast_in_dim":
            axes = (*eqn.params["broadcast_dimensions"], len(shape))
            return [lax.broadcast_in_dim(first, (*shape, count), axes)]
        case _:
            axes = [-1 if value.batched else None for value in inputs]
            mapped = jax.vmap(lambda *arrays: bind(eqn, arrays), axes, out_axes=-1)
            return mapped(*(value.array for value in inputs))
