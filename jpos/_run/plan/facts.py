"""All that the constraints of a run are chosen by."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jpos._base.state import Layout, Time
from jpos._run.setup.problem import Problem
from jpos._step.dynamics import Dynamics
from jpos._trace.interpreter import can_trace
from jpos._trace.structure.degrees import Structure
from jpos._trace.structure.indexes import indexes_of
from jpos._trace.trace import Traced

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
