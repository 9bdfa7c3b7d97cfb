"""A derivative-free scheme of weak order 2."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._equation.dynamics import Dynamics, Noise, State, Time
from .base import AbstractScheme


class WeakOrder2(AbstractScheme):
    """An explicit scheme of weak order 2 for every kind of noise, commuting or not.

    It is a variant of Platen's scheme, and Heun's method if the diffusion does not
    depend on the state. Otherwise a step evaluates the diffusion `2 k + 2` times for
    `k` Wiener processes. It takes no derivatives, so `sqrt(x)` is harmless at zero.
    """

    order: ClassVar[int] = 2

    def num_auxiliary(self, dynamics: Dynamics) -> int:
        commutes = dynamics.additive or dynamics.num_noises == 1
        return 0 if commutes else dynamics.num_noises

    def step(
        self,
        dynamics: Dynamics,
        t: Time,
        dt: Time,
        x: State,
        noise: Noise,
        auxiliary: Float[Array, " auxiliary"],
    ) -> State:
        root = jnp.sqrt(dt)
        diffusion = dynamics.diffusion(t, x)
        push = dt * dynamics.drift(t, x)
        kick = dynamics.apply(diffusion, root * noise)
        late_push = dt * dynamics.drift(t + dt, x + push + kick)
        late_kick = dynamics.apply(dynamics.diffusion(t + dt, x + push), root * noise)
        heun = (push + late_push + kick + late_kick) / 2
        if dynamics.additive:
            return x + heun

        def curvature_and_slope(unit: Noise) -> State:
            """What the change of the diffusion along one of its columns adds."""
            own = jnp.sum(unit * noise)
            # One row of the double Wiener integrals. The antisymmetric part stands in
            # for the Lévy area, of which only the variance matters at this order.
            double = (own * noise - unit) / 2
            if auxiliary.size:
                double += (own * auxiliary - jnp.sum(unit * auxiliary) * noise) / 8**0.5
            column = dynamics.apply(diffusion, root * unit)
            above = dynamics.diffusion(t + dt, x + push + column)
            below = dynamics.diffusion(t + dt, x + push - column)
            return (
                dynamics.apply(above, root * (noise / 4 + double / 2))
                + dynamics.apply(below, root * (noise / 4 - double / 2))
                - late_kick / 2
            )

        return x + (heun + dynamics.sum_over_noises(curvature_and_slope))
