"""The equation in the real Itô form that the solver uses."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp

from jpos._base.state import Layout, State, Time
from jpos._base.types import Scalar
from jpos._problem.linear import LinearPart
from jpos._problem.timeline import Window
from jpos._step.diffusion.base import Coefficient, Diffusion


class AbstractSurface(abc.ABC):
    """One on which all paths lie. A state that cannot be put on it becomes NaN."""

    @abc.abstractmethod
    def admitted(self, t: Time, x: State) -> State:
        """A start, which must lie on it but for rounding."""

    @abc.abstractmethod
    def retracted(self, t: Time, x: State) -> State:
        """A point on it near `x`."""

    @abc.abstractmethod
    def cut(self, level: Callable[[Time, State], Scalar]) -> "AbstractSurface":
        """The part of it where `level` is zero too."""


@dataclass(frozen=True)
class Dynamics:
    """`dx = (linear(x) + drift(t, x)) dt + diffusion(t, x) dW`, for one real vector. Its
    exact paths keep to any `surface`."""

    drift: Callable[[Time, State], State]
    diffusion: Diffusion
    linear: LinearPart | None = None
    surface: AbstractSurface | None = None

    @property
    def layout(self) -> Layout:
        return self.diffusion.layout

    @property
    def num_noises(self) -> int:
        return self.diffusion.num_noises

    def whole_drift(self, t: Time, x: State) -> State:
        drift = self.drift(t, x)
        return drift if self.linear is None else drift + self.linear(x)

    def retracted(self, t: Time, x: State) -> State:
        return x if self.surface is None else self.surface.retracted(t, x)

    def around(self, origin: State) -> Self:
        """These dynamics for the state less `origin`."""
        pull = 0 if self.linear is None else self.linear(origin)
        return replace(
            self,
            drift=lambda t, x: self.drift(t, origin + x) + pull,
            diffusion=self.diffusion.extended(lambda b: lambda t, x: b(t, origin + x)),
        )

    def within(self, window: Window | None) -> Self:
        """These dynamics, with any time outside `window` moved to its nearer end."""

        def held(function: Coefficient) -> Coefficient:
            return lambda t, x: function(inside(window, t), x)

        diffusion = replace(self.diffusion, coefficients=held(self.diffusion.coefficients))
        return replace(self, drift=held(self.drift), diffusion=diffusion)


def inside(window: Window | None, t: Time) -> Time:
    """`t`, or the nearer end of `window`. The move is one of rounding, so derivatives by
    the time do not see it."""
    if window is None:
        return t
    fixed = jax.lax.stop_gradient(t)
    return jnp.clip(fixed, *window) + (t - fixed)
