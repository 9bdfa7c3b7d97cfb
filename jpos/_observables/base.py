"""What a family of observables must provide."""

import abc
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import numpy as np

from .._ensemble.sums import Ensemble, Rows
from .._state import Layout, State, States, Time

Features = Callable[[State], Rows]

# The Gram matrix of this many constraints already costs thousands of plain steps.
MAX_CONSTRAINTS = 400


@dataclass(frozen=True)
class Block:
    """The monomials of degree 1 to `degree` in `size` features of the state.

    Attributes:
        features: Gives the features at a time, and may adapt them to the states.
        bounded: Whether each feature is first squeezed into (-1, 1).
        affine: Whether the features are affine in the state, which saves work.
        expandable: Whether the features are smooth and ignore the time, so that Itô's
            formula can be trusted on them.
        total: Whether the features are known to be defined for every state.
        output: The layout that a user's function returns; `None` for the coordinates.
    """

    features: Callable[[Time, States, Ensemble], Features]
    size: int
    degree: int = 1
    bounded: bool = False
    affine: bool = False
    expandable: bool = True
    total: bool = True
    output: Layout | None = None

    @property
    def count(self) -> int:
        return num_monomials(self.size, self.degree)

    @property
    def is_moments(self) -> bool:
        return self.features is coordinates and not self.bounded

    def exponents(self) -> np.ndarray:
        """One row for each monomial, in graded lexicographic order."""
        return np.array(
            [
                np.bincount(factors, minlength=self.size)
                for degree in range(1, self.degree + 1)
                for factors in itertools.combinations_with_replacement(
                    range(self.size), degree
                )
            ]
        )


class AbstractObservables(eqx.Module):
    """A family of observables."""

    @abc.abstractmethod
    def block(self, layout: Layout) -> Block:
        """The family's constraints for states with this layout."""

    def wide_degree(self, layout: Layout) -> int:
        """The degree of the wide constraints that stand in for the block; zero if none."""
        return 0


def coordinates(t: Time, states: States, ensemble: Ensemble) -> Features:
    """The features that are the real coordinates themselves."""
    return lambda x: x


def num_monomials(size: int, degree: int) -> int:
    return math.comb(size + degree, degree) - 1


def highest_degree(size: int, budget: float, limit: int) -> int:
    """The highest degree up to `limit` with at most `budget` monomials, or 0."""
    return sum(num_monomials(size, degree) <= budget for degree in range(1, limit + 1))


def check_count(family: str, size: int, degree: int) -> None:
    count = num_monomials(size, degree)
    if count > MAX_CONSTRAINTS:
        best = highest_degree(size, MAX_CONSTRAINTS, min(degree, MAX_CONSTRAINTS))
        remedy = f"Lower `degree` to {best}, pass" if best else "No `degree` fits: pass"
        raise ValueError(
            f"`{family}(degree={degree})` in {size} real dimensions has {count:,} "
            f"constraints; the limit is {MAX_CONSTRAINTS}. {remedy} a function that "
            "returns the observables that matter, or leave `observables=None`."
        )
