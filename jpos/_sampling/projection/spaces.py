"""The constraint functions of a projection, and their sums over the ensemble.

The constraints are functions of the features `z` of each trajectory, and `slopes` is the
derivative of the features with respect to the noise. A space gives the constraints' means,
the Gram matrix of their gradients, and the shift along those gradients.

`Linear` takes the features as they are and stores their Jacobian. `Monomials` has the same
methods for products of the features, and reads everything off weighted power sums.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jpos._base.ensemble import MAX_ROWS, Ensemble, Rows, add, dot, matmul
from jpos._base.types import Matrix, Vector
from jpos._base.xla import materialised

Slopes = tuple[Rows, ...] | Float[Array, "features noises samples"]
Shift = Float[Array, "noises samples"]
Evaluate = Callable[[Shift], Rows]
Mover = tuple[Callable[[Vector], Shift], Callable[[Vector], Rows]]

# A monomial, or a mixed derivative, as the sorted indices of its factors.
Factors = tuple[int, ...]

# Beyond this many power sums, a matrix product gives the Gram matrix sooner.
_MAX_GRAM_SUMS = 320


@dataclass(frozen=True)
class Linear:
    """The space whose constraints are the features themselves."""

    def values(self, z: Rows) -> Rows:
        return z

    def means(self, z: Rows, ensemble: Ensemble, weights: Array | None = None) -> Vector:
        if weights is not None:
            z = jax.tree.map(lambda row: row * jnp.broadcast_to(weights, row.shape), z)
        return ensemble.means(z)

    def gram(self, z: Rows, slopes: Slopes, ensemble: Ensemble) -> Matrix:
        """Return the Gram matrix: the mean inner products of the gradients by the noise."""
        return ensemble.inner(slopes, slopes)

    def products(self, z: Rows, ensemble: Ensemble) -> Matrix:
        """Return the mean product of each pair of constraints."""
        columns = [[row] for row in z] if isinstance(z, tuple) else z[:, None]
        return ensemble.inner(columns, columns)

    def mover(
        self, z: Rows, slopes: Slopes, evaluate: Evaluate, affine: tuple[bool, ...]
    ) -> Mover:
        """Return two functions of the multipliers: the shift, and the features after it.

        The shift is the gradient of `multipliers @ values` with respect to the noise.
        `evaluate` gives the features after any shift.
        """

        def shift(multipliers: Vector) -> Shift:
            if isinstance(slopes, tuple):
                return materialised(_combine(list(multipliers), slopes))
            flat = matmul(multipliers, slopes.reshape(len(z), -1))
            return flat.reshape(slopes.shape[1:])

        return shift, lambda multipliers: evaluate(shift(multipliers))

    def square_slopes(self, z: Rows, slopes: Slopes) -> Rows:
        """Return each trajectory's term of the diagonal of the Gram matrix."""
        if isinstance(slopes, tuple):
            return tuple(dot(row, row) for row in slopes)
        return jnp.sum(slopes**2, axis=1)


@dataclass(frozen=True)
class Monomials:
    """The space whose constraints are products of the features.

    The methods that `Linear` has too mean the same here.

    Attributes:
        factors: For each monomial, the sorted indices of the features that it multiplies.
        fixed: The indices of the features that the noise does not move.
    """

    factors: tuple[Factors, ...]
    fixed: tuple[int, ...] = ()

    def values(self, z: Rows) -> Rows:
        powers = _Powers(z)
        values = tuple(powers[factors] for factors in self.factors)
        return values if len(values) <= MAX_ROWS else jnp.stack(values)

    def means(self, z: Rows, ensemble: Ensemble, weights: Array | None = None) -> Vector:
        powers = _Powers(z)
        return Linear().means(tuple(powers[f] for f in self.factors), ensemble, weights)

    def gram(self, z: Rows, slopes: Slopes, ensemble: Ensemble) -> Matrix:
        sums, index, coefficients = self._gram_plan
        powers, metric = _Powers(z), materialised(_metric(slopes))
        if len(sums) > _MAX_GRAM_SUMS:
            gradients = self._gradients(z)
            pulled = [[dot(row, gradient) for row in metric] for gradient in gradients]
            return ensemble.inner(gradients, pulled)
        means = ensemble.means([metric[i][j] * powers[rest] for i, j, rest in sums])
        return add(coefficients.astype(means.dtype) * means[index])

    def products(self, z: Rows, ensemble: Ensemble) -> Matrix:
        pairs = [[tuple(sorted(a + b)) for b in self.factors] for a in self.factors]
        distinct = {pair: i for i, pair in enumerate(sorted(set(itertools.chain(*pairs))))}
        if len(distinct) > _MAX_GRAM_SUMS:
            return Linear().products(self.values(z), ensemble)
        powers = _Powers(z)
        means = ensemble.means([powers[pair] for pair in distinct])
        return means[np.array([[distinct[pair] for pair in row] for row in pairs])]

    def mover(
        self, z: Rows, slopes: Slopes, evaluate: Evaluate, affine: tuple[bool, ...]
    ) -> Mover:
        def gradient(multipliers: Vector) -> list[Array]:
            """Return the gradient of `multipliers @ values` by the moving features."""
            rows = [
                _horner(
                    {rest: n * multipliers[m] for m, n, rest in self._derivative((i,))}, z
                )
                for i in moving
            ]
            return materialised(rows) if len(rows) > 1 else rows

        moving = [i for i in range(len(z)) if i not in self.fixed]
        directions = tuple(slopes[i] for i in moving)
        metric = materialised(_metric(directions)) if any(affine) else []

        def features(multipliers: Vector) -> Rows:
            weights = gradient(multipliers)
            shifted = evaluate(_combine(weights, directions))
            moved = {i: shifted[i] for i in moving}
            # An affine feature needs only its row of the metric, not the whole shift.
            for i, row in zip(moving, metric, strict=False):
                if affine[i]:
                    moved[i] = z[i] + dot(row, weights)
            return tuple((dict(enumerate(z)) | materialised(moved)).values())

        return lambda multipliers: _combine(gradient(multipliers), directions), features

    def square_slopes(self, z: Rows, slopes: Slopes) -> Rows:
        powers, metric = _Powers(z), materialised(_metric(slopes))
        terms: list[list[Array]] = [[] for _ in self.factors]
        for i, j, m, n, count, rest in self._slope_products():
            if m == n:
                terms[m].append(count * metric[i][j] * powers[rest])
        return tuple(map(add, terms))

    def apply(self, operator: dict[Factors, Array], z: Rows, ensemble: Ensemble) -> Vector:
        """Return the mean of `o + operator(o)` for each monomial `o`.

        The differential `operator` maps each mixed derivative by the features to its
        coefficient.
        """
        z, operator = materialised((z, operator))
        powers = _Powers(z)
        terms = [[powers[factors]] for factors in self.factors]
        for derivative, coefficient in operator.items():
            for m, count, rest in self._derivative(derivative):
                terms[m].append(count * (coefficient * powers[rest]))
        return ensemble.means([add(parts) for parts in terms])

    def _derivative(self, derivative: Factors) -> list[tuple[int, int, Factors]]:
        """Return a mixed `derivative` of the monomials, leaving out those where it is zero.

        Each entry holds the monomial's index, an integer coefficient and the remaining
        factors.
        """
        survivors = []
        for m, factors in enumerate(self.factors):
            orders = {i: derivative.count(i) for i in derivative}
            count = math.prod(math.perm(factors.count(i), n) for i, n in orders.items())
            if count and not set(derivative) & set(self.fixed):
                rest = list(factors)
                for i in derivative:
                    rest.remove(i)
                survivors.append((m, count, tuple(rest)))
        return survivors

    def _gradients(self, z: Rows) -> list[list[Array]]:
        """Return the derivative of each monomial by each feature."""
        powers = _Powers(z)
        rows = [[jnp.zeros_like(z[0])] * len(z) for _ in self.factors]
        for i in range(len(z)):
            for m, count, rest in self._derivative((i,)):
                rows[m][i] = count * powers[rest]
        return rows

    def _slope_products(self) -> Iterator[tuple[int, int, int, int, int, Factors]]:
        """Yield the nonzero products of two first derivatives of monomials.

        The tuple `(i, j, m, n, coefficient, factors)` says that the derivative of monomial
        `m` by feature `i`, times that of `n` by `j`, is `coefficient` times the product of
        `factors`.
        """
        for i, j in itertools.product(range(self._num_features), repeat=2):
            for (m, a, left), (n, b, right) in itertools.product(
                self._derivative((i,)), self._derivative((j,))
            ):
                yield i, j, m, n, a * b, tuple(sorted(left + right))

    @property
    def _num_features(self) -> int:
        return 1 + max(map(max, self.factors))

    @functools.cached_property
    def _gram_plan(self) -> tuple[list[tuple[int, int, Factors]], np.ndarray, np.ndarray]:
        """The distinct weighted power sums, and how the Gram matrix is made of them.

        A sum `(i, j, factors)` is the mean of that monomial times `metric[i][j]`. For each
        pair of features and each entry of the matrix, the two arrays give the index of a
        sum and its coefficient.
        """
        size, count = self._num_features, len(self.factors)
        places: dict[tuple[int, int, Factors], int] = {}
        index = np.zeros((size * size, count, count), np.int32)
        coefficients = np.zeros(index.shape)
        for i, j, m, n, factor, rest in self._slope_products():
            place = places.setdefault((min(i, j), max(i, j), rest), len(places))
            index[i * size + j, m, n], coefficients[i * size + j, m, n] = place, factor
        return list(places), index, coefficients


Space = Linear | Monomials


class _Powers(dict[Factors, Array]):
    """A cache of products of the features, each made once from two shorter ones."""

    def __init__(self, z: Rows):
        super().__init__({(i,): row for i, row in enumerate(z)})
        self[()] = jnp.ones_like(z[0])

    def __missing__(self, factors: Factors) -> Array:
        half = len(factors) // 2
        self[factors] = self[factors[:half]] * self[factors[half:]]
        return self[factors]


def _horner(polynomial: dict[Factors, Array], z: Rows) -> Array:
    """Evaluate a polynomial, given by its coefficients, without forming any power."""
    terms = [polynomial[()]] if () in polynomial else []
    for i in sorted({factors[0] for factors in polynomial if factors}):
        quotient = {f[1:]: value for f, value in polynomial.items() if f[:1] == (i,)}
        terms.append(z[i] * _horner(quotient, z))
    return add(terms)


def _combine(weights: list[Array], slopes: Slopes) -> Shift:
    """Return each trajectory's sum of the features' `slopes` times their `weights`."""

    def weighted(*rows: Array) -> Array:
        return dot([jnp.broadcast_to(weight, rows[0].shape) for weight in weights], rows)

    return jnp.asarray(jax.tree.map(weighted, *slopes))


def _metric(slopes: Slopes) -> list[list[Array]]:
    """Return the inner product over the noises of each pair of features' slopes."""
    upper = [[dot(a, b) for b in slopes[i:]] for i, a in enumerate(slopes)]
    size = range(len(slopes))
    return [[upper[min(i, j)][abs(i - j)] for j in size] for i in size]
