"""Diffusions that ignore the state, and so have no terms of second order in the noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from .._state import Layout, Noise, State
from .base import Coefficient, Coefficients, Diffusion, Stages


@dataclass(frozen=True)
class Additive(Diffusion):
    """`b(t) dW`, in any `form`."""

    form: Diffusion

    @classmethod
    def of(cls, form: Diffusion) -> Self:
        return cls(form.layout, form.num_noises, form.coefficients, form)

    def apply(self, b: Coefficients, noise: Noise) -> State:
        return self.form.apply(b, noise)

    def widths(self, b: Coefficients) -> State:
        return self.form.widths(b)

    @property
    def noise_layout(self) -> Layout | None:
        return self.form.noise_layout

    def extended(self, extend: Callable[[Coefficient], Coefficient]) -> Self:
        return self

    @property
    def num_auxiliary(self) -> int:
        return 0

    def end_increment(self, stages: Stages) -> State:
        return self.apply(stages.end(0.0), stages.noise)

    def milstein_terms(self, stages: Stages) -> list[State]:
        return []


class Constant(Additive):
    """`b dW`."""

    def changes(self, stages: Stages) -> list[Coefficients]:
        return []
