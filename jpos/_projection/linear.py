"""The small linear algebra of a projection."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._safeguards import Verdict, Verdicts, is_independent
from .spaces import Matrix, Vector


def times(matrix: Matrix, vector: Vector) -> Vector:
    """`matrix @ vector`, in a form that fuses and keeps full precision everywhere."""
    return jnp.sum(matrix * vector[None], axis=1)


def norm(vectors: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(jnp.sum(vectors * vectors, axis=-1))


def diagonal_of(matrices: Float[Array, "size size *batch"]) -> Float[Array, "size *batch"]:
    # A strided slice fuses with its consumers, unlike `jnp.diagonal`.
    return lax.slice_in_dim(lax.collapse(matrices, 0, 2), 0, None, len(matrices) + 1)


def whiten(
    gram: Matrix,
    doubts: Verdicts,
    judge: Callable[[Vector], Int[Array, ""] | int] = lambda _: int(Verdict.kept),
) -> tuple[Matrix, Verdicts]:
    """Orthonormalise the constraints in order, and skip those that cannot be met.

    A constraint is skipped if there are `doubts` about it, if its gradient is not finite
    or depends on earlier ones, or if `judge` refuses its orthonormal combination.

    Returns:
        A lower triangular `W` for which `W @ gram @ W.T` is diagonal, with ones for the
        kept constraints and zeros for the others, and the verdict on each.
    """
    diagonal, degenerate = diagonal_of(gram), int(Verdict.degenerate)
    moves = jnp.isfinite(diagonal) & (diagonal > jnp.finfo(gram.dtype).tiny)
    doubts = jnp.where(moves, doubts, degenerate).astype(jnp.int32)
    usable = doubts == Verdict.kept
    scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, diagonal, 1)), 0)
    gram = jnp.where(usable[:, None] & usable[None], gram, 0) * scale[:, None] * scale[None]

    def add_row(m: Array, carry: tuple[Matrix, Verdicts]) -> tuple[Matrix, Verdicts]:
        rows, verdicts = carry
        unit = jnp.arange(len(gram)) == m
        row = unit.astype(gram.dtype) - times(rows.T, times(rows, gram[m]))
        square = jnp.sum(row * times(gram, row))
        independent = is_independent(square, jnp.sum(row * row))
        row *= lax.rsqrt(jnp.where(independent, square, 1))
        verdict = jnp.where(independent, judge(row * scale), degenerate).astype(jnp.int32)
        return (
            jnp.where((verdict == Verdict.kept) & unit[:, None], row[None], rows),
            jnp.where(unit & usable, verdict, verdicts),
        )

    rows, verdicts = lax.fori_loop(0, len(gram), add_row, (jnp.zeros_like(gram), doubts))
    return rows * scale[None], verdicts
