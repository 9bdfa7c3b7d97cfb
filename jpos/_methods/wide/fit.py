"""Least squares on a few features of the state, for many rows of noise at once."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ... import _safeguards
from ..._ensemble.sums import Ensemble, add
from .scaling import Values

Square = Float[Array, "terms terms *rows"]
# Which weight a feature has, and which power.
Term = tuple[int, int]


@dataclass(frozen=True)
class Fit:
    """Features of the form `weight * u**n`, which differ from row to row.

    `inverses[m]` inverts the Gram matrix of the first `m + 1` of them.
    """

    u: Values
    weights: Sequence[Values | float]
    terms: Sequence[Term]
    inverses: Float[Array, "terms terms terms *rows"]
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
        return cls(u, weights, terms, _inverses(means[places]), ensemble)

    def first(self, count: int) -> Self:
        """The fit on the first `count` features."""
        inverses = self.inverses[:count, :count, :count]
        return replace(self, terms=self.terms[:count], inverses=inverses)

    @functools.cached_property
    def leverage(self) -> Values:
        """The weight of a trajectory's own value in its fitted one, from 0 to 1."""
        inverse = self.inverses[-1] / self.ensemble.size
        return add(
            add(inverse[pair] for pair in pairs)[..., None]
            * (self.weights[a] * self.weights[b] * self.u**n)
            for (a, b, n), pairs in _products(self.terms).items()
        )

    @functools.cached_property
    def trust(self) -> Values:
        return _safeguards.trust(self.leverage)

    def __call__(self, values: Values) -> Values:
        """The part of `values` that the features explain, as far as it is trusted."""
        features = [self.weights[a] * self.u**n for a, n in self.terms]
        overlaps = self.ensemble.means([values * feature for feature in features])
        factors = jnp.sum(self.inverses[-1] * overlaps[None], axis=1)
        return self.trust * add(factors[m, ..., None] * f for m, f in enumerate(features))


def _products(terms: Sequence[Term]) -> dict[tuple[int, int, int], list[tuple[int, int]]]:
    """The distinct products of two features, and the pairs of features that give each."""
    products = {}
    for i, (a, m) in enumerate(terms):
        for j, (b, n) in enumerate(terms):
            products.setdefault((min(a, b), max(a, b), m + n), []).append((i, j))
    return products


def _inverses(gram: Square) -> Float[Array, "terms terms terms *rows"]:
    """By Gram-Schmidt, which skips a feature that the earlier ones already span."""
    order = np.arange(len(gram))
    diagonal = gram[order, order]

    def eliminate(carry: tuple[Square, Square, Square], m: Array) -> tuple[tuple, Square]:
        left, basis, inverse = carry
        square, row = left[m, m], basis[m]
        is_new = _safeguards.is_independent(square, jnp.sum(row**2 * diagonal, axis=0))
        weight = jnp.where(is_new, 1 / jnp.where(is_new, square, 1), 0)[None, None]
        inverse += row[:, None] * row[None] * weight
        overlap = left[m][:, None] * weight
        return (
            left - overlap * left[m][None],
            basis - overlap * row[None],
            inverse,
        ), inverse

    zero = jnp.zeros_like(gram)
    start = (gram, zero.at[order, order].set(1), zero)
    return lax.scan(eliminate, start, jnp.asarray(order))[1]
