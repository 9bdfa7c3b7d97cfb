"""The derivative of a root, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._promotion import standard_promotion
from .linear import times
from .spaces import Vector

_MAX_INVERSE = 1e3


# Unlike `lax.custom_root`, this traces nothing unless a derivative is asked for.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(
    equation: Callable[[Vector, Any], Vector], root: Vector, data: Any
) -> Vector:
    """`root`, which solves `equation(root, data) = 0`, with derivatives of every order."""
    return root


@implicit_root.defjvp
@standard_promotion
def _jvp(equation: Any, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    root, data = implicit_root(equation, *primals), primals[1]
    inverse = jnp.linalg.inv(jax.jacfwd(equation)(root, data))
    # The equation is scaled so that its Jacobian is near the identity. If rounding has made
    # it singular, the root is held fixed.
    inverse = jnp.where(jnp.all(jnp.abs(inverse) < _MAX_INVERSE), inverse, 0)
    _, change = jax.jvp(lambda data: equation(root, data), (data,), (tangents[1],))
    return root, -times(inverse, change)
