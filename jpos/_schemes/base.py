"""What a scheme must provide."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._equation.dynamics import Dynamics, Noise
from .._equation.state import State, Time
from .._types import Flag, Scalar


class AbstractScheme(eqx.Module):
    """One step of one trajectory, with a weak error of order `dt**order`.

    Methods learn from the scheme alone how noise moves a state. One in which that is not
    simply `diffusion * dW` overrides `response` and `kick`.

    Attributes:
        is_explicit: Whether the step follows the drift and the diffusion so closely that
            an expansion of those can stand in for it. No stiff scheme does.
        is_implicit: Whether it solves an equation. That can fail, and gives fast modes too
            little variance.
        num_flow_steps: In how many calls of `flow` a state moves from one jump to the next.
            With none it rests, which is enough if the step resolves all motion.
    """

    order: ClassVar[int]
    is_explicit: ClassVar[bool] = True
    is_implicit: ClassVar[bool] = False
    num_flow_steps: ClassVar[int] = 0

    def fitted(self, dynamics: Dynamics) -> tuple["AbstractScheme", Dynamics]:
        """The scheme that takes the steps of this equation, and the equation with the
        noises that it draws."""
        if dynamics.linear is not None:
            raise ValueError(f"`scheme={self!r}` cannot integrate `linear`. Leave it out.")
        return self, dynamics

    def prepared(self, dynamics: Dynamics, t: Time, dt: Time) -> "AbstractScheme":
        """With what all trajectories share in the step from `t` worked out."""
        return self

    def num_auxiliary(self, dynamics: Dynamics) -> int:
        """How many normal numbers a step needs besides the Wiener increments."""
        return 0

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

    def fails(self, dynamics: Dynamics, t: Time, dt: Time, old: State, new: State) -> Flag:
        """If implicit: whether the step from `old` to `new` missed a growing mode."""
        raise NotImplementedError

    def response(self, dynamics: Dynamics, t: Time, dt: Time, x: State) -> PyTree[Array]:
        """What `kick` needs to know of the step from `x`."""
        return [jnp.sqrt(dt) * leaf for leaf in dynamics.diffusion(t, x)]

    def overlap(self, dynamics: Dynamics, t: Time, dt: Time, x: State) -> Noise:
        """For a grid: how much of each noise's kick is in what the step leaves of `x`."""
        raise NotImplementedError

    def kick(self, dynamics: Dynamics, response: PyTree[Array], noise: Noise) -> State:
        """What `noise` adds to the step, to first order. It must be linear in `noise`."""
        return dynamics.apply(response, noise)
