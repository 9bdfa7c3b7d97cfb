"""The box that the exact solution of an equation never leaves."""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jpos._base.state import Layout, State
from jpos._base.types import Flag
from jpos._problem.boundaries import flat_bounds


@dataclass(frozen=True)
class Support:
    """The states between the bounds `low` and `high`, which may be infinite."""

    low: State
    high: State

    @classmethod
    def of(cls, bounds: tuple[Any, Any], layout: Layout) -> Self:
        low, high = bounds
        return cls(
            flat_bounds("The `low` of `support`", low, layout),
            flat_bounds("The `high` of `support`", high, layout),
        )

    def excludes(self, x: State) -> Flag:
        return jnp.any((x < self.low) | (x > self.high))

    def clipped(self, x: State) -> State:
        # On a face, `jnp.clip` would halve the derivative.
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def on_faces(self, x: State) -> Bool[Array, " dim"]:
        return (x == self.low) | (x == self.high)

    def nearest(self, x: State) -> tuple[State, State]:
        """Return the nearer bound of each component, and the sign of the way inwards.

        A component without bounds has zero for both.
        """
        is_low = x - self.low <= self.high - x
        face = jnp.where(is_low, self.low, self.high)
        inwards = jnp.where(is_low, 1, -1).astype(x.dtype)
        exists = jnp.isfinite(face)
        return jnp.where(exists, face, 0), jnp.where(exists, inwards, 0)
