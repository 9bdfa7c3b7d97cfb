"""Observables: the functions of the state whose ensemble means are constrained.

Every family is described by a `Block` of monomials in some features of the state. `Moments`
takes the coordinates themselves, and `Spectral` a bounded function of each.
"""

import abc
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np

from jpos._base import checks
from jpos._base.ensemble import Ensemble, Rows
from jpos._base.state import Layout, State, States, Time, UserFunction

Features = Callable[[State], Rows]

# The most dense constraints. Their Gram matrix already costs thousands of plain steps.
MAX_CONSTRAINTS = 400
# The most coordinates for dense moments. Beyond this, even the means alone cost a hundred
# plain steps as dense constraints.
_MAX_DENSE_DIM = 64


@dataclass(frozen=True)
class Block:
    """A set of observables: all monomials up to some degree in features of the state.

    Attributes:
        features: Returns the feature map at a given time, and may adapt it to the states.
        size: The number of features.
        degree: The highest total degree of a monomial.
        bounded: Whether each feature is first squeezed into (-1, 1).
        affine: Whether the features are affine in the state, which saves work.
        expandable: Whether the features are smooth and ignore the time, so that Itô's
            formula can be trusted on them.
        total: Whether the features are known to be defined for every state.
        output: The layout that a user's function returns; `None` for the coordinates.
        name: What that function is called in the description of a plan.
    """

    features: Callable[[Time, States, Ensemble], Features]
    size: int
    degree: int = 1
    bounded: bool = False
    affine: bool = False
    expandable: bool = True
    total: bool = True
    output: Layout | None = None
    name: str = "the measure"

    @property
    def count(self) -> int:
        return num_monomials(self.size, self.degree)

    @property
    def is_moments(self) -> bool:
        """Whether the observables are plain monomials of the coordinates."""
        return self.features is coordinates and not self.bounded

    def exponents(self) -> np.ndarray:
        """Return a row of exponents for each monomial, in graded lexicographic order."""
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
    """A family of observables that applies to a state of any layout.

    A subclass defines `block`, which gives the family's dense constraints. It overrides
    `wide_degree` if wide constraints can replace them in many dimensions.
    """

    @abc.abstractmethod
    def block(self, layout: Layout) -> Block:
        """Return the family's observables for states with this `layout`."""

    def wide_degree(self, layout: Layout) -> int:
        """Return the degree of the wide constraints that replace the block, or zero."""
        return 0


def coordinates(t: Time, states: States, ensemble: Ensemble) -> Features:
    """Return the identity map, whose features are the real coordinates themselves."""
    return lambda x: x


def num_monomials(size: int, degree: int) -> int:
    """Return the number of monomials of degree 1 to `degree` in `size` variables."""
    return math.comb(size + degree, degree) - 1


def highest_degree(size: int, budget: float, limit: int) -> int:
    """Return the highest degree up to `limit` with at most `budget` monomials, or 0."""
    return sum(num_monomials(size, degree) <= budget for degree in range(1, limit + 1))


def check_count(family: str, size: int, degree: int) -> None:
    """Raise an error if a family has more than `MAX_CONSTRAINTS` monomials."""
    count = num_monomials(size, degree)
    if count > MAX_CONSTRAINTS:
        best = highest_degree(size, MAX_CONSTRAINTS, min(degree, MAX_CONSTRAINTS))
        remedy = f"Lower `degree` to {best}, pass" if best else "No `degree` fits: pass"
        raise ValueError(
            f"`{family}(degree={degree})` in {size} real dimensions has {count:,} "
            f"constraints; the limit is {MAX_CONSTRAINTS}. {remedy} a function that "
            "returns the observables that matter, or leave `observables=None`."
        )


class Moments(AbstractObservables):
    """All monomials of the real coordinates, of total degree 1 to `degree`.

    The monomials are in graded lexicographic order: `x, y, x**2, x*y, y**2, ...`. A complex
    array counts as its real parts, then its imaginary parts.

    In `solve`, degree 1 beyond 64 coordinates and degree 2 beyond 26 are
    [wide constraints](method.md#many-dimensions), which have no limit on their number.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int):
        self.degree = checks.count("degree", degree)

    def block(self, layout: Layout) -> Block:
        check_count("Moments", layout.size, self.degree)
        return Block(coordinates, layout.size, self.degree, affine=True)

    def wide_degree(self, layout: Layout) -> int:
        count = num_monomials(layout.size, self.degree)
        is_large = count > MAX_CONSTRAINTS or layout.size > _MAX_DENSE_DIM
        return self.degree if is_large and self.degree <= 2 else 0


class Spectral(AbstractObservables):
    """Polynomials of total degree up to `degree` in `u / sqrt(1 + u**2)`.

    Here `u` is each real coordinate, centred and scaled by the ensemble at each step.
    Being bounded, these functions do not depend on the far tail that a finite ensemble
    lacks, so the error keeps falling at degrees where `Moments` fails.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int):
        self.degree = checks.count("degree", degree)

    def block(self, layout: Layout) -> Block:
        check_count("Spectral", layout.size, self.degree)
        return Block(coordinates, layout.size, self.degree, bounded=True)


Observables = (
    AbstractObservables | UserFunction | Sequence[AbstractObservables | UserFunction]
)


def as_list(observables: Any) -> list[Any]:
    """Check an `observables` argument, and return its families and functions as a list."""
    is_list = isinstance(observables, list | tuple)
    items = list(observables) if is_list else [observables]
    if not items or not all(
        isinstance(item, AbstractObservables)
        or (callable(item) and not isinstance(item, type))
        for item in items
    ):
        raise TypeError(
            "`observables` must be `jpos.Moments(degree)`, `jpos.Spectral(degree)`, a "
            f"function or a non-empty list of these, not {observables!r}."
        )
    return items
