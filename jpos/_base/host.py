"""Code that runs both in a trace and on the host.

Outside of a trace, JAX compiles each operation for each new shape. So what follows a run
is computed there by NumPy, with the same functions.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .checks import is_traced


def namespace(array: Any) -> Any:
    """The module that `array` belongs to: `jax.numpy` or NumPy."""
    return jnp if isinstance(array, jax.Array) else np


def constant(array: Any) -> Any:
    """`stop_gradient`, which leaves a NumPy array as it is."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array


def is_tracing(tree: Any) -> bool:
    """Whether a computation on `tree` would be traced, as by `jit`, `grad` or `vmap`."""
    # Under `jit`, even an operation on constants gives a tracer.
    return is_traced((tree, jax.device_put(0)))
