"""The grid of a solve, paired with a grid that has twice or half its steps.

All shapes are fixed and no branch depends on a value, so the same code serves in a trace
and on the host.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jpos._base.host import namespace
from jpos._problem.timeline import Timeline
from jpos._run.loop.task import Steps

# A grid can be coarsened if it has this many steps between any two save times or
# breakpoints.
FEWEST_STEPS = 4


class Pairing(NamedTuple):
    """The steps of a solve, and where each lies between the fixed times.

    The fixed times are `t0`, `t1`, the save times and the breakpoints. Both grids of a pair
    contain them.

    Attributes:
        base: The solve's steps.
        behind: For each step, the number of steps from the last fixed time to its start.
        ahead: For each step, the number of steps from its start to the next fixed time.
    """

    base: Steps
    behind: Int[Any, " steps"]
    ahead: Int[Any, " steps"]

    @classmethod
    def of(cls, grid: Timeline) -> "Pairing":
        xp, dtype, duration = namespace(grid.t0), grid.t0.dtype, grid.t1 - grid.t0
        listed = [times for times in (grid.ts, grid.breakpoints) if times is not None]
        fixed = xp.clip(xp.concatenate(listed) - grid.t0, 0, duration).astype(dtype)
        # The solve splits its steps at those times, unless they differ only by rounding.
        edges = grid.all_edges().astype(dtype)
        slack = xp.minimum(grid.rounding(dtype), xp.diff(edges).min() / 4)
        solve_steps = Steps.through(xp.append(edges, fixed), duration, slack)
        stops = xp.searchsorted(solve_steps.ends, xp.append(fixed, duration) - slack)
        stops, steps = xp.sort(xp.append(stops, 0)), xp.arange(len(solve_steps.ends) - 1)
        following = xp.searchsorted(stops, steps, side="right")
        ahead = stops[xp.minimum(following, len(stops) - 1)] - steps
        return cls(solve_steps, steps - stops[following - 1], ahead)

    @property
    def can_coarsen(self) -> Bool[Any, ""]:
        """Whether all neighbouring fixed times are at least `FEWEST_STEPS` steps apart."""
        return ((self.ahead <= 0) | (self.behind + self.ahead >= FEWEST_STEPS)).all()

    def with_other(self, shift: Float[Any, ""], is_finer: Any) -> tuple[Steps, Steps]:
        """Return the solve's steps and those of the other grid, padded to one length.

        The other grid is shifted by the share `shift` of its own steps, and the grids are
        nested if `shift` is zero.

        A coarser grid has no point within a step of a save time or a breakpoint. So its
        steps are twice as long on average also there.
        """
        ends, last = self.base.ends, self.base.ends[-1]
        xp = namespace(ends)
        parity, share = xp.divmod(2 * shift, 1)
        has_point = (self.behind % 2 == parity) & (self.behind > 0) & (self.ahead > 1)
        shares = xp.where(is_finer, (shift + np.arange(2)) / 2, share).astype(ends.dtype)
        inner = ends[None, :-1] + xp.diff(ends)[None] * shares[:, None]
        inner = xp.where(is_finer | has_point[None], inner, last)
        steps = Steps.through(xp.concatenate([ends[:1], inner.ravel(), ends[-1:]]), last)
        padded = xp.pad(ends, (0, len(steps.ends) - len(ends)), "edge")
        return self.base._replace(ends=padded), steps
