"""Plain Monte Carlo."""

from typing import ClassVar

from .._observables.base import States
from .._observables.basis import Basis
from .._projection.diagnostics import Diagnostics
from .base import AbstractMethod, Step


class Independent(AbstractMethod):
    """Plain Monte Carlo: nothing is optimized, and `observables` is ignored."""

    default_budget: ClassVar[int] = 0

    def advance(self, step: Step, basis: Basis) -> tuple[States, Diagnostics]:
        return step.take(step.noise), Diagnostics.none(step.states.dtype)
