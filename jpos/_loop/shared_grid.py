"""One of several grids along a Brownian path, as the argument of a program.

The program must not depend on the number of steps. So the host hands it a window of fixed
size on the tables of the grid, in which entry `n` has the place `n % WINDOW`.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._host import namespace
from .._noise.shared import Subintervals

Ends = Float[Any, " edges"]

WINDOW = 4096
# A bound on the subintervals in a step. A step of a coarser grid spans at most four steps
# of the frame, and may begin and end inside one.
_MOST_PER_STEP = 8


class Steps(NamedTuple):
    """The `ends` of `num_steps` steps. They are counted from `t0`, and may be padded with
    the last."""

    ends: Ends
    num_steps: Int[Any, ""]

    @classmethod
    def through(cls, times: Ends, last: Any, slack: Any = 0) -> "Steps":
        """The steps between the `times` up to `last`, without those of at most `slack`."""
        xp = namespace(times)
        times = xp.sort(times)
        is_new = (xp.diff(times, prepend=-xp.inf) > slack) & (times < last - slack)
        return cls(xp.sort(xp.where(is_new, times, last)), xp.sum(is_new, dtype=np.int32))


class SharedGrid(NamedTuple):
    """The `steps`, a length that many of them have, and the `subintervals` of the Brownian
    path that give their noise."""

    steps: Steps
    usual_dt: Float[Any, ""]
    subintervals: Subintervals

    @classmethod
    def of(
        cls, steps: Steps, frame: Steps, most_blocks: int, is_opposite: bool = False
    ) -> "SharedGrid":
        """For a path whose noise is drawn on the steps of the `frame`."""
        xp, (ends, count) = namespace(steps.ends), steps
        cuts = Steps.through(xp.concatenate([ends, frame.ends]), ends[-1]).ends
        subintervals = Subintervals.of(cuts, *frame, most_blocks, xp)
        usual_dt = ends[count // 2 + 1] - ends[count // 2]
        grid = cls(
            steps, usual_dt, subintervals._replace(is_opposite=np.bool_(is_opposite))
        )
        # Tables that fit into one window are sent to the device only once.
        fits = xp is np and len(cuts) <= WINDOW
        return jax.device_put(grid.window(0)) if fits else grid

    @property
    def most_at_once(self) -> float:
        """How many steps a window is sure to hold."""
        return math.inf if self._is_whole else WINDOW // _MOST_PER_STEP - 2

    def window(self, num_done: int) -> "SharedGrid":
        """The entries that are needed after `num_done` steps."""
        if self._is_whole:
            return self

        def part(table: Any, first: int) -> Any:
            if not np.ndim(table):
                return table
            numbers = first + (np.arange(WINDOW) - first) % WINDOW
            return table.take(numbers, axis=-1, mode="clip")

        ends, parts = self.steps.ends, self.subintervals
        first = max(int(np.searchsorted(parts.middle, ends[num_done])) - 1, 0)
        return self._replace(
            steps=self.steps._replace(ends=part(ends, max(num_done - 1, 0))),
            subintervals=Subintervals(*(part(table, first) for table in parts)),
        )

    @property
    def _is_whole(self) -> bool:
        return isinstance(self.steps.ends, jax.Array)
