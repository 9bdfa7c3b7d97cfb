"""A trace rewritten so that its steps and kinks are simple operations at its top level."""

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

# This is enough for a binary search in any table.
_MAX_UNROLLED = 32


def flattened(function: Callable[..., Any], *example: Any) -> Any:
    closed = jax.make_jaxpr(function)(*example)
    return jax.make_jaxpr(lambda *args: _evaluate(closed, args))(*example)


def has_steps(eqns: Sequence[Any]) -> bool:
    return _has(eqns, Property.step) or bool(unknown_in(eqns))


def unknown_in(eqns: Sequence[Any]) -> list[str]:
    """The primitives that take floating-point numbers, and might hide a step."""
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
    return any(has(eqn, wanted) and is_on_reals(eqn) for eqn in nested(eqns))


def _evaluate(closed: Any, args: Sequence[Any]) -> list[Any]:
    return interpret(closed, args, rule=_rule)


def _rule(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
    name, params = eqn.primitive.name, eqn.params
    # A callback may check its arguments, so it must run only where it would have.
    if not (has_steps([eqn]) or has_kinks([eqn])) or has_callbacks([eqn]):
        return _evaluate(params["jaxpr"], inputs) if _hides(eqn) else bind(eqn, inputs)
    match name:
        case "jit":
            return _evaluate(params["jaxpr"], inputs)
        case "call_hi_primitive" if not has_steps((inner := expanded(eqn)).eqns):
            return _evaluate(inner, inputs)
        case "remat2":
            return _evaluate(core.ClosedJaxpr(params["jaxpr"], ()), inputs)
        # A step with a derivative of its own keeps it. A kink, as in `relu`, is opened.
        case "custom_jvp_call" if not has_steps([eqn]):
            opened = functools.partial(_evaluate, params["call_jaxpr"])
            return opened(inputs) if _is_smoothable(opened, inputs) else bind(eqn, inputs)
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
            places = lax.broadcasted_iota(params["index_dtype"], values.shape, axis)
            return _knockout(_winner, [axis], values, places)[1:]
        case _:
            return bind(eqn, inputs)


def _hides(eqn: Any) -> bool:
    """Whether it is a call that has steps or kinks beside its callbacks."""
    return eqn.primitive.name == "jit" and (has_steps([eqn]) or has_kinks([eqn]))


def _is_smoothable(function: Callable[[Any], Any], inputs: list[Any]) -> bool:
    def pullback(inputs: list[Any]) -> Any:
        outputs, pull = jax.vjp(function, inputs)
        return pull(outputs)

    return can_trace(pullback, inputs)


def _selected(branches: Sequence[Any], index: Array, *inputs: Any) -> list[Any]:
    def results(number: int, branch: Any) -> list[Any]:
        # A branch that is not taken may have no finite derivative.
        own = [jnp.where(index == number, x, lax.stop_gradient(x)) for x in inputs]
        return _evaluate(branch, own)

    cases = zip(*(results(*pair) for pair in enumerate(branches)), strict=True)
    return [lax.select_n(index, *map(jnp.asarray, case)) for case in cases]


def _unrolled(eqn: Any, inputs: list[Any]) -> list[Any]:
    body, way = eqn.params["jaxpr"], -1 if eqn.params["reverse"] else 1
    place = carried(eqn, body.jaxpr)
    constants, carry, sequences = inputs[: place.start], inputs[place], inputs[place.stop :]
    rows = []
    for i in range(eqn.params["length"])[::way]:
        outputs = _evaluate(body, [*constants, *carry, *(s[i] for s in sequences)])
        carry = outputs[: len(carry)]
        rows.append(outputs[len(carry) :])
    return [*carry, *map(jnp.stack, zip(*rows[::way], strict=True))]


def _knockout(
    choose: Callable[[list[Array], list[Array]], list[Array]],
    axes: Sequence[int],
    *arrays: Array,
) -> list[Array]:
    """A reduction over `axes`, in rounds that each `choose` between pairs."""
    count = math.prod(arrays[0].shape[axis] for axis in axes)
    moved = (jnp.moveaxis(array, axes, range(len(axes))) for array in arrays)
    left = [array.reshape(count, *array.shape[len(axes) :]) for array in moved]
    while (half := len(left[0]) // 2) > 0:
        chosen = choose([a[:half] for a in left], [a[half : 2 * half] for a in left])
        pairs = zip(chosen, left, strict=True)
        left = [jnp.concatenate([new, old[2 * half :]]) for new, old in pairs]
    return [array[0] for array in left]


def _winner(first: list[Array], second: list[Array]) -> list[Array]:
    is_first = first[0] >= second[0]
    return [jnp.where(is_first, a, b) for a, b in zip(first, second, strict=True)]
