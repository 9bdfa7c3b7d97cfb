"""Rows combined so that their covariance is the identity."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._ensemble.fusion import materialised
from .._ensemble.sums import Ensemble, matmul
from .._projection.linear import diagonal_of

Variables = Float[Array, "rows samples"]
Square = Float[Array, "rows rows"]


def whitened(rows: Variables, ensemble: Ensemble, ridge: float = 0.0) -> Variables:
    """For centred rows of order one."""
    covariance = ensemble.outer(rows, rows) + ridge * jnp.eye(len(rows), dtype=rows.dtype)
    return matmul(inverse_root(covariance), rows)


@jax.custom_jvp
def inverse_root(covariance: Square) -> Square:
    """The inverse of the Cholesky factor."""
    # LAPACK's threads spin after each call and starve XLA's, which doubles a step's time.
    return lax.platform_dependent(covariance, cpu=by_elimination, default=by_library)


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    root = inverse_root(*primals)
    change = matmul(root, matmul(tangents[0], root.T))
    lower = jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    return root, -matmul(lower * change, root)


def by_library(covariance: Square) -> Square:
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    factor = lax.linalg.cholesky(covariance)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def by_elimination(covariance: Square) -> Square:
    """Gauss's, in place: the row operations are recorded where they make zeros."""
    order = jnp.arange(len(covariance))

    def eliminate(m: Array, table: Square) -> Square:
        row = table[m]
        factors = jnp.where(order > m, row / row[m], 0)
        # Unless these are stored, the update is not vectorised and takes 20 times longer.
        factors, row = materialised((factors, row + (order == m).astype(row.dtype)))
        return table - factors[:, None] * row[None]

    table = lax.fori_loop(0, len(order), eliminate, covariance)
    operations = jnp.tril(table, -1) + jnp.eye(len(order), dtype=table.dtype)
    return operations * lax.rsqrt(diagonal_of(table))[:, None]
