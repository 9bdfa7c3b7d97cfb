"""A record of where a solve took the generator's targets, for other runs to repeat.

The runs that measure a solve's step error have smaller ensembles and other grids. They
would choose otherwise, and then show the step error of targets that the solve never had.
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

# The size of the record, which must not depend on the number of steps.
_MAX_BINS = 64


class Choices(NamedTuple):
    """How many steps took the generator's targets, and how many refused them.

    The `counts` are kept in bins of equally many steps of the grid.
    """

    counts: Int[Array, "bins 2"]

    @classmethod
    def none(cls) -> Self:
        return cls(jnp.zeros((_MAX_BINS, 2), jnp.int32))

    def added(self, choice: Int[Array, "2"], number: Array, grid: Timeline) -> Self:
        """Return the counts with the `choice` of the step with this `number` added."""
        place = number // _bin_length(grid)
        return self._replace(counts=self.counts.at[place].add(choice))

    def share(self, grid: Timeline, start: Time, end: Time) -> Float[Array, ""]:
        """Return the fraction of `[start, end]` in which generator targets were used.

        Both times are counted from `t0`.
        """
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
    """A rule that mixes generator and cubature targets as an earlier run chose them.

    Attributes:
        choices: The record of the earlier run.
        grid: The time grid of that run.
    """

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
