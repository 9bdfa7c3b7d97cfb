"""Least squares on a few features of the state, for many rows of noise at once."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _safeguards
from .._ensemble.fusion import materialised
from .._ensemble.scaling import Values
from .._ensemble.sums import Ensemble, add
from .._projection.linear import diagonal_of

Square = Float[Array, "terms terms *rows"]
# Which weight a feature has, and which power.
Term = tuple[int, int]


@dataclass(frozen=True)
class Fit:
    """Features of the form `weight * u**n`, which differ from row to row.

    The rows of `basis` make them orthogonal in turn, and those of `dual` also divide by
    the mean squares. So the first rows of both serve for the first features.
    """

    u: Values
    weights: Sequence[Values | float]
    terms: Sequence[Term]
    dual: Square
    basis: Square
    ensemble: Ensemble

    @classmethod
    def of(
        cls, u: Values, families: Sequence[tuple[Values | float, int]], ensemble: Ensemble
    ) -> Self:
        """From pairs of a weight and the number of powers that it multiplies."""
        weights = [weight for weight, _ in families]
        terms = [(a, n) for a, (_, count) in enumerate(families) for n in range(count)]
        products = _products(terms)
        means = ensemble.means([weights[a] * weights[b] * u**n for a, b, n in products])
        places = np.zeros((len(terms), len(terms)), int)
        for place, pairs in enumerate(products.values()):
            places[tuple(zip(*pairs, strict=True))] = place
        return cls(u, weights, terms, *_orthogonalised(means[places]), ensemble)

    def first(self, count: int) -> Self:
        """The fit on the first `count` features."""
        dual, basis = self.dual[:count, :count], self.basis[:count, :count]
        return replace(self, terms=self.terms[:count], dual=dual, basis=basis)

    @functools.cached_property
    def inverse(self) -> Square:
        """Of the Gram matrix."""
        return jnp.sum(self.dual[:, :, None] * self.basis[:, None], axis=0)

    @functools.cached_property
    def leverage(self) -> Values:
        """The weight of a trajectory's own value in its fitted one, from 0 to 1."""
        inverse = self.inverse / self.ensemble.size
        products = sorted(_products(self.terms).items())
        return self._sum(
            [(term, add(inverse[p] for p in pairs)) for term, pairs in products]
        )

    @functools.cached_property
    def trust(self) -> Values:
        return _safeguards.trust(self.leverage)

    def __call__(self, values: Values) -> Values:
        """The part of `values` that the features explain, as far as it is trusted."""
        weighted = [values * weight for weight in self.weights]
        overlaps = self.ensemble.means([weighted[a] * self.u**n for a, n in self.terms])
        factors = jnp.sum(self.inverse * overlaps[None], axis=1)
        return self.trust * self._sum(list(zip(self.terms, factors, strict=True)))

    def _sum(self, terms: Sequence[tuple[tuple[int, ...], Array]]) -> Values:
        """Of factors times weights times powers, which rise from zero for each weight.

        Horner's rule shares no power with the sums over the ensemble, so XLA stores none.
        """
        total = []
        for which, group in itertools.groupby(terms, lambda term: term[0][:-1]):
            factors = [factor[..., None] for _, factor in group]
            series = functools.reduce(lambda high, low: high * self.u + low, factors[::-1])
            total.append(math.prod((self.weights[a] for a in which), start=series))
        return jnp.broadcast_to(add(total), self.u.shape)


def _products(terms: Sequence[Term]) -> dict[tuple[int, int, int], list[tuple[int, int]]]:
    """The distinct products of two features, and the pairs of features that give each."""
    products = {}
    for i, (a, m) in enumerate(terms):
        for j, (b, n) in enumerate(terms):
            products.setdefault((min(a, b), max(a, b), m + n), []).append((i, j))
    return products


def _orthogonalised(gram: Square) -> tuple[Square, Square]:
    """The coefficients of orthogonal features, with and without division by their mean
    squares. Gram-Schmidt skips a feature that the earlier ones already span."""
    size, diagonal = len(gram), diagonal_of(gram)

    def eliminate(table: Array, m: Array) -> tuple[Array, tuple[Array, Array]]:
        left, basis = table
        square, row = left[m, m], basis[m]
        is_new = _safeguards.is_independent(square, jnp.sum(row**2 * diagonal, axis=0))
        weight = jnp.where(is_new, 1 / jnp.where(is_new, square, 1), 0)[None]
        # Unless these are stored, the update is not vectorised.
        overlaps, pivots = materialised((left[m] * weight, table[:, m]))
        return table - overlaps[None, :, None] * pivots[:, None], (row * weight, row)

    identity = np.eye(size, dtype=gram.dtype).reshape(size, size, *[1] * (gram.ndim - 2))
    start = jnp.stack(jnp.broadcast_arrays(gram, identity))
    return lax.scan(eliminate, start, jnp.asarray(np.arange(size)))[1]
