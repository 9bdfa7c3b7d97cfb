"""The interface of a time-stepping scheme."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jpos._base.state import Noise, State, States, Time
from jpos._base.types import Scalar
from jpos._step.dynamics import Dynamics


class AbstractScheme(eqx.Module):
    """A rule for one step of one trajectory, with a weak error of order `dt**order`.

    A subclass defines `order` and `step`. The sampling methods learn from the scheme alone
    how noise moves a state, so a scheme in which that is not simply `diffusion * dW` also
    overrides `response` and `increment`. A stiff scheme adds `flow` and `fastest_rate`, and
    one for grids adds `overlap`.

    Attributes:
        order: The weak order of convergence.
        is_implicit: Whether a step solves an equation. Such a step can fail, and gives fast
            modes too little variance.
        num_flow_steps: The number of calls of `flow` in which a stiff scheme moves a state
            from one jump to the next.
    """

    order: ClassVar[int]
    is_implicit: ClassVar[bool] = False
    num_flow_steps: ClassVar[int] = 1

    @property
    def can_compensate(self) -> bool:
        """Whether the scheme allows compensated summation.

        It must be able to step a small offset from a state, so that no digit is lost.
        """
        return not self.is_implicit

    def slow_components(self, dynamics: Dynamics, dt: Time) -> Bool[Any, " dim"]:
        """Return which components compensated summation makes more precise."""
        return np.ones(dynamics.layout.size, bool)

    def check(self, dynamics: Dynamics) -> None:
        """Raise if this scheme cannot take the steps of this equation."""

    def prepared(self, dynamics: Dynamics, t: Time, dt: Time) -> "AbstractScheme":
        """Return this scheme with what all paths share in the step from `t` precomputed."""
        return self

    def numbered(self, number: Array) -> "AbstractScheme":
        """Return this scheme for the step with this `number`, if its steps alternate."""
        return self

    def num_auxiliary(self, dynamics: Dynamics) -> int:
        """Return how many normal numbers a step needs besides the Wiener increments."""
        return dynamics.diffusion.num_auxiliary if self.order > 1 else 0

    @abc.abstractmethod
    def step(
        self,
        dynamics: Dynamics,
        t: Time,
        dt: Time,
        x: State,
        noise: Noise,
        auxiliary: Float[Array, " auxiliary"],
    ) -> State:
        """Return the state at `t + dt`, for the Wiener increment `sqrt(dt) * noise`."""

    def flow(
        self, dynamics: Dynamics, t: Time, dt: Time, share: Scalar, x: State, drift: State
    ) -> State:
        """Return the state that `x` reaches without noise in the time `share * dt`.

        The `share` may differ between paths. Slow parts of the drift may be frozen at
        `drift`, its value at the start of the step.
        """
        raise NotImplementedError

    def fastest_rate(self, dynamics: Dynamics, t: Time, x: State) -> Scalar:
        """Return a bound on the rate at which `flow` turns or decays at `x`."""
        raise NotImplementedError

    def checked(
        self, dynamics: Dynamics, t: Time, dt: Time, old: States, new: States
    ) -> States:
        """Return an ensemble's `new` states, or NaN if the step from `old` has failed."""
        return new

    def response(self, dynamics: Dynamics, t: Time, dt: Time, x: State) -> PyTree[Array]:
        """Return the coefficients that `increment` needs for the step from `x`."""
        return [jnp.sqrt(dt) * leaf for leaf in dynamics.diffusion(t, x)]

    def overlap(self, dynamics: Dynamics, t: Time, dt: Time, x: State) -> Noise:
        """Return the inner product of each noise's increment with `x` after the step.

        This is for a grid, where it picks out the amplitude of the mode that each noise
        drives, as the linear part carries it to the end of the step.
        """
        raise NotImplementedError

    def increment(self, dynamics: Dynamics, response: PyTree[Array], noise: Noise) -> State:
        """Return what `noise` adds to the step, to first order.

        The result must be linear in `noise`.
        """
        return dynamics.diffusion.apply(response, noise)
