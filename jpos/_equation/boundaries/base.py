"""What a boundary must provide."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._ensemble.random import Stream
from ..._types import Bits, Flag, Scalar
from ..state import Layout, State, Time

if TYPE_CHECKING:
    from ..dynamics import Dynamics

Coefficient = Callable[[Time, State], PyTree[Array]]


class Interval(NamedTuple):
    """A stretch of time of length `dt`, whose ends are clear of any breakpoint."""

    early: Time
    late: Time
    dt: Time

    def at(self, share: Float[Array, ""] | float) -> Time:
        return self.early + share * (self.late - self.early)

    def halves(self) -> tuple["Interval", "Interval"]:
        middle, dt = self.at(0.5), self.dt / 2
        return Interval(self.early, middle, dt), Interval(middle, self.late, dt)


class Passage(NamedTuple):
    """A step of one path from `old` to `new`, taken without the boundary."""

    old: State
    new: State


class Domain(abc.ABC):
    """A boundary, fitted to one equation. Its methods are for one trajectory.

    After the scheme's step it can `deflect` the path. If it `stops` paths, it then
    states their `risk`, the ensemble draws lots, and `stop` sees to the unlucky ones.
    """

    stops: ClassVar[bool] = False

    @property
    def num_words(self) -> int:
        """How many random words `deflect` needs."""
        return 0

    @property
    def may_move(self) -> bool:
        """Whether a wall that stops paths may change with the time."""
        return False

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
        self, dynamics: "Dynamics", interval: Interval, passage: Passage, words: Bits
    ) -> State:
        return passage.new

    def risk(self, dynamics: "Dynamics", interval: Interval, passage: Passage) -> Scalar:
        """The chance that the path stopped on its way."""
        return jnp.zeros_like(passage.new[0])

    def stop(
        self, dynamics: "Dynamics", interval: Interval, passage: Passage, stream: Stream
    ) -> tuple[State, Flag]:
        """Where it did, and whether such a place was found."""
        return passage.new, jnp.array(False)

    def gaps(self, t: Time, x: State) -> Float[Array, " gaps"]:
        """How near the path is to stopping, in each way that it can."""
        return jnp.zeros(0, x.dtype)


class AbstractBoundary(eqx.Module):
    """The argument `boundary` of an `SDE`."""

    @abc.abstractmethod
    def domain(self, layout: Layout, args: PyTree) -> Domain:
        """The boundary, checked against states with this layout."""
