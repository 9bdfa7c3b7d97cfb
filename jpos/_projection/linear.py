"""The small linear algebra of a projection."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._observables.spaces import Matrix, Vector

Mask = Bool[Array, " constraints"]

# A direction whose Rayleigh quotient is below this many roundings is not resolved.
_MIN_ROUNDINGS = 256


def times(matrix: Matrix, vector: Vector) -> Vector:
    """`matrix @ vector`, in a form that fuses and keeps full precision everywhere."""
    return jnp.sum(matrix * vector[None], axis=1)


def norm(vectors: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(jnp.sum(vectors * vectors, axis=-1))


def diagonal_of(matrix: Matrix) -> Vector:
    # A strided slice fuses with its consumers, unlike `jnp.diagonal`.
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def whiten(
    gram: Matrix,
    usable: Mask,
    admissible: Callable[[Vector], Array | bool] = lambda _: True,
) -> tuple[Matrix, Mask]:
    """Orthonormalise the constraints in order, and skip those that cannot be met.

    A constraint is skipped if it is not `usable`, if its gradient is not finite or
    depends on earlier ones, or if its orthonormal combination is not `admissible`.

    Returns:
        A lower triangular `W` for which `W @ gram @ W.T` is diagonal, with ones for the
        kept constraints and zeros for the others, and the mask of the kept ones.
    """
    limits = jnp.finfo(gram.dtype)
    diagonal = diagonal_of(gram)
    usable &= jnp.isfinite(diagonal) & (diagonal > limits.tiny)
    scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, diagonal, 1)), 0)
    gram = jnp.where(usable[:, None] & usable[None], gram, 0) * scale[:, None] * scale[None]

    def add_row(m: Array, rows: Matrix) -> Matrix:
        unit = jnp.arange(len(gram)) == m
        row = unit - times(rows.T, times(rows, gram[m]))
        square = jnp.sum(row * times(gram, row))
        resolved = square > _MIN_ROUNDINGS * limits.eps * jnp.sum(row * row)
        row *= lax.rsqrt(jnp.where(resolved, square, 1))
        keep = resolved & admissible(row * scale)
        return jnp.where(keep & unit[:, None], row[None], rows)

    rows = lax.fori_loop(0, len(gram), add_row, jnp.zeros_like(gram))
    return rows * scale[None], diagonal_of(rows) != 0
