"""A solve's grid, and one with twice or half its steps, in a trace or on the host."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jpos._base.host import namespace
from jpos._problem.timeline import Timeline
from jpos._run.loop.task import Steps

# Steps can be doubled if there are so many between any two save times or breakpoints.
FEWEST_STEPS = 4


class Pairing(NamedTuple):
    """The solve's `own` steps. For each of them, how many lie `behind` and `ahead` of its
    start between two save times or breakpoints."""

    own: Steps
    behind: Int[Any, " steps"]
    ahead: Int[Any, " steps"]

    @classmethod
    def of(cls, grid: Timeline) -> "Pairing":
        xp, dtype, duration = namespace(grid.t0), grid.t0.dtype, grid.t1 - grid.t0
        given = [times for times in (grid.ts, grid.breakpoints) if times is not None]
        fixed = xp.clip(xp.concatenate(given) - grid.t0, 0, duration).astype(dtype)
        # The solve splits its steps at those times, unless they differ only by rounding.
        edges = grid.all_edges().astype(dtype)
        slack = xp.minimum(grid.rounding(dtype), xp.diff(edges).min() / 4)
        own = Steps.through(xp.append(edges, fixed), duration, slack)
        stops = xp.searchsorted(own.ends, xp.append(fixed, duration) - slack)
        stops, steps = xp.sort(xp.append(stops, 0)), xp.arange(len(own.ends) - 1)
        following = xp.searchsorted(stops, steps, side="right")
        ahead = stops[xp.minimum(following, len(stops) - 1)] - steps
        return cls(own, steps - stops[following - 1], ahead)

    @property
    def can_coarsen(self) -> Bool[Any, ""]:
        return ((self.ahead <= 0) | (self.behind + self.ahead >= FEWEST_STEPS)).all()

    def with_other(self, shift: Float[Any, ""], is_finer: Any) -> tuple[Steps, Steps]:
        """The solve's steps and the other ones, padded to one length. The others are
        shifted by this share of their length, and nested if that is zero.

        A coarser grid has no point within a step of a save time or a breakpoint. So its
        steps are twice as long on average also there.
        """
        ends, last = self.own.ends, self.own.ends[-1]
        xp = namespace(ends)
        parity, share = xp.divmod(2 * shift, 1)
        has_point = (self.behind % 2 == parity) & (self.behind > 0) & (self.ahead > 1)
        shares = xp.where(is_finer, (shift + np.arange(2)) / 2, share).astype(ends.dtype)
        inner = ends[None, :-1] + xp.diff(ends)[None] * shares[:, None]
        inner = xp.where(is_finer | has_point[None], inner, last)
        other = Steps.through(xp.concatenate([ends[:1], inner.ravel(), ends[-1:]]), last)
        padded = xp.pad(ends, (0, len(other.ends) - len(ends)), "edge")
        return self.own._replace(ends=padded), other
