"""The zeros of a function `g(t, x)`, and the way to them.

With the Jacobian `G` of `g`, the way is the Gauss-Newton iteration `x - G' (G G')^-1 g`.
That map is smooth and leaves the surface alone, so a step keeps its weak order under it.

The equation on a surface, which holds a path by a force along its normals.

That force is in the equation's own calculus. With the projector `P` on the tangent space,
the diffusion becomes `P b`. The normal part of the drift becomes what keeps `g` constant:
`G a = -dg/dt`, less `sum_j g''(P b_j, P b_j) / 2` in Itô's calculus. An equation that keeps
to the surface by itself is unchanged on it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jpos._base.ensemble import dot
from jpos._base.linalg import inverse_root
from jpos._base.loops import repeat
from jpos._base.scaling import length, reciprocal
from jpos._base.state import Noise, State, Time
from jpos._base.types import Flag, Scalar
from jpos._base.xla import materialised
from jpos._step.diffusion.base import Coefficients, Diffusion
from jpos._trace.autodiff import along, held
from jpos._trace.rounding import rounding

from .dynamics import AbstractSurface, Dynamics

Levels = Float[Array, " constraints"]
Normals = Float[Array, "constraints dim"]

_MAX_ITERATIONS = 32


@dataclass(frozen=True)
class Surface(AbstractSurface):
    levels: Callable[[Time, State], Levels]

    def normals(self, t: Time, x: State) -> Normals:
        return jax.jacrev(self.levels, 1)(t, x)

    def admitted(self, t: Time, x: State) -> State:
        # A start may have been rounded to float32, or written with seven digits.
        digits = 16 * float(jnp.finfo(jnp.float32).eps) / float(jnp.finfo(x.dtype).eps)
        allowed = digits * held(lambda: rounding(self.levels, t, x))
        is_on = jnp.all(jnp.abs(self.levels(t, x)) <= allowed)
        return jnp.where(is_on, self.retracted(t, x), jnp.nan)

    def retracted(self, t: Time, x: State) -> State:
        def iterate(old: tuple[State, Flag]) -> tuple[State, Flag]:
            y = old[0]
            levels, normals = self.levels(t, y), self.normals(t, y)
            # A level whose zero is at the origin has only the rounding of the move.
            by_move = 4 * jnp.finfo(y.dtype).eps * length(y - x) * length(normals.T)
            allowed = held(lambda: rounding(self.levels, t, y)) + by_move
            return y - Frame.of(normals).least_move(levels), jnp.any(
                jnp.abs(levels) > allowed
            )

        first = x, jnp.array(True)
        y, is_off = repeat(lambda now: now[1], iterate, first, _MAX_ITERATIONS)
        return jnp.where(is_off | ~jnp.all(jnp.isfinite(y)), jnp.nan, y)

    def cut(self, level: Callable[[Time, State], Scalar]) -> "Surface":
        return Surface(lambda t, x: jnp.append(self.levels(t, x), level(t, x)))


class Frame(NamedTuple):
    """Orthonormal `units` that span the normals, and the `weights` that make them of those.
    Constraints may repeat, as those of an orthogonal matrix do, and then a unit is zero."""

    units: Normals
    weights: Float[Array, "constraints constraints"]

    @classmethod
    def of(cls, normals: Normals) -> "Frame":
        scales = materialised(reciprocal(length(normals.T)))
        units = normals * scales[:, None]
        if len(units) == 1:
            return cls(materialised(units), scales[None])
        root = inverse_root(materialised(product(units, units.T)))
        return cls(materialised(product(root, units)), root * scales[None])

    def least_move(self, changes: Levels) -> State:
        """The shortest one that changes the constraints by so much, to first order."""
        return product(self.units.T, materialised(product(self.weights, changes)))


def product(matrix: Float[Array, "rows inner"], other: Array) -> Array:
    """`matrix @ other`. For each trajectory's own small matrix, this is much faster."""
    return dot(jnp.expand_dims(matrix.T, range(2, other.ndim + 1)), other[:, None])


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
