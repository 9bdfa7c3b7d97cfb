"""What a boundary must provide."""

import abc
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._diffusion.base import Coefficient
from .._dynamics import Dynamics
from .._ensemble.random import Stream
from .._state import State, Time
from .._types import Bits, Flag, Scalar


class Interval(NamedTuple):
    """A stretch of time of length `dt`, whose ends are clear of any breakpoint."""

    start: Time
    end: Time
    dt: Time

    def at(self, share: Float[Array, ""] | float) -> Time:
        return self.start + share * (self.end - self.start)

    def halves(self) -> tuple["Interval", "Interval"]:
        middle, dt = self.at(0.5), self.dt / 2
        return Interval(self.start, middle, dt), Interval(middle, self.end, dt)


class Passage(NamedTuple):
    """A step of one path from `old` to `new`, taken without the boundary."""

    old: State
    new: State


class Stop(NamedTuple):
    """The `end` of a path that stops, if such a place `is_found`, and the `chance` of the
    choices that led to it."""

    end: State
    is_found: Flag
    chance: Scalar


class Domain(abc.ABC):
    """A boundary, fitted to one equation. Its methods are for one trajectory.

    After the scheme's step it can `deflect` the path. If it `stops` paths, it then
    states their `risk`, the ensemble selects paths by it, and `stop` sees to those.
    """

    stops: ClassVar[bool] = False

    @property
    def num_words(self) -> int:
        """How many random words `deflect` needs."""
        return 0

    @abc.abstractmethod
    def excludes(self, t: Time, x: State, continued: bool) -> Flag:
        """Whether a run cannot start here. A `continued` one may have stopped paths."""

    @abc.abstractmethod
    def settle(self, t: Time, x: State) -> tuple[State, Flag]:
        """Where a path is that starts at `x` or jumps there, and whether it stops."""

    @abc.abstractmethod
    def extended(self, coefficient: Coefficient) -> Coefficient:
        """One that is finite outside too, where a scheme may look."""

    def deflect(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, words: Bits
    ) -> State:
        return passage.new

    def risk(self, dynamics: Dynamics, interval: Interval, passage: Passage) -> Scalar:
        """The chance that the path stopped on its way."""
        return jnp.zeros_like(passage.new[0])

    def stop(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, stream: Stream
    ) -> Stop:
        return Stop(passage.new, jnp.array(False), jnp.ones_like(passage.new[0]))

    def gaps(self, t: Time, x: State) -> Float[Array, " gaps"]:
        """How near the path is to stopping, in each way that it can."""
        return jnp.zeros(0, x.dtype)

    def with_gaps(self, gaps: Coefficient) -> Self:
        """With another function for the same `gaps`."""
        return self
