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
from .._ensemble.scaling import length, reciprocal
from .._ensemble.sums import dot
from .._state import Noise, State, Time
from .._tracing.derivatives import along
from .surface import Levels, Surface, least_move


@dataclass(frozen=True)
class Tangent(Diffusion):
    """`P b dW`. The coefficients are those of the `free` diffusion, and then the normals,
    whose lengths do not matter."""

    free: Diffusion

    def apply(self, b: Coefficients, noise: Noise) -> State:
        move, normals = self.free.apply(b[:-1], noise), b[-1]
        return move - least_move(normals, dot(normals.T, move[:, None]))


def on_surface(dynamics: Dynamics, surface: Surface, is_ito: bool) -> Dynamics:
    free = dynamics.diffusion

    def coefficients(t: Time, x: State) -> Coefficients:
        normals = surface.normals(t, x)
        return [*free(t, x), normals * reciprocal(length(normals.T))[:, None]]

    diffusion = Tangent(free.layout, free.num_noises, coefficients, free)

    def drift(t: Time, x: State) -> State:
        own, b = dynamics.drift(t, x), diffusion(t, x)

        def bend(unit: Noise) -> Levels:
            return along(lambda x: surface.levels(t, x), x, diffusion.apply(b, unit))[1]

        _, rates = jax.jvp(surface.levels, (t, x), (jnp.ones_like(t), own))
        if is_ito:
            rates += diffusion.sum_over_noises(bend) / 2
        return own - least_move(surface.normals(t, x), rates)

    return Dynamics(drift, diffusion, surface=surface)
