"""The Euler-Maruyama scheme: `x + a(t, x) dt + b(t, x) dW` (Maruyama, 1955)."""

from typing import ClassVar

from jaxtyping import Array, Float

from .._dynamics import Dynamics
from .._state import Noise, State, Time
from .base import AbstractScheme


class Euler(AbstractScheme):
    """The Euler-Maruyama scheme, as in the paper: weak order 1.

    The equation's `linear` part, and additive noise through it, are propagated exactly.
    """

    order: ClassVar[int] = 1

    def step(
        self,
        dynamics: Dynamics,
        t: Time,
        dt: Time,
        x: State,
        noise: Noise,
        auxiliary: Float[Array, " auxiliary"],
    ) -> State:
        return x + (
            dt * dynamics.drift(t, x) + dynamics.diffusion.increment(t, dt, x)(noise)
        )
