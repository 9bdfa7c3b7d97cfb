"""Derivatives: along a direction, without a value, or refused."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def along(
    function: Callable[[Array], PyTree], x: Array, direction: Array
) -> tuple[PyTree, PyTree]:
    """The first and second derivatives along a direction, without a Hessian."""
    return jax.jvp(lambda x: jax.jvp(function, (x,), (direction,))[1], (x,), (direction,))


@jax.custom_jvp
def derivatives_only(value: Array) -> Array:
    """Zero, with the derivatives of `value`, which is not computed unless they are."""
    # Under `vmap`, second derivatives need this to be batched as `value` is.
    return jnp.where(False, value, 0)


@derivatives_only.defjvp
def _derivatives_only_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return derivatives_only(*primals), tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_derivatives(message: str, values: PyTree) -> PyTree:
    """`values`, or an error with `message` if they are being differentiated."""
    return values


@refusing_derivatives.defjvp
def _refusal(message: str, primals: Any, tangents: Any) -> NoReturn:
    raise ValueError(message)
