"""What a scheme must provide."""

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
    """One step of one trajectory, with a weak error of order `dt**order`.

    Methods learn from the scheme alone how noise moves a state. One in which that is not
    simply `diffusion * dW` overrides `response` and `increment`.

    Attributes:
        is_implicit: Whether it solves an equation. That can fail, and gives fast modes too
            little variance.
        num_flow_steps: In how many calls of `flow` a stiff scheme moves a state from one
            jump to the next.
    """

    order: ClassVar[int]
    is_implicit: ClassVar[bool] = False
    num_flow_steps: ClassVar[int] = 1

    @property
    def can_compensate(self) -> bool:
        """Whether it can step from a small offset to a state, so that no digit is lost."""
        return not self.is_implicit

    def slow_components(self, dynamics: Dynamics, dt: Time) -> Bool[Any, " dim"]:
        """The components for which that is more precise."""
        return np.ones(dynamics.layout.size, bool)

    def check(self, dynamics: Dynamics) -> None:
        """Raise if this scheme cannot take the steps of this equation."""

    def prepared(self, dynamics: Dynamics, t: Time, dt: Time) -> "AbstractScheme":
        """With what all trajectories share in the step from `t` worked out."""
        return self

    def num_auxiliary(self, dynamics: Dynamics) -> int:
        """How many normal numbers a step needs besides the Wiener increments."""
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
        """The state at `t + dt`, when the Wiener increment is `sqrt(dt) * noise`."""

    def flow(
        self, dynamics: Dynamics, t: Time, dt: Time, share: Scalar, x: State, drift: State
    ) -> State:
        """Where `x` is after this path's `share` of `dt`, without noise. Slow parts of the
        drift may be held at `drift`, its value at the start of the step."""
        raise NotImplementedError

    def fastest_rate(self, dynamics: Dynamics, t: Time, x: State) -> Scalar:
        """A bound on how fast `flow` turns or decays at `x`."""
        raise NotImplementedError

    def checked(
        self, dynamics: Dynamics, t: Time, dt: Time, old: States, new: States
    ) -> States:
        """The `new` states of an ensemble, or NaN if the step to them has failed."""
        return new

    def response(self, dynamics: Dynamics, t: Time, dt: Time, x: State) -> PyTree[Array]:
        """What `increment` needs to know of the step from `x`."""
        return [jnp.sqrt(dt) * leaf for leaf in dynamics.diffusion(t, x)]

    def overlap(self, dynamics: Dynamics, t: Time, dt: Time, x: State) -> Noise:
        """For a grid: how much of each noise's increment is in what the step leaves of
        `x`."""
        raise NotImplementedError

    def increment(self, dynamics: Dynamics, response: PyTree[Array], noise: Noise) -> State:
        """What `noise` adds to the step, to first order. It must be linear in `noise`."""
        return dynamics.diffusion.apply(response, noise)
