"""The equation in the real Itô form that the solver uses.

By this point the user's pytrees and complex numbers are one real vector, the functions no
longer take `args`, and a Stratonovich drift includes its Itô correction.
"""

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
    """A manifold in the state space, on which all paths lie.

    A subclass defines how a start is checked, how a state is brought back after a step, and
    how the surface is intersected with another. A state that cannot be put on the surface
    becomes NaN.
    """

    @abc.abstractmethod
    def admitted(self, t: Time, x: State) -> State:
        """Return the start `x` on the surface, or NaN if it is off beyond rounding."""

    @abc.abstractmethod
    def retracted(self, t: Time, x: State) -> State:
        """Return a point on the surface near `x`."""

    @abc.abstractmethod
    def cut(self, level: Callable[[Time, State], Scalar]) -> "AbstractSurface":
        """Return the intersection of this surface with the zero set of `level`."""


@dataclass(frozen=True)
class Dynamics:
    """The Itô equation `dx = (linear(x) + drift(t, x)) dt + diffusion(t, x) dW`.

    Attributes:
        drift: The drift of the flat real state, without the linear part.
        diffusion: The noise term, which also holds the layout of the state.
        linear: The linear part of the drift, if the user stated one.
        surface: The manifold that the exact paths keep to, if there is one.
    """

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
        """Return the drift including the linear part."""
        drift = self.drift(t, x)
        return drift if self.linear is None else drift + self.linear(x)

    def retracted(self, t: Time, x: State) -> State:
        return x if self.surface is None else self.surface.retracted(t, x)

    def around(self, origin: State) -> Self:
        """Return the dynamics of the offset `x - origin`."""
        linear_drift = 0 if self.linear is None else self.linear(origin)
        return replace(
            self,
            drift=lambda t, x: self.drift(t, origin + x) + linear_drift,
            diffusion=self.diffusion.extended(lambda b: lambda t, x: b(t, origin + x)),
        )

    def within(self, window: Window | None) -> Self:
        """Return these dynamics with the time of the coefficients clipped to `window`.

        A step that starts or ends at a breakpoint then sees only its own side of it.
        """

        def clipped(function: Coefficient) -> Coefficient:
            return lambda t, x: function(inside(window, t), x)

        diffusion = replace(
            self.diffusion, coefficients=clipped(self.diffusion.coefficients)
        )
        return replace(self, drift=clipped(self.drift), diffusion=diffusion)


def inside(window: Window | None, t: Time) -> Time:
    """Return `t` clipped to `window`, with a derivative of one.

    Clipping moves the time only on the scale of rounding, so derivatives ignore it.
    """
    if window is None:
        return t
    fixed = jax.lax.stop_gradient(t)
    return jnp.clip(fixed, *window) + (t - fixed)
