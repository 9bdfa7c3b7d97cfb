"""Standard errors from the spread of the replicas, and cumulants from moments."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jpos._base.ensemble import safe_sqrt
from jpos._base.host import constant, namespace


def standard_error(means: Any) -> Any:
    """Return the standard error of the mean over the replicas, on the first axis."""
    xp, count = namespace(means), len(means)
    deviations = means - means.mean(axis=0, keepdims=True)
    # Scaled first, because the squares of small SI values underflow in float32.
    scale = constant(abs(deviations).max(axis=0))
    deviations /= xp.where(scale > 0, scale, 1)[None].astype(deviations.dtype)
    squares = (deviations * deviations.conj()).real.sum(axis=0)
    return scale * (np.sqrt if xp is np else safe_sqrt)(squares / (count * (count - 1)))


def unknown_error(value: Array) -> Array:
    """Return NaNs shaped like `value`, which a single replica has in place of an error."""
    # From NumPy, because `jax_debug_nans` stops at any NaN that JAX computes.
    return jax.device_put(np.full(value.shape, np.nan, np.finfo(value.dtype).dtype))


def jackknife(function: Callable[[PyTree], PyTree], means: PyTree) -> tuple[PyTree, PyTree]:
    """Return `function` of the mean of `means`, and the jackknife's standard error of that.

    The replicas lie along the first axis, and each is left out in turn.
    """
    count = len(jax.tree.leaves(means)[0])
    mean = jax.tree.map(functools.partial(jnp.mean, axis=0), means)
    value = function(mean)
    if count == 1:
        return value, jax.tree.map(unknown_error, value)
    leave_one_out = jax.tree.map(
        lambda m, replicas: m[None] + (m[None] - replicas) / (count - 1), mean, means
    )
    values = jax.vmap(function)(leave_one_out)
    return value, jax.tree.map(lambda leaf: (count - 1) * standard_error(leaf), values)


def cumulants(moments: ArrayLike | list[float]) -> Inexact[Array, "*batch order"]:
    """The cumulants of orders 1 to `m`, from the raw moments of orders 1 to `m`.

    The orders run along the last axis, so `cumulants(solution.mean)` works when
    `measure` returns `x ** jnp.arange(1, m + 1)`.
    """
    raw = jnp.asarray(moments) * 1.0
    if raw.ndim == 0 or raw.shape[-1] == 0:
        raise ValueError(
            "`moments` must hold the orders 1, 2, ... along its last axis, but has the "
            f"shape {raw.shape}."
        )
    kappas: list[Array] = []
    for m in range(raw.shape[-1]):
        lower = (math.comb(m, p) * kappas[p] * raw[..., m - 1 - p] for p in range(m))
        kappas.append(raw[..., m] - sum(lower))
    return jnp.stack(kappas, axis=-1)
