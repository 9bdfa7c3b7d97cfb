"""A reflecting boundary: a fixed box for a real state.

A wall pushes a path back by as much as its Brownian bridge went beyond the wall (Lépingle,
1995).
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp

from jpos._base.random.streams import to_exponential
from jpos._base.state import Layout, State, Time
from jpos._base.types import Bits, Flag
from jpos._problem.boundaries import Reflecting, flat_bounds
from jpos._step.diffusion.base import Coefficient
from jpos._step.dynamics import Dynamics

from . import bridge
from .domain import Domain, Interval, Passage


@dataclass(frozen=True)
class Box(Domain):
    """The domain between the bounds `low` and `high`, which may be infinite."""

    low: State
    high: State

    @classmethod
    def of(cls, boundaries: Sequence[Reflecting], layout: Layout) -> Self:
        """Return the intersection of the `boundaries`."""
        if any(layout.is_complex):
            raise ValueError(
                "`boundary=Reflecting(...)` needs a real state. Write the real and the "
                "imaginary part as components of their own."
            )
        lows = (
            flat_bounds("`low` of `Reflecting`", boundary.low, layout)
            for boundary in boundaries
        )
        highs = (
            flat_bounds("`high` of `Reflecting`", boundary.high, layout)
            for boundary in boundaries
        )
        return cls(
            functools.reduce(jnp.maximum, lows), functools.reduce(jnp.minimum, highs)
        )

    @property
    def pushes(self) -> bool:
        return True

    @property
    def num_words(self) -> int:
        return len(self.low)

    def excludes(self, t: Time, x: State, continued: bool) -> Flag:
        return jnp.any((x < self.low) | (x > self.high) | ~(self.low < self.high))

    def settle(self, t: Time, passage: Passage) -> State:
        return self._clipped(passage.new)

    def deflect(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, words: Bits
    ) -> State:
        """Push each component back by as far as its bridge went beyond the nearer wall."""
        old, new = passage
        middle = (old + new) / 2
        is_low = middle - self.low <= self.high - middle
        wall, inwards = jnp.where(is_low, self.low, self.high), jnp.where(is_low, 1, -1)
        exists = jnp.isfinite(wall)
        before, after = (inwards * (x - jnp.where(exists, wall, 0)) for x in (old, new))
        diffusion = dynamics.diffusion
        width = jnp.sqrt(interval.dt) * diffusion.widths(
            diffusion(interval.at(0.5), middle)
        )
        push = bridge.depth(before, after, width, to_exponential(words, old.dtype))
        end = self._clipped(self._folded(new + inwards * jnp.where(exists, push, 0)))
        # A wall must not hide a step that blew up.
        return jnp.where(jnp.isfinite(new), end, new)

    def extended(self, coefficient: Coefficient) -> Coefficient:
        return lambda t, x: coefficient(t, self._clipped(x))

    def _clipped(self, x: State) -> State:
        # On a wall, `jnp.clip` would halve the derivative.
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def _folded(self, x: State) -> State:
        """Mirror `x` back into a box so narrow that a push went past the opposite wall."""
        is_closed = jnp.isfinite(self.low) & jnp.isfinite(self.high)
        low, high = jnp.where(is_closed, self.low, 0), jnp.where(is_closed, self.high, 1)
        turns = jnp.round((x - low) * (0.5 / (high - low)))
        folded = low + jnp.abs(x - low - 2 * turns * (high - low))
        return jnp.where(is_closed & ((x < low) | (x > high)), folded, x)
