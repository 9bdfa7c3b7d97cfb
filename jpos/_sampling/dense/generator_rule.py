"""The rule by which a step takes the generator's targets or the scheme's own.

The generator's targets have no step error in a steady state, but can be far off elsewhere.
So a step computes both kinds, and takes the generator's only if the coefficients are smooth
across the step and the two kinds are too close for their difference to do harm.
`projection/screening.py` measures that difference in the metric of the constraints.

A solve records its `Choices`. The runs that measure its step error have smaller ensembles
and other grids, and would choose otherwise. They therefore repeat the solve's choices.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jpos._base.ensemble import each, or_one, where
from jpos._base.state import Noises, State, States, Time
from jpos._base.types import Flag, Vector
from jpos._problem.timeline import Timeline
from jpos._sampling import safeguards
from jpos._sampling.projection.screening import Targets
from jpos._sampling.safeguards import Safeguards
from jpos._step.step import Step
from jpos._trace.autodiff import along

from .basis import Constraints
from .cubature import cubature_targets
from .generator import generator_targets
from .targets import max_rate

# The most paths that are tested for kinks. A kink that none of them crosses in a step adds
# little to any target.
_NUM_TESTED = 1024
# The size of the record, which must not depend on the number of steps.
_MAX_BINS = 64


@dataclass(frozen=True)
class GeneratorIfHarmless:
    """A rule that prefers the generator's targets where they are near the cubature's.

    On the double well, the step error that they remove is worth seven orders of magnitude
    in net gain.

    Attributes:
        allowance: The bias that the generator's targets may cause, in plain Monte Carlo's
            standard errors.
        may_cross_kinks: Whether each step must also be tested for kinks of the
            coefficients, whose curvature autodiff misses. Across a kink, the cubature's
            targets are used.
    """

    allowance: float
    may_cross_kinks: bool

    def __call__(
        self, step: Step, noise: Noises, constraints: Constraints, proposal: States
    ) -> tuple[Targets, Safeguards]:
        def expanded() -> Vector:
            return generator_targets(step, constraints)

        safe = cubature_targets(step, noise, constraints)
        if self.may_cross_kinks:
            is_smooth = is_smooth_step(step, proposal)
            preferred = lax.cond(is_smooth, expanded, lambda: jnp.full_like(safe, jnp.nan))
        else:
            preferred = expanded()
        targets = Targets(safe, preferred, self.allowance)
        return targets, Safeguards(max_rate=max_rate(step))


def is_smooth_step(step: Step, proposal: States) -> Flag:
    """Return whether the drift and the diffusion are free of kinks along the paths' steps.

    Their change is compared with Hermite's rule, which predicts it from the first two
    derivatives at both ends, and is exact up to the fourth degree. The test covers half of
    each move. That makes the rule's relative error eight times smaller for a smooth
    function, and leaves it as large for a kink.

    Without this test, the mean squared error is 200 times larger in the steady state of a
    clipped drift.
    """
    dynamics, (t, dt) = step.dynamics, lax.stop_gradient((step.t, step.dt))

    def sizes(old: State, new: State) -> tuple[Array, Array, Array]:
        def coefficients(s: Array) -> Array:
            at = t + s * dt, old + s * (new - old) / 2
            parts = [dynamics.drift(*at), *dynamics.diffusion(*at)]
            return jnp.concatenate([part.ravel() for part in parts])

        zero, one = jnp.zeros_like(dt), jnp.ones_like(dt)
        first, last = coefficients(zero), coefficients(one)
        (slope, bend), (end_slope, end_bend) = (
            along(coefficients, s, one) for s in (zero, one)
        )
        miss = last - first - (slope + end_slope) / 2 + (end_bend - bend) / 12
        return jnp.abs(miss), jnp.abs(bend), jnp.abs(first)

    places, exist = step.ensemble.spaced(_NUM_TESTED)
    ends = (lax.stop_gradient(states[:, places]) for states in (step.states, proposal))
    path_sizes = lax.stop_gradient(each(sizes)(*ends))
    return safeguards.is_smooth(
        *(step.ensemble.mean(where(exist, f, 0)) for f in path_sizes)
    )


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
            lambda: generator_targets(step, constraints),
            lambda: zero,
        )
        safe = lax.cond(
            share < 1, lambda: cubature_targets(step, noise, constraints), lambda: zero
        )
        mixed = share * expanded + (1 - share) * safe
        return Targets(mixed), Safeguards(max_rate=max_rate(step))
