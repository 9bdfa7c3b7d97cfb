"""An equation constrained to the surface `g(t, x) = 0`, and the retraction onto it.

A force along the normals, in the equation's own calculus, holds a path on the surface. With
the Jacobian `G` of `g` and the projector `P` on the tangent space, the diffusion becomes
`P b`. The normal part of the drift `a` becomes what keeps `g` constant: `G a = -dg/dt`,
less `sum_j g''(P b_j, P b_j) / 2` in Itô's calculus. An equation that keeps to the surface
by itself is unchanged on it.

After each step, the Gauss-Newton iteration `x - G' (G G')^-1 g` retracts the state onto the
surface. That map is smooth and fixes the points of the surface, so the step keeps its weak
order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jpos._base.ensemble import dot
from jpos._base.linalg import inverse_cholesky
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

# A retraction that needs more Gauss-Newton iterations than this has failed.
_MAX_ITERATIONS = 32


@dataclass(frozen=True)
class Surface(AbstractSurface):
    """The zero set of the constraint function `levels`, which is `g(t, x)`."""

    levels: Callable[[Time, State], Levels]

    def normals(self, t: Time, x: State) -> Normals:
        """Return the Jacobian `G`, whose rows are normal to the surface."""
        return jax.jacrev(self.levels, 1)(t, x)

    def admitted(self, t: Time, x: State) -> State:
        # A start may have been rounded to float32, or written with seven digits.
        digits = 16 * float(jnp.finfo(jnp.float32).eps) / float(jnp.finfo(x.dtype).eps)
        allowed = digits * held(lambda: rounding(self.levels, t, x))
        is_on = jnp.all(jnp.abs(self.levels(t, x)) <= allowed)
        return jnp.where(is_on, self.retracted(t, x), jnp.nan)

    def retracted(self, t: Time, x: State) -> State:
        """Return the limit of the Gauss-Newton iteration from `x`, or NaN if it fails."""

        def iterate(old: tuple[State, Flag]) -> tuple[State, Flag]:
            y = old[0]
            levels, normals = self.levels(t, y), self.normals(t, y)
            # Near a zero at the origin, `g` has hardly any rounding error of its own, so
            # the tolerance also allows for the rounding of the move.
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
    """An orthonormal basis of the normal space at one point.

    Attributes:
        units: The basis vectors, as rows. Constraints may be redundant, as those of an
            orthogonal matrix are, and a redundant one has a row of zeros.
        weights: The matrix for which `units = weights @ normals`.
    """

    units: Normals
    weights: Float[Array, "constraints constraints"]

    @classmethod
    def of(cls, normals: Normals) -> "Frame":
        scales = materialised(reciprocal(length(normals.T)))
        units = normals * scales[:, None]
        if len(units) == 1:
            return cls(materialised(units), scales[None])
        root = inverse_cholesky(materialised(product(units, units.T)))
        return cls(materialised(product(root, units)), root * scales[None])

    def least_move(self, changes: Levels) -> State:
        """Return the shortest move that changes `g` by `changes`, to first order."""
        return product(self.units.T, materialised(product(self.weights, changes)))


def product(matrix: Float[Array, "rows inner"], right: Array) -> Array:
    """Return `matrix @ right`, much faster for a small matrix per trajectory."""
    return dot(jnp.expand_dims(matrix.T, range(2, right.ndim + 1)), right[:, None])


@dataclass(frozen=True)
class TangentialDiffusion(Diffusion):
    """The diffusion `P b dW`, which is `free` projected on the tangent space.

    The coefficients are those of `free`, then the unit normals, then the number one. A
    scheme scales all coefficients by `sqrt(dt)`, and the last lets `apply` undo that for
    the normals.
    """

    free: Diffusion

    def apply(self, b: Coefficients, noise: Noise) -> State:
        *free_b, units, scale = b
        move, units = (
            materialised(self.free.apply(free_b, noise)),
            units * reciprocal(scale),
        )
        return move - product(units.T, materialised(product(units, move)))


def on_surface(dynamics: Dynamics, surface: Surface, is_ito: bool) -> Dynamics:
    """Return `dynamics` with the normal force that holds its paths on `surface`.

    If the equation `is_ito`, the force also cancels the drift of `g` that the noise causes
    through the surface's curvature.
    """
    free = dynamics.diffusion

    def coefficients(t: Time, x: State) -> Coefficients:
        return [*free(t, x), Frame.of(surface.normals(t, x)).units, jnp.ones_like(t)]

    diffusion = TangentialDiffusion(free.layout, free.num_noises, coefficients, free)

    def drift(t: Time, x: State) -> State:
        free_drift, b = dynamics.drift(t, x), diffusion(t, x)

        def curvature(unit: Noise) -> Levels:
            return along(lambda x: surface.levels(t, x), x, diffusion.apply(b, unit))[1]

        _, rates = jax.jvp(surface.levels, (t, x), (jnp.ones_like(t), free_drift))
        if is_ito:
            rates += diffusion.sum_over_noises(curvature) / 2
        return free_drift - Frame.of(surface.normals(t, x)).least_move(rates)

    return Dynamics(drift, diffusion, surface=surface)
