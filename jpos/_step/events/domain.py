"""What a boundary must provide."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jpos._base.random.streams import Stream
from jpos._base.state import State, Time
from jpos._base.types import Bits, Flag, Scalar
from jpos._step.diffusion.base import Coefficient
from jpos._step.dynamics import Dynamics


class Interval(NamedTuple):
    """A stretch of time of length `dt`, whose ends are clear of any breakpoint."""

    start: Time
    end: Time
    dt: Time

    def at(self, share: Float[Array, ""] | float) -> Time:
        return self.start + share * (self.end - self.start)

    def last(self, share: Scalar) -> "Interval":
        return Interval(self.at(1 - share), self.end, share * self.dt)

    def halves(self) -> tuple["Interval", "Interval"]:
        middle, dt = self.at(0.5), self.dt / 2
        return Interval(self.start, middle, dt), Interval(middle, self.end, dt)


class Passage(NamedTuple):
    """A move of one path from `old` to `new`, made without the boundary."""

    old: State
    new: State


class Stop(NamedTuple):
    """The `end` of a path that stops, if such a place `is_found`, and the `chance` of the
    choices that led to it. One that is reset ends elsewhere, unless that `is_endless`."""

    end: State
    is_found: Flag
    chance: Scalar
    is_endless: Flag | None = None


class Domain:
    """A boundary, fitted to one equation. Its methods are for one trajectory. This one is
    the whole space.

    After the scheme's step, one that `pushes` can `deflect` the path. One that `stops` or
    `resets` paths then states their `risk`, the ensemble selects paths by it, and `stop`
    sees to those.
    """

    @property
    def pushes(self) -> bool:
        return False

    @property
    def stops(self) -> bool:
        return False

    @property
    def resets(self) -> bool:
        return False

    @property
    def num_words(self) -> int:
        """How many random words `deflect` needs."""
        return 0

    def excludes(self, t: Time, x: State, continued: bool) -> Flag:
        """Whether a run cannot start here. A `continued` one may have stopped paths."""
        return jnp.array(False)

    def holds(self, t: Time, x: State) -> Flag:
        """Whether a path that is here has stopped."""
        return jnp.array(False)

    def settle(self, t: Time, passage: Passage) -> State:
        """Where a path is after a jump or an update."""
        return passage.new

    def extended(self, coefficient: Coefficient) -> Coefficient:
        """One that is finite outside too, where a scheme may look."""
        return coefficient

    def deflect(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, words: Bits
    ) -> State:
        return passage.new

    def risk(self, dynamics: Dynamics, interval: Interval, passage: Passage) -> Scalar:
        """The chance that the path met a wall on its way."""
        return jnp.zeros_like(passage.new[0])

    def stop(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, stream: Stream
    ) -> Stop:
        return Stop(passage.new, jnp.array(False), jnp.ones_like(passage.new[0]))

    def gaps(self, t: Time, x: State) -> Float[Array, " gaps"]:
        """How near the path is to each wall that stops or resets it."""
        return jnp.zeros(0, x.dtype)

    def signals(self, t: Time, x: State) -> Float[Array, " signals"]:
        """Numbers that change wherever the boundary does."""
        return self.gaps(t, x)

    def with_gaps(self, gaps: Coefficient) -> Self:
        """With another function for the same `gaps`."""
        return self
