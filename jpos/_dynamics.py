"""The equation in the real Itô form that the solver uses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp

from ._diffusion.base import Coefficient, Diffusion
from ._linear.part import LinearPart
from ._state import Layout, State, Time

# The earliest and the latest time that the coefficients are evaluated at.
Window = tuple[Time, Time]


@dataclass(frozen=True)
class Dynamics:
    """`dx = (linear(x) + drift(t, x)) dt + diffusion(t, x) dW`, for one real vector."""

    drift: Callable[[Time, State], State]
    diffusion: Diffusion
    linear: LinearPart | None = None

    @property
    def layout(self) -> Layout:
        return self.diffusion.layout

    @property
    def num_noises(self) -> int:
        return self.diffusion.num_noises

    def whole_drift(self, t: Time, x: State) -> State:
        drift = self.drift(t, x)
        return drift if self.linear is None else drift + self.linear(x)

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
