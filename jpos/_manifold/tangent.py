"""The equation on a surface, which holds a path by a force along its normals.

That force is in the equation's own calculus. With the projector `P` on the tangent space,
the diffusion becomes `P b`. The normal part of the drift becomes what keeps `g` constant:
`G a = -dg/dt`, less `sum_j g''(P b_j, P b_j) / 2` in Itô's calculus. An equation that keeps
to the surface by itself is unchanged on it.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from .._diffusion.base import Coefficients, Diffusion
from .._dynamics import Dynamics
from .._ensemble.fusion import materialised
from .._ensemble.scaling import reciprocal
from .._state import Noise, State, Time
from .._tracing.derivatives import along
from .surface import Frame, Levels, Surface, product


@dataclass(frozen=True)
class Tangent(Diffusion):
    """`P b dW`. The coefficients are those of the `free` diffusion, the unit normals, and a
    one that shows by what a step has scaled them all."""

    free: Diffusion

    def apply(self, b: Coefficients, noise: Noise) -> State:
        *own, units, scale = b
        move, units = materialised(self.free.apply(own, noise)), units * reciprocal(scale)
        return move - product(units.T, materialised(product(units, move)))


def on_surface(dynamics: Dynamics, surface: Surface, is_ito: bool) -> Dynamics:
    free = dynamics.diffusion

    def coefficients(t: Time, x: State) -> Coefficients:
        return [*free(t, x), Frame.of(surface.normals(t, x)).units, jnp.ones_like(t)]

    diffusion = Tangent(free.layout, free.num_noises, coefficients, free)

    def drift(t: Time, x: State) -> State:
        own, b = dynamics.drift(t, x), diffusion(t, x)

        def bend(unit: Noise) -> Levels:
            return along(lambda x: surface.levels(t, x), x, diffusion.apply(b, unit))[1]

        _, rates = jax.jvp(surface.levels, (t, x), (jnp.ones_like(t), own))
        if is_ito:
            rates += diffusion.sum_over_noises(bend) / 2
        return own - Frame.of(surface.normals(t, x)).least_move(rates)

    return Dynamics(drift, diffusion, surface=surface)
