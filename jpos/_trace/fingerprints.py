"""Fingerprints: hashable values that are equal only for operations which compute the same.

The `repr` of a fingerprint is the same in every process, so a checkpoint can hold its
digest.
"""

import enum
import hashlib
import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from .interpreter import bind, interpret

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
# How deep nested derivative rules are followed. Most call their own function again.
_MAX_RULE_DEPTH = 2


def fingerprint(eqn: Any, with_traces: bool = True, depth: int = 0) -> Hashable:
    """Return the fingerprint of an equation's primitive, parameters and result types.

    The equation's inputs are left out, and so are its inner jaxprs unless `with_traces` is
    set. `depth` counts the custom derivative rules that enclose the equation.
    """
    name, has_rule = eqn.primitive.name, eqn.primitive.name in _WITH_RULES

    def of_setting(value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            return _of_trace(value, depth) if with_traces else None
        if isinstance(value, tuple | list):
            return tuple(map(of_setting, value))
        if isinstance(value, int | float | complex | str | enum.Enum | np.dtype | None):
            return repr(value)
        if eqx.is_array(value):
            return content(value)
        # The objects that hold a rule are new in each trace, so `_of_rule` stands in.
        return None if has_rule else _Opaque(value)

    settings = tuple((key, of_setting(eqn.params[key])) for key in sorted(eqn.params))
    types = tuple(var.aval.str_short() for var in eqn.outvars)
    rule = _of_rule(eqn, depth + 1) if has_rule and depth < _MAX_RULE_DEPTH else None
    return name, _Opaque(eqn.primitive), settings, types, rule


def content(value: Any) -> Hashable:
    """Return the fingerprint of an array. A tracer's is equal to no other fingerprint."""
    if isinstance(value, jax.core.Tracer):
        return _Opaque(object())
    dtype, shape, data = raw(value)
    return dtype, shape, hashlib.sha256(data).hexdigest()


def raw(value: Any) -> tuple[str, tuple[int, ...], bytes]:
    """Return the dtype name, the shape and the bytes of an array or a random key.

    Checkpoints hold a digest of this tuple, so its layout must not change.
    """
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.name, array.shape, array.tobytes()


@dataclass(frozen=True, eq=False)
class _Opaque:
    """A part of a fingerprint that has no stable text, such as a callback.

    The wrapped object is compared by its own `==`, but hashed and printed by its type
    alone.
    """

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and (self.value == other.value) is True

    def __repr__(self) -> str:
        return type(self.value).__name__


def _of_trace(trace: Any, depth: int) -> Hashable:
    """Return the fingerprint of a jaxpr: its equations, their wiring and its constants."""
    closed = trace if hasattr(trace, "consts") else core.ClosedJaxpr(trace, ())
    operations, places = [], itertools.count(len(closed.in_avals))

    def operation(eqn: Any, inputs: list[Hashable]) -> list[Hashable]:
        operations.append((fingerprint(eqn, depth=depth), *inputs))
        return [next(places) for _ in eqn.outvars]

    results = interpret(closed, range(len(closed.in_avals)), content, operation)
    return tuple(operations), tuple(results)


def _of_rule(eqn: Any, depth: int) -> Hashable:
    """Return the fingerprint of the derivative of a `custom_jvp` or `custom_vjp` call.

    The rule needs a fingerprint because it may read other numbers than the function itself.
    """

    def derivative(*inputs: Any) -> Any:
        varied, fixed = eqx.partition(list(inputs), eqx.is_inexact_array)

        def outputs(varied: Any) -> Any:
            values = bind(eqn, eqx.combine(varied, fixed))
            return list(filter(eqx.is_inexact_array, values))

        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(outputs, (varied,), (varied,))[1]
        values, pullback = jax.vjp(outputs, varied)
        return pullback(values)

    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    try:
        return _of_trace(jax.make_jaxpr(derivative)(*shapes), depth)
    except Exception:  # A user's rule may raise anything, and may never be needed.
        return _Opaque(object())
