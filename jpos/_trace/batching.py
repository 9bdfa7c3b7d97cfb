"""Ways to apply a function of one path to all paths, without repeated transposes.

Arrays keep the paths on their last axis. `jax.vmap` moves that axis to the front wherever
it meets a constant vector, a reshape or a concatenation. For a ring of sites, those
transposes cost more than all the rest of a step.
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

# A batching turns a function of one path into a function of all paths.
Batching = Callable[[Callable[..., PyTree]], Callable[..., PyTree]]


class _Value(NamedTuple):
    """A value in a jaxpr that is being evaluated for all paths.

    Attributes:
        array: The value.
        batched: Whether `array` has an extra last axis over the paths. Otherwise all paths
            share the array.
    """

    array: Any
    batched: bool = False

    def spread(self, count: int, shape: Sequence[int] | None = None) -> Array:
        """Return the array with a last axis of `count` paths.

        Each path's value is broadcast to `shape`, if that is given.
        """
        rank = jnp.ndim(self.array) - self.batched
        shape = jnp.shape(self.array)[:rank] if shape is None else shape
        axes = [*range(rank), *[len(shape)] * self.batched]
        return lax.broadcast_in_dim(self.array, (*shape, count), axes)


def each_in_place(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Vectorise `function` as `each` does, but keep the paths on the last axis throughout.

    Tracing takes longer than with `vmap`, which pays off for long state vectors.

    Plain steps on a ring of 64 sites are three times faster than under `vmap`.
    """

    def batched(*args: Array) -> PyTree:
        first, count = [arg[..., 0] for arg in args], args[0].shape[-1]
        closed, output = jax.make_jaxpr(function, return_shape=True)(*first)
        # A branch or loop must know whether all paths share its condition, and only `vmap`
        # tracks that.
        if {"cond", "while"} & {eqn.primitive.name for eqn in nested(closed.jaxpr.eqns)}:
            leaves = each(core.jaxpr_as_fun(closed))(*args)
        else:
            values = _evaluate(closed, [_Value(arg, True) for arg in args], count)
            leaves = [value.spread(count) for value in values]
        return jax.tree.unflatten(jax.tree.structure(output), leaves)

    return batched


def each_in_rows(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Vectorise `function` as `each` does, but move the paths to the first axis once.

    The transforms of a field on a grid need that layout. The transposes are materialised,
    because one that XLA fuses with other work takes several times as long.

    Steps on a field are up to 1.4 times faster than under `each`.
    """

    def batched(*args: Array) -> PyTree:
        results = jax.vmap(function)(
            *materialised([jnp.moveaxis(arg, -1, 0) for arg in args])
        )
        return materialised(
            jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), materialised(results))
        )

    return batched


def _evaluate(closed: Any, args: Sequence[_Value], count: int) -> list[_Value]:
    """Evaluate a closed jaxpr of one path for `count` paths."""

    def rule(eqn: Any, inputs: list[_Value]) -> list[_Value]:
        # The context holds the metadata by which `materialised` keeps a call from inlining.
        with eqn.ctx.manager:
            if not any(value.batched for value in inputs):
                return list(map(_Value, bind(eqn, [value.array for value in inputs])))
            if eqn.primitive.name == "jit" and not eqn.ctx.xla_metadata:
                return _evaluate(eqn.params["jaxpr"], inputs, count)
            return [_Value(array, True) for array in _apply(eqn, inputs, count)]

    return interpret(closed, args, _Value, rule)


def _apply(eqn: Any, inputs: Sequence[_Value], count: int) -> Sequence[Array]:
    """Apply an equation to batched inputs, and return outputs with the paths last."""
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
