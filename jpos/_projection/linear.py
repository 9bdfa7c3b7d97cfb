"""The small linear algebra of a projection."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .spaces import Matrix, Vector


def times(matrix: Matrix, vector: Vector) -> Vector:
    """`matrix @ vector`, in a form that fuses and keeps full precision everywhere."""
    return jnp.sum(matrix * vector[None], axis=1)


def norm(vectors: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(jnp.sum(vectors * vectors, axis=-1))


def diagonal_of(matrices: Float[Array, "size size *batch"]) -> Float[Array, "size *batch"]:
    # A strided slice fuses with its consumers, unlike `jnp.diagonal`.
    return lax.slice_in_dim(lax.collapse(matrices, 0, 2), 0, None, len(matrices) + 1)
