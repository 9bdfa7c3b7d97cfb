"""The interface of a boundary, and the records that its methods exchange."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jpos._base.random.streams import Stream
from jpos._base.state import State, Time
from jpos._base.types import Bits, Flag, Scalar
from jpos._step.diffusion.base import Coefficient
from jpos._step.dynamics import Dynamics


class Interval(NamedTuple):
    """A step, or a part of one, whose ends are moved clear of any breakpoint.

    Attributes:
        start: The time at which functions are evaluated at the start.
        end: The time at which functions are evaluated at the end.
        dt: The length, which may differ from `end - start` by rounding.
    """

    start: Time
    end: Time
    dt: Time

    def at(self, share: Float[Array, ""] | float) -> Time:
        """Return the time after the fraction `share` of the interval."""
        return self.start + share * (self.end - self.start)

    def last(self, share: Scalar) -> "Interval":
        """Return the final part of the interval, which is the fraction `share` of it."""
        return Interval(self.at(1 - share), self.end, share * self.dt)

    def halves(self) -> tuple["Interval", "Interval"]:
        middle, dt = self.at(0.5), self.dt / 2
        return Interval(self.start, middle, dt), Interval(middle, self.end, dt)


class Passage(NamedTuple):
    """A move of one path from `old` to `new`, before the boundary has acted on it."""

    old: State
    new: State


class Stop(NamedTuple):
    """The outcome of a step for a path that was selected to meet a wall.

    Attributes:
        end: The state at the end of the step, which is on the wall if the path stopped.
        is_found: Whether a place to stop was found. It is false for a path that is reset
            and goes on.
        chance: The probability of the choice of wall, given that the path met a wall.
        is_endless: Whether the path exceeded the limit on resets, or `None` without resets.
    """

    end: State
    is_found: Flag
    chance: Scalar
    is_endless: Flag | None = None


class Domain:
    """A boundary, fitted to one equation, with methods that act on one path.

    This class generalises reflecting, absorbing and resetting walls, and is itself the
    whole space. A subclass that `pushes` paths back defines `deflect`, which follows the
    scheme's step. A subclass that `stops` or `resets` paths defines `risk`, the probability
    that a path met a wall. The ensemble selects paths with that probability, and `stop`
    finds where each selected path ends.
    """

    @property
    def pushes(self) -> bool:
        """Whether `deflect` moves paths back inside after each step."""
        return False

    @property
    def stops(self) -> bool:
        return False

    @property
    def resets(self) -> bool:
        return False

    @property
    def are_resetting(self) -> Bool[np.ndarray, "*gaps"]:
        """Which entries of `gaps` are walls that reset. A scalar stands for all of them."""
        return np.array(False)

    @property
    def num_words(self) -> int:
        """The number of uniform 32-bit words that `deflect` needs."""
        return 0

    def excludes(self, t: Time, x: State, continued: bool) -> Flag:
        """Return whether a run cannot start at `x`.

        A `continued` run may start with paths that have already stopped.
        """
        return jnp.array(False)

    def holds(self, t: Time, x: State) -> Flag:
        """Return whether a path at `x` has stopped."""
        return jnp.array(False)

    def settle(self, t: Time, passage: Passage) -> State:
        """Return where the boundary leaves a path after a jump or an update."""
        return passage.new

    def extended(self, coefficient: Coefficient) -> Coefficient:
        """Return `coefficient`, made finite outside the domain, where a scheme may look."""
        return coefficient

    def deflect(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, words: Bits
    ) -> State:
        """Return the end of `passage` after reflection, given uniform random `words`."""
        return passage.new

    def risk(self, dynamics: Dynamics, interval: Interval, passage: Passage) -> Scalar:
        """Return the probability that the path met a wall that stops or resets it."""
        return jnp.zeros_like(passage.new[0])

    def stop(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, stream: Stream
    ) -> Stop:
        """Return the outcome of `passage`, given that the path met a wall on its way."""
        return Stop(passage.new, jnp.array(False), jnp.ones_like(passage.new[0]))

    def gaps(self, t: Time, x: State) -> Float[Array, " gaps"]:
        """Return the distance to each wall that stops or resets paths, positive inside."""
        return jnp.zeros(0, x.dtype)

    def signals(self, t: Time, x: State) -> Float[Array, " signals"]:
        """Return numbers that depend on the time wherever the boundary does."""
        return self.gaps(t, x)

    def with_gaps(self, gaps: Coefficient) -> Self:
        """Return this domain with an equivalent function in place of its `gaps`."""
        return self
