"""Three grids that are not nested, on one Brownian path.

The time is cut into *units* at the knots and save times. The grids divide each unit into
`4 c - 1`, `2 c - 1` and `c` equal steps. No two of these numbers have a common factor, so
the grids share no point inside a unit, and cannot round a switch the same way. All their
points together cut the time into *cells*; the noise of a step is that of its cells.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .knots import Times


def divisions(fineness: int) -> tuple[int, int, int]:
    """The steps in one unit of the fine, the middle and the coarse grid."""
    return 4 * fineness - 1, 2 * fineness - 1, fineness


class Cells(NamedTuple):
    """One grid, with a row for each cell.

    Attributes:
        index: The number of the cell.
        weight: The part of its noise in that of its step.
        ends: Whether it is the last of its step, which `t`, `dt` and `number` describe.
        low: The start of its unit.
        high: The end of its unit.
        slot: The record to fill at its end, or -1.
    """

    index: Any
    weight: Any
    ends: Any
    t: Any
    dt: Any
    number: Any
    low: Any
    high: Any
    slot: Any


class Schedule(NamedTuple):
    """The `edges` of the units, and the place among them of each save time."""

    edges: Times
    saves: np.ndarray

    @classmethod
    def of(cls, knots: Times, ts: Times, rounding: float) -> "Schedule":
        """`knots` are sorted, and include both ends."""
        points = np.unique(np.clip(np.concatenate([knots, ts]), knots[0], knots[-1]))
        points = points[np.diff(points, prepend=-np.inf) > rounding / 2]
        points = np.append(points[: max(1, len(points) - 1)], knots[-1])
        # Long pieces are divided, so that short ones do not get all the steps.
        lengths = np.diff(points)
        counts = np.ceil(0.99 * lengths / lengths.mean()).astype(int)
        parts = map(np.linspace, points[:-1], points[1:], counts + 1)
        edges = np.concatenate([points[:1], *(part[1:] for part in parts)])
        return cls(edges, np.searchsorted((edges[1:] + edges[:-1]) / 2, ts))

    @property
    def num_units(self) -> int:
        return len(self.edges) - 1

    @property
    def longest_unit(self) -> float:
        return float(np.max(np.diff(self.edges)))

    def fineness_for(self, num_steps: int) -> int:
        """The least for which no step is longer than one of `num_steps` equal ones."""
        longest = self.longest_unit / np.ptp(self.edges)
        return max(2, math.ceil(num_steps * longest - 1e-9))

    def slots(self) -> np.ndarray:
        """The record of each save time. Times that coincide share one."""
        return np.unique(self.saves, return_inverse=True)[1]

    def cells(self, fineness: int, count: int) -> Cells:
        """The grid that divides each unit into `count` steps, one of the `divisions`."""
        cuts = np.unique(
            np.concatenate([np.arange(n + 1) / n for n in divisions(fineness)])
        )
        step = np.floor((cuts[1:] + cuts[:-1]) / 2 * count).astype(int)
        unit = np.arange(self.num_units)[:, None]
        low, high = self.edges[unit], self.edges[unit + 1]
        slots = np.full(len(self.edges), -1)
        slots[self.saves] = self.slots()
        table = Cells(
            index=unit * len(step) + np.arange(len(step)),
            weight=np.sqrt(np.diff(cuts) * count),
            ends=np.diff(step, append=count) > 0,
            t=low + (high - low) * step / count,
            dt=(high - low) / count,
            number=unit * count + step,
            low=low,
            high=high,
            slot=np.where(cuts[1:] == 1, slots[unit + 1], -1),
        )
        # An empty cell comes first, for a record at the start.
        t0 = self.edges[0]
        first = Cells(0, 0.0, False, t0, 0.0, 0, t0, t0, slots[0])
        return Cells(*map(np.append, first, np.broadcast_arrays(*table)))
