"""Gram-Schmidt orthonormalisation from a Gram matrix, and other small linear algebra.

Functions with the Gram matrix `G` are made orthonormal, in order, by the lower triangular
whitening matrix `W = cholesky(G)^-1`. Here `W` has a row of zeros for each function that is
skipped, such as one that the earlier ones span. So `W G W'` is diagonal, with ones and
zeros, and the first rows of `W` serve for the first functions.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .diagnostics import Verdict, Verdicts
from .ensemble import Ensemble, matmul
from .types import Flag, Matrix, Scalar, Vector
from .xla import materialised

Gram = Float[Array, "size size *batch"]
# Gives the `Verdict` on a function, from the coefficients of its orthonormal combination.
Judge = Callable[[Vector], Int[Array, ""] | int]


def matvec(matrix: Matrix, vector: Vector) -> Vector:
    """Return `matrix @ vector`, in a form that fuses and has full precision everywhere."""
    return jnp.sum(matrix * vector[None], axis=1)


def norm(vectors: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(jnp.sum(vectors * vectors, axis=-1))


def diagonal_of(matrices: Float[Array, "size size *batch"]) -> Float[Array, "size *batch"]:
    # A strided slice fuses with its consumers, unlike `jnp.diagonal`.
    return lax.slice_in_dim(lax.collapse(matrices, 0, 2), 0, None, len(matrices) + 1)


def is_independent(square: Scalar, size: Scalar) -> Flag:
    """Return whether a vector is linearly independent of earlier ones, beyond rounding.

    `square` is its squared norm after orthogonalisation, and `size` is the sum of the
    squared norms of the terms that were combined.
    """
    return square > 256 * jnp.finfo(square.dtype).eps * size


def ridge(size: int, dtype: Any) -> float:
    """Return the diagonal shift that keeps a covariance matrix positive definite.

    The shift suffices for `size` standardised components, even if they are all the same or
    the ensemble is a point.
    """
    eps = float(jnp.finfo(dtype).eps)
    return max(eps ** (2 / 3), 16 * size * eps)


def _accept(_: Vector) -> int:
    return int(Verdict.kept)


@jax.custom_jvp
def inverse_cholesky(gram: Gram) -> Gram:
    """Return the whitening matrix `cholesky(gram)^-1` of each finite Gram matrix.

    A function that the earlier ones span gets a row of zeros.
    """
    return _eliminated(gram, _accept)[0]


@inverse_cholesky.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Gram, Gram]:
    root = inverse_cholesky(*primals)
    change = _product(root, _product(tangents[0], root.swapaxes(0, 1)))
    lower = np.tri(len(root), dtype=root.dtype) - np.eye(len(root), dtype=root.dtype) / 2
    lower = jnp.expand_dims(lower, range(2, root.ndim))
    return root, -_product(lower * change, root)


def _product(left: Gram, right: Gram) -> Gram:
    """Multiply matrices that have any batch axes last."""
    if left.ndim == 2:
        return matmul(left, right)
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def whitened(
    rows: Float[Array, "rows samples"], ensemble: Ensemble, ridge: float = 0.0
) -> Float[Array, "rows samples"]:
    """Combine centred rows of order one so that their covariance is the identity."""
    covariance = ensemble.outer(rows, rows) + ridge * jnp.eye(len(rows), dtype=rows.dtype)
    return matmul(inverse_cholesky(covariance), rows)


def whiten(
    gram: Matrix, prior_verdicts: Verdicts, judge: Judge = _accept
) -> tuple[Matrix, Verdicts]:
    """Return the whitening matrix of the constraints' gradients, and a verdict on each.

    A constraint is skipped, with a row of zeros, if its entry of `prior_verdicts` is not
    `kept`, if its gradient is zero, not finite or spanned by earlier ones, or if `judge`
    refuses its orthonormal combination.
    """
    diagonal = diagonal_of(gram)
    moves = jnp.isfinite(diagonal) & (diagonal > jnp.finfo(gram.dtype).tiny)
    prior_verdicts = jnp.where(moves, prior_verdicts, int(Verdict.degenerate)).astype(
        jnp.int32
    )
    usable = prior_verdicts == Verdict.kept
    scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, diagonal, 1)), 0)
    gram = jnp.where(usable[:, None] & usable[None], gram, 0) * scale[:, None] * scale[None]
    rows, verdicts = _eliminated(gram, lambda row: judge(row * scale))
    return rows * scale[None], jnp.where(usable, verdicts, prior_verdicts)


def _eliminated(gram: Gram, judge: Judge) -> tuple[Gram, Verdicts]:
    """Return the whitening matrix and the verdicts, by Gaussian elimination in place.

    The row operations are recorded in the entries that they make zero. LAPACK is not used
    because it cannot skip a row, and its threads spin after each call and starve XLA's.
    """
    diagonal = diagonal_of(gram)
    order = np.arange(len(gram), dtype=np.int32).reshape(-1, *[1] * (gram.ndim - 2))

    def eliminate(table: Gram, m: Array) -> tuple[Gram, Array]:
        pivot, row = table[m, m], jnp.where(order == m, 1, table[m])
        combination = jnp.where(order <= m, row, 0)
        is_new = is_independent(pivot, jnp.sum(combination**2 * diagonal, axis=0))
        scale = lax.rsqrt(jnp.where(is_new, pivot, 1))[None]
        verdict = jnp.where(is_new, judge(combination * scale), int(Verdict.degenerate))
        scale = jnp.where((verdict == Verdict.kept)[None], scale, 0)
        # Unless these vectors are in memory, the update is not vectorised and takes 20
        # times longer.
        factors, row, orthonormal = materialised(
            (jnp.where(order > m, row * scale**2, 0), row, combination * scale)
        )
        rest = jnp.where((order == m)[None], 0, table) - factors[:, None] * row[None]
        return jnp.where((order == m)[:, None], orthonormal[None], rest), verdict.astype(
            jnp.int32
        )

    return lax.scan(eliminate, gram, jnp.asarray(order.ravel()))
