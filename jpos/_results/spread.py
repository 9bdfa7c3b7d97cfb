"""Standard errors from the spread of the replicas, which lie along the first axis."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._ensemble.sums import or_one, safe_sqrt


def standard_error(means: Array) -> Array:
    count = len(means)
    deviations = means - jnp.mean(means, axis=0, keepdims=True)
    # Scaled first, because the squares of small SI values underflow in float32.
    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(deviations), axis=0))
    deviations /= or_one(scale)[None].astype(deviations.dtype)
    squares = jnp.sum((deviations * deviations.conj()).real, axis=0)
    return scale * safe_sqrt(squares / (count * (count - 1)))


def unknown_error(value: Array) -> Array:
    """What one replica has in place of an error."""
    # From NumPy, because `jax_debug_nans` stops at any NaN that JAX computes.
    return jax.device_put(np.full(value.shape, np.nan, np.finfo(value.dtype).dtype))


def jackknife(function: Callable[[PyTree], PyTree], means: PyTree) -> tuple[PyTree, PyTree]:
    """`function` of the mean of `means`, and its error, from leaving out each in turn."""
    count = len(jax.tree.leaves(means)[0])
    mean = jax.tree.map(functools.partial(jnp.mean, axis=0), means)
    value = function(mean)
    if count == 1:
        return value, jax.tree.map(unknown_error, value)
    others = jax.tree.map(
        lambda m, own: m[None] + (m[None] - own) / (count - 1), mean, means
    )
    values = jax.vmap(function)(others)
    return value, jax.tree.map(lambda leaf: (count - 1) * standard_error(leaf), values)
