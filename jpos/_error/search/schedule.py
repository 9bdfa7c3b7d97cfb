"""A sequence of ever finer grids, graded where the coefficients change fast.

The time is cut into *units* at the save times and the split times, where a coefficient
turns or switches. The grid of each *level* divides every unit into 1, 2, 5, 11, 23, ...
steps. Neighbours among these numbers have no common factor, so their grids share no point
inside a unit and cannot round a switch the same way. The steps of a unit are equal on the
schedule's `clock`, which runs faster where they should be shorter.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jpos._error.roughness import NUM_BINS

from .split_times import Times

# A grid is graded anew if some step has this many times the mean share of the change.
_UNEVEN = 2.5
# This limits how fast graded steps grow. In a grid of this many steps, each is at most
# about twice as long as its neighbours.
_GROWTH = 16


def divisions(level: int) -> int:
    """Return the number of steps in one unit at this `level`."""
    return max(1, (3 << level) // 2 - 1)


class Clock(NamedTuple):
    """A change of time: the increasing, piecewise linear map from `times` to `readings`."""

    times: Times
    readings: Times

    def read(self, times: Times) -> Times:
        return np.interp(times, *self)

    def time_at(self, readings: Times) -> Times:
        return np.interp(readings, self.readings, self.times)


class Schedule(NamedTuple):
    """The grids of all levels. All times are counted from `t0`.

    Attributes:
        fixed: The times that every grid must contain: both ends, the split times and the
            save times.
        clock: The change of time in which the steps of a unit are equal.
        edges: The ends of the units: `fixed`, and points that divide long pieces.
        jitters: Whether each ensemble shifts its grids. All paths may meet a jump of the
            coefficients at one time, which grids can round alike by chance. The shifts turn
            that error into noise.
    """

    fixed: Times
    clock: Clock
    edges: Times
    jitters: bool = False

    @classmethod
    def of(cls, points: Times, duration: float, rounding: float) -> "Schedule":
        """Return an ungraded schedule through `points`, merging those within `rounding`."""
        points = np.unique(np.clip(np.append(points, [0, duration]), 0, duration))
        points = points[np.diff(points, prepend=-np.inf) > rounding / 2]
        fixed = np.append(points[: max(1, len(points) - 1)], duration)
        return cls._on(fixed, Clock(fixed[[0, -1]], fixed[[0, -1]]))

    @classmethod
    def _on(cls, fixed: Times, clock: Clock) -> "Schedule":
        """Return the schedule through the `fixed` times, with its units cut on `clock`."""
        # Long pieces are divided, so that short ones do not get all the steps.
        lengths = np.diff(clock.read(fixed))
        counts = np.ceil(0.99 * lengths / lengths.mean()).astype(int)
        return cls(fixed, clock, _divided(fixed, np.maximum(counts, 1), clock))

    @property
    def is_graded(self) -> bool:
        return len(self.clock.times) > 2

    def num_steps(self, level: int) -> int:
        return (len(self.edges) - 1) * divisions(level)

    def grid(self, level: int, shift: float = 0) -> Times:
        return self.divided(divisions(level), shift)

    def divided(self, count: int, shift: float = 0) -> Times:
        """Return the grid with `count` steps in each unit.

        The points inside a unit are moved by the share `shift` of a step.
        """
        return _divided(self.edges, np.full(len(self.edges) - 1, count), self.clock, shift)

    def longest(self, level: int) -> float:
        """Return the length of the longest step at this `level`."""
        return float(np.max(np.diff(self.grid(level))))

    def level_for(self, num_steps: float) -> int:
        """Return the lowest level with no step longer than `duration / num_steps`."""
        level = 0
        while self.longest(level) * num_steps > self.edges[-1] * (1 + 1e-9):
            level += 1
        return level

    def graded(self, level: int, change: Float[np.ndarray, " bins"]) -> "Schedule | None":
        """Return a schedule that evens out the change of the coefficients over the steps.

        `change` is `Roughness.change` on the grid of this `level`. Return `None` if it is
        even enough already. Half of the new steps still follow the time alone, so the new
        grids are nowhere much coarser.
        """
        grid, count = self.grid(level), self.num_steps(level)
        bins = np.arange(min(count, NUM_BINS) + 1)
        times = grid[-(-bins * count // bins[-1])]
        shares = change[: bins[-1]] / max(change.sum(), math.ulp(0))
        shares = (shares + np.diff(times) / times[-1]) / 2
        if not np.max(shares) > _UNEVEN * np.mean(shares):
            return None
        # A short gap between crowded steps would hold none, on any of the grids.
        middles = (times[1:] + times[:-1]) / 2
        lengths = np.diff(times) / shares + _GROWTH * np.abs(middles[:, None] - middles)
        shares = np.diff(times) / lengths.min(axis=1)
        clock = Clock(times, np.append(0, np.cumsum(shares)))
        return self._on(self.fixed, clock)._replace(jitters=self.jitters)


def _divided(edges: Times, counts: np.ndarray, clock: Clock, shift: float = 0) -> Times:
    """Divide each piece between `edges` into its count of steps, equal on `clock`."""
    piece = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
    readings = clock.read(edges)
    inner = clock.time_at(
        readings[piece] + np.diff(readings)[piece] * (within + shift) / counts[piece]
    )
    return np.append(np.where(within == 0, edges[piece], inner), edges[-1])
