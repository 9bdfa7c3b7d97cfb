"""All that the constraints of a run are chosen by."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._analysis.indexes import indexes_of
from .._analysis.structure import Structure
from .._dynamics import Dynamics
from .._problem.problem import Problem
from .._state import Layout, Time
from .._tracing.jaxprs import can_trace
from .._tracing.trace import Traced
from .equation import Equation

# Up to this many coordinates, all of them are constrained alike.
FEW_COORDINATES = 4


@dataclass(frozen=True)
class Facts:
    """`dynamics` is the `equation` as its scheme sees it."""

    problem: Problem
    equation: Equation
    dynamics: Dynamics
    measure: Traced

    @property
    def layout(self) -> Layout:
        return self.dynamics.layout

    @property
    def num_samples(self) -> int:
        return self.problem.num_samples

    @property
    def t1(self) -> Time:
        return self.problem.t1.astype(self.layout.dtype)

    @property
    def is_driven(self) -> bool:
        """Whether a few coordinates, but several, have coefficients that change in time."""
        return self.equation.uses_time and 1 < self.layout.size <= FEW_COORDINATES

    @functools.cached_property
    def measured(self) -> Structure:
        return Structure.of(self.measure)

    @functools.cached_property
    def indexes(self) -> list[Traced]:
        return indexes_of(self.measure, self.layout)

    def has_derivative(self, derivative: Callable[..., Any]) -> bool:
        """Whether the drift can go through `jax.jacfwd`, or `jax.jacrev`."""
        return can_trace(derivative(self.dynamics.drift, 1), *self.layout.example())
