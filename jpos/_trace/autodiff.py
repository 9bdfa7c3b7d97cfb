"""Derivatives: along a direction, without a value, left out, borrowed or refused."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jpos._base.closures import expose_closure, jvp_of_varied
from jpos._base.promotion import standard_promotion
from jpos._base.types import Flag

T = TypeVar("T")


def along(
    function: Callable[[Array], PyTree], x: Array, direction: Array
) -> tuple[PyTree, PyTree]:
    """The first and second derivatives along a direction, without a Hessian."""
    return jax.jvp(lambda x: jax.jvp(function, (x,), (direction,))[1], (x,), (direction,))


def batched_like(inputs: PyTree, values: T) -> T:
    """`values`, batched by any `vmap` over `inputs`. A derivative outside of that `vmap`
    needs a custom rule's result to be batched as its tangent is. XLA drops the choice."""
    firsts = (jnp.ravel(leaf)[0] for leaf in jax.tree.leaves(inputs) if jnp.size(leaf))
    flag = functools.reduce(jnp.logical_and, (first == first for first in firsts), True)
    return jax.tree.map(lambda value: jnp.where(flag, value, value), values)


@jax.custom_jvp
def derivatives_only(value: Array) -> Array:
    """Zero, with the derivatives of `value`, which is not computed unless they are."""
    # Under `vmap`, this is batched as `value` is.
    return jnp.where(False, value, 0)


@derivatives_only.defjvp
def _derivatives_only_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return derivatives_only(*primals), tangents[0]


def held(compute: Callable[[], T]) -> T:
    """`stop_gradient(compute())`, but the derivative is not traced and then thrown away."""
    explicit, arrays = expose_closure(lambda _: compute(), ())
    return explicit((), jax.lax.stop_gradient(arrays))


def refused(message: str, compute: Callable[[], T]) -> T:
    """`compute()`, or an error with `message` if anything in it is being differentiated."""
    explicit, arrays = expose_closure(lambda _: compute(), ())
    return explicit((), refusing_derivatives(message, arrays))


def with_derivatives_of(compute: Callable[[], T], values: T) -> T:
    """`values`, with the derivatives of `compute()`, which is compiled only for those."""
    explicit, arrays = expose_closure(lambda _: compute(), ())
    fixed = jax.lax.stop_gradient(values)
    return plus_derivatives(functools.partial(explicit, ()), fixed, arrays)


def flat_where_undefined(function: Callable[..., T], defined: Array) -> Callable[..., T]:
    """`function(t, x)`, whose derivatives are zero where it is not finite. They are taken
    at the state `defined` there, since a mask would leave `0 * nan` in reverse mode."""

    def guarded(t: Array, x: Array) -> T:
        values = jax.lax.stop_gradient(function(t, x))
        flags = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)]
        is_finite = jnp.all(jnp.stack(flags))

        def masked(value: Array, safe: Array) -> Array:
            return value + derivatives_only(jnp.where(is_finite, safe, 0))

        return jax.tree.map(masked, values, function(t, jnp.where(is_finite, x, defined)))

    return guarded


def plus_derivatives(function: Callable[[PyTree], T], values: T, inputs: PyTree) -> T:
    """`values`, whose derivatives gain those of `function(inputs)`. That is not even traced
    unless they are asked for, so it must close over no traced array."""

    def term(inputs: PyTree, _: PyTree[bool]) -> T:
        return function(inputs)

    return plus_derivatives_by(term, values, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def plus_derivatives_by(
    function: Callable[[PyTree, PyTree[bool]], T], values: T, inputs: PyTree
) -> T:
    """`plus_derivatives`, for a function that also learns which inputs are varied."""
    return batched_like(inputs, values)


@functools.partial(plus_derivatives_by.defjvp, symbolic_zeros=True)
@standard_promotion
def _plus_derivatives_jvp(function: Any, primals: Any, tangents: Any) -> Any:
    (values, inputs), (own, changes) = primals, tangents
    is_varied = _are_varied(changes)
    terms = [own]
    if any(jax.tree.leaves(is_varied)):
        terms.append(jvp_of_varied(lambda x: function(x, is_varied), inputs, changes)[1])

    def total(value: Array, *parts: Any) -> Array:
        known = [part for part in parts if not isinstance(part, SymbolicZero)]
        return sum(known, jnp.zeros_like(value)).astype(value.dtype)

    return plus_derivatives_by(function, *primals), jax.tree.map(total, values, *terms)


class Refusal(NamedTuple):
    """A derivative is wrong if this `applies`, for the reason in the `message`."""

    applies: Flag
    message: str


# From the order of a derivative, its inputs and which of those are varied.
Test = Callable[[int, PyTree, PyTree[bool]], Iterable[Refusal]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 4))
def tested(test: Test, throw: bool, values: T, inputs: PyTree, order: int = 1) -> T:
    """`values`. Where a derivative of up to third order is traced, so is `test`, which must
    close over no traced array. It may raise at once. If instead one of its refusals applies
    when the program runs, the derivative raises then, or is NaN unless it is to `throw`."""
    return batched_like(inputs, values)


@functools.partial(tested.defjvp, symbolic_zeros=True)
@standard_promotion
def _tested_jvp(test: Test, throw: bool, order: int, primals: Any, tangents: Any) -> Any:
    (values, inputs), (own, changes) = primals, tangents
    varied = [c for c in jax.tree.leaves(changes) if not isinstance(c, SymbolicZero)]
    fixed, is_varied = jax.lax.stop_gradient(inputs), _are_varied(changes)
    refusals = list(test(order, fixed, is_varied)) if varied else []
    values = tested(test, throw, values, inputs, order)
    if not varied:
        return values, own
    spoiled = 0.0
    for applies, message in refusals:
        applies = eqx.error_if(applies, applies, message) if throw else applies
        spoiled += jnp.where(applies, jnp.nan, 0)
    # This zero takes the next test into the derivative of the derivative.
    later = tested(test, throw, jnp.zeros(()), inputs, order + 1) if order < 3 else 0.0

    def total(value: Array, change: Any) -> Array:
        if not isinstance(change, SymbolicZero):
            return (change * (1 + spoiled + later)).astype(value.dtype)
        # Autodiff takes this derivative for zero, so it is tied to the inputs instead.
        tie = sum(jnp.sum(part).real for part in varied)
        tie = jnp.where(jnp.isnan(spoiled), spoiled * tie, 0) + later * tie
        return jnp.broadcast_to(tie, value.shape).astype(value.dtype)

    return values, jax.tree.map(total, values, own)


def _are_varied(tangents: PyTree) -> PyTree[bool]:
    return jax.tree.map(lambda change: not isinstance(change, SymbolicZero), tangents)


def plus_curvature(function: Callable[[PyTree], T], values: T, x: Array, data: PyTree) -> T:
    """`values`, whose second derivatives by `x`, entry by entry, gain `function(data)`.
    That is traced only for those, so it must close over no traced array."""
    zeros = _curved(function, jax.lax.stop_gradient(values), x, jax.lax.stop_gradient(data))
    return jax.tree.map(jnp.add, values, zeros)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _curved(function: Callable[[PyTree], T], like: T, x: Array, data: PyTree) -> T:
    ones = batched_like(data, jax.tree.map(jnp.ones_like, like))
    return _scaled(ones, derivatives_only(x))


@_curved.defjvp
@standard_promotion
def _curved_jvp(function: Any, primals: Any, tangents: Any) -> Any:
    def slopes(inputs: tuple[Array, PyTree]) -> PyTree:
        return _scaled(function(jax.lax.stop_gradient(inputs[1])), inputs[0])

    zeros = _curved(function, *primals)
    slope = plus_derivatives(slopes, jax.lax.stop_gradient(zeros), primals[1:])
    return zeros, _scaled(slope, tangents[1])


def _scaled(tree: T, factor: Array) -> T:
    return jax.tree.map(lambda leaf: (leaf * factor).astype(leaf.dtype), tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_derivatives(message: str, values: PyTree) -> PyTree:
    """`values`, or an error with `message` if they are being differentiated."""
    return values


@refusing_derivatives.defjvp
def _refusal(message: str, primals: Any, tangents: Any) -> NoReturn:
    raise ValueError(message)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def first_order_only(message: str, value: Array) -> Array:
    """`value`, or an error with `message` if it is differentiated twice."""
    return value


@first_order_only.defjvp
def _first_order_jvp(message: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return refusing_derivatives(message, *primals), tangents[0]


# Reverse mode keeps the arrays with this name, so that it need not iterate again.
SAVED = "jpos_root"
