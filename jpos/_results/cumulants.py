"""Cumulants from moments."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact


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
    found: list[Array] = []
    for m in range(raw.shape[-1]):
        lower = (math.comb(m, p) * found[p] * raw[..., m - 1 - p] for p in range(m))
        found.append(raw[..., m] - sum(lower))
    return jnp.stack(found, axis=-1)
