"""Walls that stop or reset paths, inside a box that reflects them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jpos._base.random.streams import Stream
from jpos._base.state import State, Time
from jpos._base.types import Bits, Flag, Scalar
from jpos._step.diffusion.base import Coefficient
from jpos._step.dynamics import Dynamics

from .domain import Domain, Interval, Passage, Stop


@dataclass(frozen=True)
class Enclosed(Domain):
    """The intersection of a reflecting `box` and an absorbing or resetting `region`.

    The box acts first, and the region sees the reflected step.
    """

    box: Domain
    region: Domain

    @property
    def pushes(self) -> bool:
        return True

    @property
    def stops(self) -> bool:
        return self.region.stops

    @property
    def resets(self) -> bool:
        return self.region.resets

    @property
    def are_resetting(self) -> Bool[np.ndarray, "*gaps"]:
        return self.region.are_resetting

    @property
    def num_words(self) -> int:
        return self.box.num_words

    def excludes(self, t: Time, x: State, continued: bool) -> Flag:
        return self.box.excludes(t, x, continued) | self.region.excludes(t, x, continued)

    def holds(self, t: Time, x: State) -> Flag:
        return self.region.holds(t, x)

    def settle(self, t: Time, passage: Passage) -> State:
        return self.region.settle(t, passage._replace(new=self.box.settle(t, passage)))

    def extended(self, coefficient: Coefficient) -> Coefficient:
        return self.box.extended(self.region.extended(coefficient))

    def deflect(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, words: Bits
    ) -> State:
        return self.box.deflect(dynamics, interval, passage, words)

    def risk(self, dynamics: Dynamics, interval: Interval, passage: Passage) -> Scalar:
        return self.region.risk(dynamics, interval, passage)

    def stop(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, stream: Stream
    ) -> Stop:
        stop = self.region.stop(dynamics, interval, passage, stream)
        return stop._replace(
            end=self.box.settle(interval.end, passage._replace(new=stop.end))
        )

    def gaps(self, t: Time, x: State) -> Float[Array, " gaps"]:
        return self.region.gaps(t, x)

    def signals(self, t: Time, x: State) -> Float[Array, " signals"]:
        return self.region.signals(t, x)

    def with_gaps(self, gaps: Coefficient) -> Self:
        return replace(self, region=self.region.with_gaps(gaps))
