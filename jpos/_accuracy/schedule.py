"""Three grids that are not nested, on one Brownian path.

The time is cut into *units* at the knots and save times. The grids divide each unit into
`4 c - 1`, `2 c - 1` and `c` equal steps. No two of these numbers have a common factor, so
the grids share no point inside a unit, and cannot round a switch the same way. All their
points together cut the time into *subintervals*, whose noises make up those of the steps.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._state import Time
from .._timeline import AbstractTimes, Action, Position, StepTimes, Subintervals
from .knots import Times

# Compiled code takes a grid in pieces of this many rows, so one program serves every grid.
_NUM_ROWS = 512
# The points of the finer grids cut a coarse step into at most so many subintervals.
_MAX_SUBINTERVALS = 7


def divisions(fineness: int) -> tuple[int, int, int]:
    """The steps in one unit of the fine, the middle and the coarse grid."""
    return 4 * fineness - 1, 2 * fineness - 1, fineness


class Table(AbstractTimes):
    """One grid, with a row for each step from number `offset`. Row 0 is no step, and serves
    for a record at the start.

    Attributes:
        window: The times of a step's unit that are clear of both its ends.
        end: The end of that unit.
        slot: The record to fill after the step, or -1.
    """

    offset: Any
    t: Any
    dt: Any
    window: Any
    subintervals: Subintervals
    end: Any
    slot: Any

    def next(self, position: Position) -> tuple[Action, Position]:
        number = position.num_done
        t, dt, window, subintervals, end, slot = self._rows(number - self.offset)
        step = StepTimes(t, dt, number - 1, 0, window, subintervals)
        action = Action(step, number > 0, end, slot >= 0, slot, 0 * t, jnp.array(False))
        return action, position._replace(num_done=number + 1)

    def piece(self, position: Position, most: int) -> tuple["Table", int]:
        first, size = int(position.num_done), len(self.t)
        rows = self._rows(np.minimum(first + np.arange(_NUM_ROWS), size - 1))
        return Table(np.array(first, np.int32), *rows), min(most, _NUM_ROWS, size - first)

    @property
    def usual_dt(self) -> Time:
        return self.dt[0]

    def _rows(self, numbers: Any) -> tuple[Any, ...]:
        columns = self.t, self.dt, self.window, self.subintervals, self.end, self.slot
        return jax.tree.map(lambda column: column[numbers], columns)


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

    def table(self, fineness: int, count: int, margin: Any) -> Table:
        """The grid that divides each unit into `count` steps, one of the `divisions`. Times
        within `margin` differ only by rounding, and get its type."""
        cuts = np.unique(
            np.concatenate([np.arange(n + 1) / n for n in divisions(fineness)])
        )
        sizes = np.bincount(np.floor((cuts[1:] + cuts[:-1]) / 2 * count).astype(int))
        firsts = np.cumsum(sizes) - sizes
        weights = np.pad(np.sqrt(np.diff(cuts) * count), (0, _MAX_SUBINTERVALS))
        unit, step = np.divmod(np.maximum(np.arange(-1, self.num_units * count), 0), count)
        low, high = self.edges[unit], self.edges[unit + 1]
        slots = np.full(len(self.edges), -1)
        slots[self.saves] = self.slots()
        slot = np.where(step == count - 1, slots[unit + 1], -1)
        columns = (
            low + (high - low) * step / count,
            (high - low) / count,
            (low.astype(margin.dtype) + margin, high.astype(margin.dtype) - margin),
            Subintervals(
                unit * (len(cuts) - 1) + firsts[step],
                sizes[step],
                weights[firsts[step, None] + np.arange(_MAX_SUBINTERVALS)],
            ),
            np.append(low[0], high[1:]),
            np.append(slots[0], slot[1:]),
        )
        types = {"f": margin.dtype, "i": np.int32}
        return Table(0, *jax.tree.map(lambda a: a.astype(types[a.dtype.kind]), columns))
