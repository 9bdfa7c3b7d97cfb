"""Where a solve took the generator's targets, so that other runs can do the same.

Smaller ensembles and other grids would choose otherwise, and then show the step error of
targets that the solve never had.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jpos._base.ensemble import each, or_one
from jpos._base.state import Noises, States, Time
from jpos._problem.timeline import Timeline
from jpos._sampling.projection.screening import Targets
from jpos._sampling.safeguards import Safeguards
from jpos._step.step import Step

from .basis import Constraints
from .cubature import cubature_targets
from .generator import generator_targets
from .targets import max_rate

_MAX_BINS = 64


class Choices(NamedTuple):
    """How many steps took and refused them, in bins of equally many steps of the grid."""

    counts: Int[Array, "bins 2"]

    @classmethod
    def none(cls) -> Self:
        return cls(jnp.zeros((_MAX_BINS, 2), jnp.int32))

    def added(self, choice: Int[Array, "2"], number: Array, grid: Timeline) -> Self:
        """With that of a step, which has this `number`."""
        place = number // _bin_length(grid)
        return self._replace(counts=self.counts.at[place].add(choice))

    def share(self, grid: Timeline, start: Time, end: Time) -> Float[Array, ""]:
        """That of the time between these, counted from `t0`, in which they were taken."""
        numbers = jnp.minimum(jnp.arange(_MAX_BINS + 1) * _bin_length(grid), grid.num_steps)
        overlaps = jnp.diff(jnp.clip(grid.edge(numbers, start.dtype), start, end))
        taken, refused = self.counts.T.astype(start.dtype)
        return jnp.sum(overlaps * (taken / or_one(taken + refused))) / or_one(
            overlaps.sum()
        )


def _bin_length(grid: Timeline) -> int:
    return -(-grid.num_steps // _MAX_BINS)


@dataclass(frozen=True)
class AsChosen:
    """The two kinds of targets, mixed as the `choices` on this `grid` were."""

    choices: Choices
    grid: Timeline

    def __call__(
        self, step: Step, noise: Noises, constraints: Constraints, proposal: States
    ) -> tuple[Targets, Safeguards]:
        share = self.choices.share(
            self.grid, step.times.elapsed, step.times.elapsed + step.dt
        )
        z = each(constraints.features)(proposal)
        zero = jnp.zeros_like(constraints.space.means(z, step.ensemble))
        expanded = lax.cond(
            share > 0,
            lambda: generator_targets(step, constraints, proposal)[0],
            lambda: zero,
        )
        safe = lax.cond(
            share < 1, lambda: cubature_targets(step, noise, constraints), lambda: zero
        )
        mixed = share * expanded + (1 - share) * safe
        return Targets(mixed), Safeguards(max_rate=max_rate(step))
