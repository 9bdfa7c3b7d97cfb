"""A normal distribution with any covariance, singular or not.

A sample is `mean + diag(std) @ sqrt(correlation) @ z`, for a standard normal vector `z` and
the symmetric square root.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jpos._base import checks
from jpos._base.ensemble import matmul, or_one, safe_sqrt
from jpos._base.state import Layout, real_dtype

from .initial import AbstractTransformed, Normal, Transform, normal_rule, parameter

Matrix = Float[Array, "dim dim"]

# Correlations that were computed in float32 can miss being valid by about this much.
_SLACK = 1e-5


class MultivariateNormal(AbstractTransformed):
    """Normal components with a `covariance` matrix, which may be singular.

    The matrix has a row and a column for each real coordinate of `mean`: leaf by leaf,
    each flattened, and real parts before imaginary ones. One number will do as the `mean`
    of a vector. `solve` refuses a derivative by a singular `covariance`, which would miss
    any change of its rank.
    """

    mean: PyTree[Array]
    covariance: Matrix
    _is_affine: ClassVar[bool] = True

    def __init__(self, mean: Any, covariance: Any):
        mean, matrix = parameter("mean", mean), _as_matrix(covariance)
        if isinstance(mean, jax.Array) and mean.ndim == 0 and matrix.ndim == 2:
            mean = mean if jnp.iscomplexobj(mean) else jnp.broadcast_to(mean, len(matrix))
        size = Layout.of(mean, real_dtype(mean)).size
        shapes = [(size, size), *(2 * leaf.shape for leaf in jax.tree.leaves(mean))]
        if jnp.iscomplexobj(matrix) or matrix.shape not in shapes or matrix.size != size**2:
            raise ValueError(
                f"`covariance` must be real and have the shape {(size, size)}, with a row "
                f"for each real coordinate of `mean`, but is {matrix.dtype} with the shape "
                f"{matrix.shape}. For independent components, use `Normal(mean, std)`."
            )
        self.mean, self.covariance = mean, matrix.reshape(size, size)
        if not checks.is_traced(covariance):
            with jax.ensure_compile_time_eval():
                is_valid = _is_covariance(_as_matrix(covariance).reshape(size, size))
            if not is_valid:
                raise ValueError(
                    "`covariance` must be finite and symmetric, and have no negative "
                    "eigenvalue. From a factor `L`, pass `L @ L.T`."
                )

    def _layout(self) -> Layout:
        return Layout.of(self.mean, real_dtype((self.mean, self.covariance)))

    def _transform(self) -> Transform:
        layout = self._layout()
        factor = _factor(self.covariance.astype(layout.dtype))
        return lambda latent: layout.flatten(self.mean) + matmul(factor, latent)

    def _rule(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        return normal_rule(size)

    def _unmixed(self) -> Normal:
        layout = self._layout()
        return Normal(layout.unflatten(jnp.zeros(layout.size, layout.dtype)), 1.0)


def _as_matrix(covariance: Any) -> Array:
    try:
        return jnp.asarray(covariance) * 1.0
    except (TypeError, ValueError) as error:
        raise TypeError(f"`covariance` must be one matrix, not {covariance!r}.") from error


def _split(covariance: Matrix) -> tuple[Float[Array, " dim"], Matrix]:
    """Split a covariance into standard deviations and a unit-free correlation matrix."""
    std = safe_sqrt(jnp.abs(jnp.diag(covariance)))
    unit = or_one(std)
    return std, covariance / unit[:, None] / unit[None]


@jax.jit
def _is_covariance(covariance: Matrix) -> Bool[Array, ""]:
    """Return whether a matrix is finite, symmetric and positive semidefinite."""
    _, correlation = _split(lax.stop_gradient(covariance))
    values = jnp.linalg.eigvalsh(correlation)
    flaw = jnp.maximum(-values[0], jnp.max(jnp.abs(correlation - correlation.T)))
    return jnp.all(jnp.isfinite(correlation)) & (flaw <= _SLACK * values[-1])


def is_singular(covariance: Matrix) -> Bool[Array, ""]:
    return _spectrum(_split(covariance)[1])[0][0] == 0


@jax.jit
def _factor(covariance: Matrix) -> Matrix:
    """Return `L` with `L @ L.T == covariance`, or infinities if there is none."""
    std, correlation = _split(covariance)
    factor = std[:, None] * _root((correlation + correlation.T) / 2)
    return jnp.where(_is_covariance(covariance), factor, jnp.inf)


def _spectrum(matrix: Matrix) -> tuple[Float[Array, " dim"], Matrix]:
    """Return the square roots of the eigenvalues, and the eigenvectors.

    An eigenvalue at the level of rounding error counts as zero.
    """
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    rounding = 4 * jnp.finfo(matrix.dtype).eps * values[-1]
    return jnp.sqrt(jnp.where(values > rounding, values, 0)), vectors


@jax.custom_jvp
def _root(matrix: Matrix) -> Matrix:
    """Return the symmetric square root of a positive semidefinite matrix.

    Unlike the Cholesky factor, this root is stable for a singular matrix.
    """
    roots, vectors = _spectrum(matrix)
    return matmul(vectors * roots[None], vectors.T)


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    """Differentiate the root `R` of `M` by solving `R dR + dR R = dM` in the eigenbasis."""
    # The derivative of `eigh` is infinite where two eigenvalues meet; the root's is not.
    root, (roots, vectors) = _root(*primals), _spectrum(*primals)
    sums = roots[:, None] + roots[None]
    weights = (sums > 0).astype(sums.dtype) / or_one(sums)

    def change_of_square(change: Matrix) -> Matrix:
        return matmul(root, change) + matmul(change, root)

    def inverse(_: Any, change: Matrix) -> Matrix:
        in_eigenbasis = weights * matmul(vectors.T, matmul(change, vectors))
        return matmul(vectors, matmul(in_eigenbasis, vectors.T))

    return root, lax.custom_linear_solve(
        change_of_square, tangents[0], inverse, symmetric=True
    )
