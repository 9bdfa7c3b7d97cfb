"""What a scheme must provide."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from .._equation.dynamics import Dynamics, Noise, State, Time


class AbstractScheme(eqx.Module):
    """One step of one trajectory, with a weak error of order `dt**order`."""

    order: ClassVar[int]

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
