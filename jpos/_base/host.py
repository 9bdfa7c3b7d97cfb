"""Helpers for code that runs under JAX in a trace, and under NumPy on the host.

Outside of a trace, JAX compiles each operation for each new shape. So the processing that
follows a run is done there by NumPy, with the same functions.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .checks import is_traced


def namespace(array: Any) -> Any:
    """Return the module that `array` belongs to: `jax.numpy` or NumPy."""
    return jnp if isinstance(array, jax.Array) else np


def constant(array: Any) -> Any:
    """Apply `stop_gradient` to a JAX array, and leave a NumPy array as it is."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array


def is_tracing(tree: Any) -> bool:
    """Return whether work on `tree` would be traced, as by `jit`, `grad` or `vmap`."""
    # Under `jit`, even an operation on constants gives a tracer.
    return is_traced((tree, jax.device_put(0)))
