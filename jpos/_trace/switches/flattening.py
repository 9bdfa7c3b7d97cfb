"""Rewriting a jaxpr so that its steps and kinks are simple equations at its top level.

Where they hold a step or a kink, calls are inlined, a `cond` becomes a selection among all
of its branches, a short `scan` is unrolled, and a reduction such as `argmax` becomes
comparisons of pairs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jpos._trace.interpreter import bind, can_trace, carried, expanded, interpret, nested
from jpos._trace.primitives import Property, has, is_known

from .branches import is_on_reals

# The longest `scan` that is unrolled, which is enough for a binary search in any table.
_MAX_UNROLLED = 32


def flattened(function: Callable[..., Any], *example: Any) -> Any:
    """Return the flattened closed jaxpr of `function`, for arguments like `example`."""
    closed = jax.make_jaxpr(function)(*example)
    return jax.make_jaxpr(lambda *args: _evaluate(closed, args))(*example)


def has_steps(eqns: Sequence[Any]) -> bool:
    """Return whether the equations hold a step, or an unknown primitive that might."""
    return _has(eqns, Property.step) or bool(unknown_in(eqns))


def unknown_in(eqns: Sequence[Any]) -> list[str]:
    """Return the names of the unknown primitives that take floats, and may hide a step."""
    return [
        eqn.primitive.name
        for eqn in nested(eqns)
        if not is_known(eqn)
        and any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in eqn.invars)
    ]


def has_kinks(eqns: Sequence[Any]) -> bool:
    return _has(eqns, Property.kink)


def has_callbacks(eqns: Sequence[Any]) -> bool:
    return any("callback" in eqn.primitive.name for eqn in nested(eqns))


def _has(eqns: Sequence[Any], wanted: Property) -> bool:
    """Return whether any nested equation on real numbers has a `wanted` property."""
    return any(has(eqn, wanted) and is_on_reals(eqn) for eqn in nested(eqns))


def _evaluate(closed: Any, args: Sequence[Any]) -> list[Any]:
    return interpret(closed, args, rule=_rule)


def _rule(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
    """Evaluate an equation in a way that exposes its steps and kinks, where possible."""
    name, params = eqn.primitive.name, eqn.params
    # A callback may check its arguments, so it must run only where it would have.
    if not (has_steps([eqn]) or has_kinks([eqn])) or has_callbacks([eqn]):
        return (
            _evaluate(params["jaxpr"], inputs)
            if _is_call_with_switches(eqn)
            else bind(eqn, inputs)
        )
    match name:
        case "jit":
            return _evaluate(params["jaxpr"], inputs)
        case "call_hi_primitive" if not has_steps((inner := expanded(eqn)).eqns):
            return _evaluate(inner, inputs)
        case "remat2":
            return _evaluate(core.ClosedJaxpr(params["jaxpr"], ()), inputs)
        # A step keeps its custom derivative. A kink, as in `relu`, is inlined.
        case "custom_jvp_call" if not has_steps([eqn]):
            opened = functools.partial(_evaluate, params["call_jaxpr"])
            return opened(inputs) if _has_pullback(opened, inputs) else bind(eqn, inputs)
        case "cond":
            return _selected(params["branches"], *inputs)
        case "scan" if 0 < params["length"] <= _MAX_UNROLLED:
            return _unrolled(eqn, inputs)
        case "clamp":
            return [jnp.minimum(jnp.maximum(inputs[1], inputs[0]), inputs[2])]
        case "reduce_max" | "reduce_min":
            choose = jnp.maximum if name == "reduce_max" else jnp.minimum
            return _knockout(lambda a, b: [choose(*a, *b)], params["axes"], inputs[0])
        case "argmax" | "argmin":
            (axis,), values = params["axes"], inputs[0] * (1 if name == "argmax" else -1)
            indices = lax.broadcasted_iota(params["index_dtype"], values.shape, axis)
            return _knockout(_winner, [axis], values, indices)[1:]
        case _:
            return bind(eqn, inputs)


def _is_call_with_switches(eqn: Any) -> bool:
    """Return whether an equation is a `jit` call with a step or a kink inside."""
    return eqn.primitive.name == "jit" and (has_steps([eqn]) or has_kinks([eqn]))


def _has_pullback(function: Callable[[Any], Any], inputs: list[Any]) -> bool:
    """Return whether JAX can differentiate `function` in reverse mode."""

    def pullback(inputs: list[Any]) -> Any:
        outputs, vjp = jax.vjp(function, inputs)
        return vjp(outputs)

    return can_trace(pullback, inputs)


def _selected(branches: Sequence[Any], index: Array, *inputs: Any) -> list[Any]:
    """Evaluate a `cond` by running all of its branches and selecting among the results."""

    def results(number: int, branch: Any) -> list[Any]:
        # A branch that is not taken may have no finite derivative.
        guarded = [jnp.where(index == number, x, lax.stop_gradient(x)) for x in inputs]
        return _evaluate(branch, guarded)

    cases = zip(*(results(*pair) for pair in enumerate(branches)), strict=True)
    return [lax.select_n(index, *map(jnp.asarray, case)) for case in cases]


def _unrolled(eqn: Any, inputs: list[Any]) -> list[Any]:
    """Evaluate a `scan` as a Python loop."""
    body, direction = eqn.params["jaxpr"], -1 if eqn.params["reverse"] else 1
    carry_slice = carried(eqn, body.jaxpr)
    constants, carry, sequences = (
        inputs[: carry_slice.start],
        inputs[carry_slice],
        inputs[carry_slice.stop :],
    )
    rows = []
    for i in range(eqn.params["length"])[::direction]:
        outputs = _evaluate(body, [*constants, *carry, *(s[i] for s in sequences)])
        carry = outputs[: len(carry)]
        rows.append(outputs[len(carry) :])
    return [*carry, *map(jnp.stack, zip(*rows[::direction], strict=True))]


def _knockout(
    choose: Callable[[list[Array], list[Array]], list[Array]],
    axes: Sequence[int],
    *arrays: Array,
) -> list[Array]:
    """Reduce `arrays` over `axes` as in a knockout tournament.

    In each round, `choose` takes two halves of every array and returns the winners.
    """
    count = math.prod(arrays[0].shape[axis] for axis in axes)
    moved = (jnp.moveaxis(array, axes, range(len(axes))) for array in arrays)
    remaining = [array.reshape(count, *array.shape[len(axes) :]) for array in moved]
    while (half := len(remaining[0]) // 2) > 0:
        chosen = choose(
            [a[:half] for a in remaining], [a[half : 2 * half] for a in remaining]
        )
        pairs = zip(chosen, remaining, strict=True)
        remaining = [jnp.concatenate([new, old[2 * half :]]) for new, old in pairs]
    return [array[0] for array in remaining]


def _winner(first: list[Array], second: list[Array]) -> list[Array]:
    """Return the `[value, index]` pair with the larger value, entry by entry."""
    is_first = first[0] >= second[0]
    return [jnp.where(is_first, a, b) for a, b in zip(first, second, strict=True)]
