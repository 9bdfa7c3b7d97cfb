"""The properties of a problem from which its constraints are chosen."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jpos._base.state import Layout, Time
from jpos._run.setup.fields import traced_field
from jpos._run.setup.problem import Problem
from jpos._step.dynamics import Dynamics
from jpos._trace.interpreter import can_trace
from jpos._trace.structure.degrees import Structure
from jpos._trace.structure.indexes import indexes_of
from jpos._trace.trace import Traced

from .equation import Equation

# The most real coordinates for which the default dense constraints cover all of them.
FEW_COORDINATES = 4


@dataclass(frozen=True)
class Facts:
    """A problem together with what the jaxprs of its functions prove.

    Attributes:
        problem: The checked arguments.
        equation: The equation in real Itô form, and the structure of its coefficients.
        dynamics: The equation as the scheme sees it. It may be extended beyond a boundary,
            and may draw other noises than the user's.
        measure: The traced measure.
    """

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
        """Whether the equation has 2 to 4 coordinates and depends on the time."""
        is_timed = self.equation.uses_time and self.problem.reads_time
        return is_timed and 1 < self.layout.size <= FEW_COORDINATES

    @functools.cached_property
    def measured(self) -> Structure:
        """The degree and the smoothness of the measure."""
        return Structure.of(self.measure)

    @functools.cached_property
    def field(self) -> Traced | None:
        """The function whose mean is the mean field, if there is one."""
        return None if self.problem.sde.mean_field is None else traced_field(self.problem)

    @functools.cached_property
    def indexes(self) -> list[Traced]:
        """The few scalars through which the measure depends on the state, if any."""
        return indexes_of(self.measure, self.layout)

    def has_derivative(self, derivative: Callable[..., Any]) -> bool:
        """Return whether the drift can go through `jax.jacfwd`, or `jax.jacrev`."""
        return can_trace(derivative(self.dynamics.drift, 1), *self.layout.example())
