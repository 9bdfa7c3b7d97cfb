"""A solve's grid, and one with twice or half its steps, inside of compiled code.

Times are counted from `t0`, and arrays of them are padded with the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.problem import Problem

# Steps can be doubled if there are so many between any two save times or breakpoints.
FEWEST_STEPS = 4

Ends = Float[Array, " edges"]


class Pair(NamedTuple):
    """The `counts` of the steps of two grids, and their `ends`."""

    counts: Int[Array, " 2"]
    ends: Float[Array, "2 edges"]

    @property
    def cuts(self) -> Ends:
        """The ends of both."""
        return _distinct(self.ends.ravel(), self.ends[0, -1], 0)[0]


class Steps(NamedTuple):
    """The `ends` of the solve's steps. For each step, how many lie `behind` and `ahead` of
    its start between two save times or breakpoints."""

    ends: Ends
    num_steps: Int[Array, ""]
    behind: Int[Array, " steps"]
    ahead: Int[Array, " steps"]

    @classmethod
    def of(cls, problem: Problem) -> "Steps":
        grid, dtype, duration = problem.timeline, problem.t0.dtype, problem.t1 - problem.t0
        given = [times for times in (grid.ts, grid.breakpoints) if times is not None]
        fixed = jnp.clip(jnp.concatenate(given) - problem.t0, 0, duration).astype(dtype)
        # The solve splits its steps at those times, unless they differ only by rounding.
        edges = grid.edge(jnp.arange(problem.num_steps + 1), dtype)
        slack = jnp.minimum(grid.rounding(dtype), jnp.min(jnp.diff(edges)) / 4)
        ends, count = _distinct(jnp.append(edges, fixed), duration, slack)
        stops = jnp.searchsorted(ends, jnp.append(fixed, duration) - slack)
        stops, steps = jnp.sort(jnp.append(stops, 0)), jnp.arange(len(ends) - 1)
        following = jnp.searchsorted(stops, steps, side="right")
        ahead = stops[jnp.minimum(following, len(stops) - 1)] - steps
        return cls(ends, count, steps - stops[following - 1], ahead)

    @property
    def can_coarsen(self) -> Bool[Array, ""]:
        return jnp.all((self.ahead <= 0) | (self.behind + self.ahead >= FEWEST_STEPS))

    def with_other(self, shift: Float[Array, ""], is_finer: Bool[Array, ""]) -> Pair:
        """The other is shifted by this share of its steps, and nested if that is zero.

        A coarser grid has no point within a step of a save time or a breakpoint. So its
        steps are twice as long on average also there.
        """
        parity, share = jnp.divmod(2 * shift, 1)
        has_point = (self.behind % 2 == parity) & (self.behind > 0) & (self.ahead > 1)
        shares = jnp.where(is_finer, jnp.stack([shift, 1 + shift]) / 2, share)[:, None]
        inner, last = (
            self.ends[None, :-1] + jnp.diff(self.ends)[None] * shares,
            self.ends[-1],
        )
        inner = jnp.where(is_finer | has_point[None], inner, last)
        other, count = _distinct(
            jnp.concatenate([self.ends[:1], inner.ravel(), last[None]]), last, 0
        )
        own = jnp.pad(self.ends, (0, len(other) - len(self.ends)), "edge")
        return Pair(jnp.stack([self.num_steps, count]), jnp.stack([own, other]))


def _distinct(
    times: Ends, last: Array, slack: Array | float
) -> tuple[Ends, Int[Array, ""]]:
    """In order, and the number of steps between them."""
    times = jnp.sort(times)
    is_new = (jnp.diff(times, prepend=-jnp.inf) > slack) & (times < last - slack)
    return jnp.sort(jnp.where(is_new, times, last)), jnp.sum(is_new, dtype=jnp.int32)
