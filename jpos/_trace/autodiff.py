"""Custom rules that set the derivatives of a value apart from the value itself.

The helpers here drop a derivative, borrow one from another computation, check one, or
refuse it. Code that only a derivative needs is compiled only if that derivative is taken.
"""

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

# Reverse mode saves the arrays with this `checkpoint_name`, so that it need not repeat the
# iterations that found them.
SAVED = "jpos_root"


def along(
    function: Callable[[Array], PyTree], x: Array, direction: Array
) -> tuple[PyTree, PyTree]:
    """Return the first and second directional derivatives at `x`, without a Hessian."""
    return jax.jvp(lambda x: jax.jvp(function, (x,), (direction,))[1], (x,), (direction,))


def batched_like(inputs: PyTree, values: T) -> T:
    """Return `values` unchanged, but batched by any `vmap` that batches `inputs`.

    A derivative taken outside of that `vmap` needs a custom rule's result to be batched as
    its tangent is. XLA optimises away the `where` that ties the two together.
    """
    firsts = (jnp.ravel(leaf)[0] for leaf in jax.tree.leaves(inputs) if jnp.size(leaf))
    flag = functools.reduce(jnp.logical_and, (first == first for first in firsts), True)
    return jax.tree.map(lambda value: jnp.where(flag, value, value), values)


@jax.custom_jvp
def derivatives_only(value: Array) -> Array:
    """Return zero, with the derivatives of `value`.

    `value` itself is not computed unless those derivatives are.
    """
    # Unlike `zeros_like`, `where` gives a zero that `vmap` batches as it does `value`.
    return jnp.where(False, value, 0)


@derivatives_only.defjvp
def _derivatives_only_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return derivatives_only(*primals), tangents[0]


def held(compute: Callable[[], T]) -> T:
    """Return `stop_gradient(compute())`, without tracing the discarded derivative."""
    explicit, arrays = expose_closure(lambda _: compute(), ())
    return explicit((), jax.lax.stop_gradient(arrays))


def refused(message: str, compute: Callable[[], T]) -> T:
    """Return `compute()`, but raise `message` if anything it reads is differentiated."""
    explicit, arrays = expose_closure(lambda _: compute(), ())
    return explicit((), refusing_derivatives(message, arrays))


def with_derivatives_of(compute: Callable[[], T], values: T) -> T:
    """Return `values`, with the derivatives of `compute()` in place of their own.

    `compute` is compiled only if a derivative is taken.
    """
    explicit, arrays = expose_closure(lambda _: compute(), ())
    fixed = jax.lax.stop_gradient(values)
    return plus_derivatives(functools.partial(explicit, ()), fixed, arrays)


def flat_where_undefined(function: Callable[..., T], defined: Array) -> Callable[..., T]:
    """Wrap `function(t, x)` so that its derivatives are zero where it is not finite.

    At such a state, the function is differentiated at the safe state `defined` and then
    masked. A mask alone would leave `0 * nan` in reverse mode.
    """

    def guarded(t: Array, x: Array) -> T:
        values = jax.lax.stop_gradient(function(t, x))
        flags = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)]
        is_finite = jnp.all(jnp.stack(flags))

        def masked(value: Array, safe: Array) -> Array:
            return value + derivatives_only(jnp.where(is_finite, safe, 0))

        return jax.tree.map(masked, values, function(t, jnp.where(is_finite, x, defined)))

    return guarded


def plus_derivatives(function: Callable[[PyTree], T], values: T, inputs: PyTree) -> T:
    """Return `values`, with the derivatives of `function(inputs)` added to their own.

    `function` is not even traced unless a derivative is taken, so it must not close over a
    traced array.
    """

    def term(inputs: PyTree, _: PyTree[bool]) -> T:
        return function(inputs)

    return plus_derivatives_by(term, values, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def plus_derivatives_by(
    function: Callable[[PyTree, PyTree[bool]], T], values: T, inputs: PyTree
) -> T:
    """Return `values`, with the derivatives of `function(inputs, is_varied)` added.

    This is `plus_derivatives` for a function that needs to know which leaves of `inputs`
    are being differentiated.
    """
    return batched_like(inputs, values)


@functools.partial(plus_derivatives_by.defjvp, symbolic_zeros=True)
@standard_promotion
def _plus_derivatives_jvp(function: Any, primals: Any, tangents: Any) -> Any:
    (values, inputs), (value_tangents, input_tangents) = primals, tangents
    is_varied = _are_varied(input_tangents)
    terms = [value_tangents]
    if any(jax.tree.leaves(is_varied)):
        terms.append(
            jvp_of_varied(lambda x: function(x, is_varied), inputs, input_tangents)[1]
        )

    def total(value: Array, *parts: Any) -> Array:
        nonzero = [part for part in parts if not isinstance(part, SymbolicZero)]
        return sum(nonzero, jnp.zeros_like(value)).astype(value.dtype)

    return plus_derivatives_by(function, *primals), jax.tree.map(total, values, *terms)


class Refusal(NamedTuple):
    """A reason why a derivative may be wrong, which only values at run time can decide.

    Attributes:
        applies: Whether the derivative is wrong.
        message: The error to show the user if so.
    """

    applies: Flag
    message: str


# A test takes the order of a derivative, its inputs, and which of those are varied.
Test = Callable[[int, PyTree, PyTree[bool]], Iterable[Refusal]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 4))
def with_derivative_test(
    test: Test, throw: bool, values: T, inputs: PyTree, order: int = 1
) -> T:
    """Return `values`, with their derivatives by `inputs` checked by `test`.

    `test` is traced whenever a derivative of up to third order is, so it must not close
    over a traced array. It may raise while it is traced, or return `Refusal`s. If a refusal
    applies when the program runs, the derivative raises if `throw` is set, and is NaN
    otherwise. `order` is the order of the next derivative to be taken.
    """
    return batched_like(inputs, values)


@functools.partial(with_derivative_test.defjvp, symbolic_zeros=True)
@standard_promotion
def _tested_jvp(test: Test, throw: bool, order: int, primals: Any, tangents: Any) -> Any:
    (values, inputs), (value_tangents, input_tangents) = primals, tangents
    varied = [c for c in jax.tree.leaves(input_tangents) if not isinstance(c, SymbolicZero)]
    fixed, is_varied = jax.lax.stop_gradient(inputs), _are_varied(input_tangents)
    refusals = list(test(order, fixed, is_varied)) if varied else []
    values = with_derivative_test(test, throw, values, inputs, order)
    if not varied:
        return values, value_tangents
    nan_if_refused = 0.0
    for applies, message in refusals:
        applies = eqx.error_if(applies, applies, message) if throw else applies
        nan_if_refused += jnp.where(applies, jnp.nan, 0)
    # This zero takes the next test into the derivative of the derivative.
    next_test = (
        with_derivative_test(test, throw, jnp.zeros(()), inputs, order + 1)
        if order < 3
        else 0.0
    )

    def total(value: Array, tangent: Any) -> Array:
        if not isinstance(tangent, SymbolicZero):
            return (tangent * (1 + nan_if_refused + next_test)).astype(value.dtype)
        # A symbolic zero cannot carry a NaN, so the inputs' tangents carry it instead.
        tie = sum(jnp.sum(part).real for part in varied)
        tie = (
            jnp.where(jnp.isnan(nan_if_refused), nan_if_refused * tie, 0) + next_test * tie
        )
        return jnp.broadcast_to(tie, value.shape).astype(value.dtype)

    return values, jax.tree.map(total, values, value_tangents)


def _are_varied(tangents: PyTree) -> PyTree[bool]:
    """Return, for each tangent, whether it is not a symbolic zero."""
    return jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)


def plus_curvature(function: Callable[[PyTree], T], values: T, x: Array, data: PyTree) -> T:
    """Return `values`, with `function(data)` added to their second derivatives by `x`.

    The addition is entry by entry, and leaves the first derivatives unchanged. `function`
    is traced only for second derivatives, so it must not close over a traced array.
    """
    zeros = _curved(function, jax.lax.stop_gradient(values), x, jax.lax.stop_gradient(data))
    return jax.tree.map(jnp.add, values, zeros)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _curved(function: Callable[[PyTree], T], like: T, x: Array, data: PyTree) -> T:
    """Return zeros shaped as `like`, with zero slope and the curvature `function(data)`."""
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
    """Return `values`, but raise `message` if they are differentiated."""
    return values


@refusing_derivatives.defjvp
def _refusing_derivatives_jvp(message: str, primals: Any, tangents: Any) -> NoReturn:
    raise ValueError(message)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def first_order_only(message: str, value: Array) -> Array:
    """Return `value`, but raise `message` if it is differentiated twice."""
    return value


@first_order_only.defjvp
def _first_order_jvp(message: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return refusing_derivatives(message, *primals), tangents[0]
