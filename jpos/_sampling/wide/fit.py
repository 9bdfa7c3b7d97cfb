"""Least squares on a few features of the state, for many rows of noise at once."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jpos._base.ensemble import Ensemble, add
from jpos._base.linalg import Gram, inverse_cholesky
from jpos._base.scaling import Values
from jpos._sampling import safeguards

# A feature, as the index of its weight and its power.
Term = tuple[int, int]


@dataclass(frozen=True)
class Fit:
    """A least-squares regression over the ensemble, on features `weight * u**n`.

    Each row of the noise has its own features and its own regression. Calling the fit on
    some values returns their fitted part.

    Attributes:
        u: The variable whose powers make the features.
        weights: The factor of each family of powers.
        terms: For each feature, the index of its weight and its power.
        root: The inverse Cholesky factor of the features' Gram matrix. Its rows make the
            features orthonormal in turn.
        ensemble: Takes the means over the trajectories.
    """

    u: Values
    weights: Sequence[Values | float]
    terms: Sequence[Term]
    root: Gram
    ensemble: Ensemble

    @classmethod
    def of(
        cls, u: Values, families: Sequence[tuple[Values | float, int]], ensemble: Ensemble
    ) -> Self:
        """Return the fit for `families`: pairs of a weight and its number of powers."""
        weights = [weight for weight, _ in families]
        terms = [(a, n) for a, (_, count) in enumerate(families) for n in range(count)]
        products = _products(terms)
        means = ensemble.means([weights[a] * weights[b] * u**n for a, b, n in products])
        places = np.zeros((len(terms), len(terms)), int)
        for place, pairs in enumerate(products.values()):
            places[tuple(zip(*pairs, strict=True))] = place
        return cls(u, weights, terms, inverse_cholesky(means[places]), ensemble)

    def first(self, count: int) -> Self:
        """Return the fit on only the first `count` features."""
        return replace(self, terms=self.terms[:count], root=self.root[:count, :count])

    @functools.cached_property
    def inverse(self) -> Gram:
        """The inverse of the features' Gram matrix."""
        return jnp.sum(self.root[:, :, None] * self.root[:, None], axis=0)

    @functools.cached_property
    def leverage(self) -> Values:
        """The weight of a trajectory's own value in its fitted one, from 0 to 1."""
        inverse = self.inverse / self.ensemble.num_distinct(self.root.dtype)
        products = sorted(_products(self.terms).items())
        return self._sum(
            [(term, add(inverse[p] for p in pairs)) for term, pairs in products]
        )

    @functools.cached_property
    def trust(self) -> Values:
        """The weight of each trajectory's fitted value, which falls at high leverage."""
        return safeguards.trust(self.leverage)

    def __call__(self, values: Values) -> Values:
        """Return the part of `values` that the features explain, times `trust`."""
        weighted = [values * weight for weight in self.weights]
        overlaps = self.ensemble.means([weighted[a] * self.u**n for a, n in self.terms])
        factors = jnp.sum(self.inverse * overlaps[None], axis=1)
        return self.trust * self._sum(list(zip(self.terms, factors, strict=True)))

    def _sum(self, terms: Sequence[tuple[tuple[int, ...], Array]]) -> Values:
        """Return the sum of `factor * weights * u**n` over pairs of a term and its factor.

        A term lists the indices of its weights, and then `n`. The powers must rise from
        zero for each set of weights. Horner's rule shares no power with the sums over the
        ensemble, so XLA stores none.
        """
        total = []
        for which, group in itertools.groupby(terms, lambda term: term[0][:-1]):
            factors = [factor[..., None] for _, factor in group]
            series = functools.reduce(lambda high, low: high * self.u + low, factors[::-1])
            total.append(math.prod((self.weights[a] for a in which), start=series))
        return jnp.broadcast_to(add(total), self.u.shape)


def _products(terms: Sequence[Term]) -> dict[tuple[int, int, int], list[tuple[int, int]]]:
    """Map each distinct product of two features to the pairs of features that give it.

    A product is named by the indices of its two weights and by its power.
    """
    products = {}
    for i, (a, m) in enumerate(terms):
        for j, (b, n) in enumerate(terms):
            products.setdefault((min(a, b), max(a, b), m + n), []).append((i, j))
    return products
