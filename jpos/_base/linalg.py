"""The small linear algebra of a projection.

Making functions orthonormal in turn, from their Gram matrix `G`.

The result is the lower triangular `W = cholesky(G)^-1`, but with a row of zeros for each
function that is skipped, such as one that the earlier ones span. So `W G W'` is diagonal,
with ones and zeros, and the first rows of `W` serve for the first functions.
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


def times(matrix: Matrix, vector: Vector) -> Vector:
    """`matrix @ vector`, in a form that fuses and keeps full precision everywhere."""
    return jnp.sum(matrix * vector[None], axis=1)


def norm(vectors: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(jnp.sum(vectors * vectors, axis=-1))


def diagonal_of(matrices: Float[Array, "size size *batch"]) -> Float[Array, "size *batch"]:
    # A strided slice fuses with its consumers, unlike `jnp.diagonal`.
    return lax.slice_in_dim(lax.collapse(matrices, 0, 2), 0, None, len(matrices) + 1)


Gram = Float[Array, "size size *batch"]
Judge = Callable[[Vector], Int[Array, ""] | int]


def is_independent(square: Scalar, size: Scalar) -> Flag:
    """Whether what is left of a gradient, after earlier ones, is more than rounding."""
    return square > 256 * jnp.finfo(square.dtype).eps * size


def ridge(size: int, dtype: Any) -> float:
    """What keeps the covariance of `size` standardised components positive definite, even
    if they are all the same or the ensemble is a point."""
    eps = float(jnp.finfo(dtype).eps)
    return max(eps ** (2 / 3), 16 * size * eps)


def _accept(_: Vector) -> int:
    return int(Verdict.kept)


@jax.custom_jvp
def inverse_root(gram: Gram) -> Gram:
    """`W`, for a finite Gram matrix or a batch of them."""
    return _eliminated(gram, _accept)[0]


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Gram, Gram]:
    root = inverse_root(*primals)
    change = _product(root, _product(tangents[0], root.swapaxes(0, 1)))
    lower = np.tri(len(root), dtype=root.dtype) - np.eye(len(root), dtype=root.dtype) / 2
    lower = jnp.expand_dims(lower, range(2, root.ndim))
    return root, -_product(lower * change, root)


def _product(left: Gram, right: Gram) -> Gram:
    if left.ndim == 2:
        return matmul(left, right)
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def whitened(
    rows: Float[Array, "rows samples"], ensemble: Ensemble, ridge: float = 0.0
) -> Float[Array, "rows samples"]:
    """Centred rows of order one, combined so that their covariance is the identity."""
    covariance = ensemble.outer(rows, rows) + ridge * jnp.eye(len(rows), dtype=rows.dtype)
    return matmul(inverse_root(covariance), rows)


def whiten(
    gram: Matrix, doubts: Verdicts, judge: Judge = _accept
) -> tuple[Matrix, Verdicts]:
    """`W` for the gradients of constraints, and the verdict on each.

    One is also skipped if there are `doubts` about it, if its gradient is not finite, or if
    `judge` refuses its orthonormal combination.
    """
    diagonal = diagonal_of(gram)
    moves = jnp.isfinite(diagonal) & (diagonal > jnp.finfo(gram.dtype).tiny)
    doubts = jnp.where(moves, doubts, int(Verdict.degenerate)).astype(jnp.int32)
    usable = doubts == Verdict.kept
    scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, diagonal, 1)), 0)
    gram = jnp.where(usable[:, None] & usable[None], gram, 0) * scale[:, None] * scale[None]
    rows, verdicts = _eliminated(gram, lambda row: judge(row * scale))
    return rows * scale[None], jnp.where(usable, verdicts, doubts)


def _eliminated(gram: Gram, judge: Judge) -> tuple[Gram, Verdicts]:
    """Gauss's elimination in place: the row operations are recorded where they make zeros.

    LAPACK cannot skip a row, and its threads spin after each call and starve XLA's.
    """
    diagonal = diagonal_of(gram)
    order = np.arange(len(gram), dtype=np.int32).reshape(-1, *[1] * (gram.ndim - 2))

    def eliminate(table: Gram, m: Array) -> tuple[Gram, Array]:
        square, row = table[m, m], jnp.where(order == m, 1, table[m])
        combination = jnp.where(order <= m, row, 0)
        is_new = is_independent(square, jnp.sum(combination**2 * diagonal, axis=0))
        scale = lax.rsqrt(jnp.where(is_new, square, 1))[None]
        verdict = jnp.where(is_new, judge(combination * scale), int(Verdict.degenerate))
        scale = jnp.where((verdict == Verdict.kept)[None], scale, 0)
        # Unless these are in memory, the update is not vectorised and takes 20 times
        # longer.
        factors, row, done = materialised(
            (jnp.where(order > m, row * scale**2, 0), row, combination * scale)
        )
        rest = jnp.where((order == m)[None], 0, table) - factors[:, None] * row[None]
        return jnp.where((order == m)[:, None], done[None], rest), verdict.astype(jnp.int32)

    return lax.scan(eliminate, gram, jnp.asarray(order.ravel()))
