"""The zeros of a function `g(t, x)`, and the way to them.

With the Jacobian `G` of `g`, the way is the Gauss-Newton iteration `x - G' (G G')^-1 g`.
That map is smooth and leaves the surface alone, so a step keeps its weak order under it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._dynamics import AbstractSurface
from .._ensemble.loops import repeat
from .._ensemble.scaling import length, reciprocal
from .._ensemble.sums import dot, matmul
from .._schemes.backward import inverse, times
from .._state import State, Time
from .._tracing.derivatives import held
from .._tracing.rounding import rounding
from .._types import Flag, Scalar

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
            return y - least_move(normals, levels), jnp.any(jnp.abs(levels) > allowed)

        first = x, jnp.array(True)
        y, is_off = repeat(lambda now: now[1], iterate, first, _MAX_ITERATIONS)
        return jnp.where(is_off | ~jnp.all(jnp.isfinite(y)), jnp.nan, y)

    def cut(self, level: Callable[[Time, State], Scalar]) -> "Surface":
        return Surface(lambda t, x: jnp.append(self.levels(t, x), level(t, x)))


def least_move(normals: Normals, changes: Levels) -> State:
    """The shortest one that changes linear functions with these gradients by so much."""
    scales = reciprocal(length(normals.T))
    units, changes = normals * scales[:, None], changes * scales
    if len(units) > 1:
        # Constraints may repeat, as those of an orthogonal matrix do.
        ridge = jnp.finfo(units.dtype).eps ** 0.5 * jnp.eye(len(units), dtype=units.dtype)
        changes = times(inverse(_gram(units) + ridge), changes)
    return dot(changes[:, None], units)


def _gram(units: Normals) -> Float[Array, "constraints constraints"]:
    if len(units) > 4:
        return matmul(units, units.T)
    return dot(units.T[:, :, None], units.T[:, None])
