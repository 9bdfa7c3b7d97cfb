"""The sizes of a matrix's eigenvalues, from products and inverses alone.

JAX finds the eigenvalues of a general matrix on some platforms only.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import matmul, or_one
from jpos._base.types import Scalar

from .backward import Square, inverse

# After so many squarings, a norm of 1e9 times the radius leaves an error of half a percent.
_NUM_SQUARINGS = 12
# Each iteration halves a large eigenvalue, until the convergence turns quadratic.
_MAX_SIGN_ITERATIONS = 100
# A mode that grows by less than this in a step counts as neutral.
_NEUTRAL = 1e-3


def spectral_radius(matrix: Square) -> Scalar:
    """Return the largest modulus of an eigenvalue, as the limit of `norm(A**n)**(1/n)`."""

    def square(power: Square, _: None) -> tuple[Square, Scalar]:
        norm = jnp.max(jnp.abs(power))
        power = power / or_one(norm)
        return matmul(power, power), norm

    _, norms = lax.scan(square, matrix, length=_NUM_SQUARINGS + 1)
    return jnp.prod(norms ** (0.5 ** jnp.arange(len(norms))).astype(norms.dtype))


def largest_growing(z: Square) -> Scalar:
    """Return the largest modulus of an eigenvalue with a positive real part, or else zero.

    Newton's iteration for the matrix sign function gives the projector on those modes.
    """
    if len(z) == 1:
        return jnp.maximum(z[0, 0], 0)
    identity, eps = jnp.eye(len(z), dtype=z.dtype), jnp.finfo(z.dtype).eps

    def iterate(old: tuple[Square, Array, Array]) -> tuple[Square, Array, Array]:
        sign = (old[0] + inverse(old[0])) / 2
        moved = jnp.max(jnp.abs(sign - old[0])) > eps**0.5 * jnp.max(jnp.abs(sign))
        return sign, moved, old[2] + 1

    neutral: Float[Array, ""] = _NEUTRAL + 16 * eps * spectral_radius(z)
    sign, _, _ = lax.while_loop(
        lambda state: state[1] & (state[2] < _MAX_SIGN_ITERATIONS),
        iterate,
        (z - neutral * identity, jnp.array(True), jnp.int32(0)),
    )
    projector = (identity + sign) / 2
    # Projecting on both sides lets the projector's rounding error meet the stiff modes only
    # squared.
    return spectral_radius(matmul(projector, matmul(z, projector)))
