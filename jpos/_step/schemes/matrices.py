"""Exponentials of a matrix and integrals over them, by scaling and squaring.

A Taylor series gives the result for a short step, which is then doubled. A library's `expm`
of a block matrix gives the same at many times the cost, and its formula for the covariance
overflows when the matrix is stiff. What is doubled here is the exponential less the
identity, so slow modes keep their digits.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jpos._base import linalg
from jpos._base.ensemble import matmul

Matrix = Inexact[Array, "size size"]
Real = Float[Array, "size size"]
Vector = Inexact[Array, " size"]

# The series have this many terms, which is enough for a norm of up to `_SHORT`.
_NUM_TERMS, _SHORT = 10, 1 / 16
# The length of the doubling loops, which bounds the norm of a matrix.
_MAX_DOUBLINGS = 64
# Each iteration halves the error of a small root, so these reach eigenvalues of 1e-15.
_ROOT_ITERATIONS = 32


def phi_matrices(z: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return the matrices `exp(z)`, `(exp(z) - 1) / z` and `(exp(z) - 1 - z) / z**2`."""
    identity = jnp.eye(len(z), dtype=z.dtype)

    def series(z: Matrix) -> tuple[Matrix, ...]:
        phi2 = _exponential_series(lambda term: matmul(z, term), identity, 2)
        phi1 = identity + matmul(z, phi2)
        return matmul(z, phi1), phi1, phi2

    def double(change: Matrix, phi1: Matrix, phi2: Matrix) -> tuple[Matrix, ...]:
        both = 2 * identity + change
        return (
            matmul(both, change),
            matmul(both, phi1) / 2,
            (matmul(both, phi2) + phi1) / 4,
        )

    change, phi1, phi2 = _by_doubling(z, series, double)
    return identity + change, phi1, phi2


def covariance_root(z: Real, spread: Float[Array, "size noises"]) -> Real:
    """Return the Cholesky factor of the covariance of `dx = z x ds + spread dW` at `s = 1`.

    The state starts at zero. A small ridge keeps the factorisation defined.
    """
    identity, source = jnp.eye(len(z), dtype=z.dtype), matmul(spread, spread.T)

    def series(z: Real) -> tuple[Real, ...]:
        def grow(covariance: Real) -> Real:
            product = matmul(z, covariance)
            return product + product.T

        phi1 = _exponential_series(lambda term: matmul(z, term), identity, 1)
        return matmul(z, phi1), _exponential_series(grow, source, 1)

    def double(change: Real, covariance: Real) -> tuple[Real, ...]:
        flow = identity + change
        carried = matmul(matmul(flow, covariance), flow.T)
        return matmul(identity + flow, change), (covariance + carried) / 2

    _, covariance = _by_doubling(z, series, double)
    variances = jnp.diagonal(covariance)
    # NaN must pass. A component that no noise reaches is set aside.
    is_still = variances <= 0
    size = jnp.sqrt(jnp.where(is_still, 1, variances))
    inverse = jnp.where(is_still, 0, 1 / size)
    ridge = linalg.ridge(len(z), z.dtype)
    correlation = covariance * inverse[:, None] * inverse[None] + ridge * identity
    size = jnp.where(is_still, 0, size / math.sqrt(1 + ridge))
    return size[:, None] * jnp.linalg.cholesky(correlation)


def affine_flow(
    z: Matrix, share: Float[Array, ""], state: Vector, source: Vector
) -> Vector:
    """Return the solution of `x' = z x + source` from `state`, at the time `share`.

    That time lies between 0 and 1. Each of its binary digits takes one of the doublings of
    a short step, so all paths share their matrices.
    """

    @jax.checkpoint
    def solve(z: Matrix, state: Vector, source: Vector) -> Vector:
        count, unit = _halvings(z)
        short, source, position = z * unit, source * unit, lax.stop_gradient(share / unit)
        rest, apply = position % 1, functools.partial(matmul, short)
        slope = rest * (apply(state) + source)
        state += _exponential_series(lambda term: rest * apply(term), slope, 1)

        def double(n: Array, change: Matrix, gain: Vector, state: Vector) -> tuple:
            digit = jnp.floor(jnp.ldexp(position, -n)) % 2
            state += digit * (matmul(change, state) + gain)
            return (
                2 * change + matmul(change, change),
                2 * gain + matmul(change, gain),
                state,
            )

        def maybe(parts: tuple, n: Array) -> tuple[tuple, None]:
            return lax.cond(n <= count, double, lambda _, *parts: parts, n, *parts), None

        change, gain = (_exponential_series(apply, term, 1) for term in (short, source))
        return lax.scan(maybe, (change, gain, state), jnp.arange(_MAX_DOUBLINGS + 1))[0][2]

    return solve(z, state, source)


def square_root(matrix: Matrix) -> Matrix:
    """Return the square root of a matrix, by Denman and Beavers' iteration.

    JAX's `sqrtm` has no derivative.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def iterate(_: Array, pair: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        root, product = pair
        inverse = jnp.linalg.inv(product)
        return matmul(root, identity + inverse) / 2, identity / 2 + (product + inverse) / 4

    return lax.fori_loop(0, _ROOT_ITERATIONS, iterate, (matrix, matrix))[0]


def _exponential_series(
    apply: Callable[[Matrix], Matrix], start: Matrix, skip: int
) -> Matrix:
    """Return the sum of `apply**n (start) / (n + skip)!` over `n < _NUM_TERMS`."""
    divisors = jnp.arange(_NUM_TERMS + skip - 1, skip, -1).astype(start.dtype)
    total, _ = lax.scan(lambda total, n: (start + apply(total) / n, None), start, divisors)
    return total / math.factorial(skip)


def _by_doubling(
    z: Matrix,
    series: Callable[[Matrix], tuple[Matrix, ...]],
    double: Callable[..., tuple[Matrix, ...]],
) -> tuple[Matrix, ...]:
    """Return functions of `z`, from their `series` at `z / 2**count`.

    `double` maps their values at any matrix to those at twice that matrix.
    """
    count, unit = _halvings(z)

    # Reverse mode needs a loop of fixed length.
    def maybe(parts: tuple[Matrix, ...], n: Array) -> tuple[tuple[Matrix, ...], None]:
        return lax.cond(n < count, double, lambda *parts: parts, *parts), None

    return lax.scan(maybe, series(z * unit), jnp.arange(_MAX_DOUBLINGS))[0]


def _halvings(z: Matrix) -> tuple[Array, Array]:
    """Return the `count` of halvings that bring `z` within `_SHORT`, and `2**-count`.

    The factor is NaN if that takes more than `_MAX_DOUBLINGS`.
    """
    norm = jnp.max(jnp.sum(jnp.abs(lax.stop_gradient(z)), axis=1))
    count = jnp.maximum(jnp.ceil(jnp.log2(norm / _SHORT)), 0)
    unit = jnp.ldexp(jnp.ones_like(norm), -count.astype(jnp.int32))
    return count, jnp.where(count <= _MAX_DOUBLINGS, unit, jnp.nan)
