"""The value of a design after one round of sampling, and its errors.

The value is the mean on the finest grid, plus Richardson's extrapolation from the last
difference between grids.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.special

from jpos._error import account
from jpos._error.account import Entries, Errors, Measured, SystematicError, Tail
from jpos._error.roughness import Roughness

from .checks import PilotChecks
from .design import Design, SamplingJob
from .sampler import Sampler
from .schedule import Schedule
from .tally import Tally
from .terms import TermKind


class TermEstimate(NamedTuple):
    """The estimate of one term from the ensembles of its job.

    Attributes:
        measured: The term's mean, with an interval that is widened for skewness.
        tail: How well the samples cover the tail of the measure.
        unseen: What outcomes that no path has had may add: the tail and, for a mean, rare
            jumps, unflipped switches, routes that split paths have missed, and states
            beyond the fit of any controls.
    """

    measured: Measured
    tail: Tail
    unseen: Entries


@dataclasses.dataclass(frozen=True)
class Levels:
    """The estimate after one round of sampling.

    Attributes:
        design: The jobs that make up the estimate, and their weights.
        tallies: The samples of these jobs, and of others that have been run.
        checks: The findings of the pilot run.
    """

    design: Design
    tallies: Mapping[SamplingJob, Tally]
    checks: PilotChecks

    @property
    def sampler(self) -> Sampler:
        """The sampler of the design's first mean."""
        return self.design.sampler

    @property
    def top(self) -> int:
        return self.design.top

    @property
    def schedule(self) -> Schedule:
        return self.sampler.schedule

    @functools.cached_property
    def errors(self) -> Errors:
        """The extrapolated value, and the bounds on its errors."""
        value, (bias, moved) = self._combined(self.design.in_value), self._ensemble_bias()
        tail = np.max([self.reading(job).unseen for job in self.design.weights], axis=0)
        if self.transient is not None:
            bias = bias.added(self.transient)
        step = self._step_error()
        return Errors(value.mean, value.noise, self._rounding, step, bias, tail + moved)

    @functools.cached_property
    def transient(self) -> SystematicError | None:
        """What is left of the transient in the average of a steady state, if it is one."""
        if not self.sampler.context.is_steady:
            return None
        jobs = list(self.design.weights)
        shifts = [self.tallies[job].shift for job in jobs]
        return account.transient(
            account.combined(list(map(self.design.in_value, jobs)), shifts)
        )

    def reading(self, job: SamplingJob) -> TermEstimate:
        """Return the estimate of the term of `job`, which is computed only once."""
        if job not in self._readings:
            self._readings[job] = self._read(job)
        return self._readings[job]

    @functools.cached_property
    def roughness(self) -> Roughness:
        """The roughness of the coefficients along the steps of the finest grid."""
        return self._finest.usual_roughness(1)

    @functools.cached_property
    def order(self) -> float:
        """The weak order assumed of the step error that extrapolation leaves."""
        return float(
            self.roughness.order(self.sampler.problem, self.sampler.outline.clips_root)
        )

    @functools.cached_property
    def differences(self) -> tuple[Measured, Measured]:
        """The last two differences between grids, from coarse to fine."""
        weights = self.design.weights
        return (
            self._combined(lambda job: weights[job].prev),
            self._combined(lambda job: weights[job].last),
        )

    @property
    def correction(self) -> Entries:
        """The size of what extrapolation adds to the mean on the finest grid."""
        return self.design.richardson.gain() * abs(self.differences[1].mean)

    @property
    def disagree(self) -> bool:
        """Whether the last two grids put the ensemble in different places."""
        return bool(np.any(self._mismatch > 1))

    @property
    def is_unresolved(self) -> bool:
        """Whether steps four times as long as the finest pass over a feature."""
        coarser = self.tallies[self.design.on_grid(self.top - 2)]
        return bool(coarser.usual_roughness(0).is_unresolved)

    @property
    def longest(self) -> float:
        """The length of the longest step of the finest grid."""
        return self.schedule.longest(self.top)

    def _combined(self, weight: Callable[[SamplingJob], float]) -> Measured:
        jobs = list(self.design.weights)
        parts = [self.reading(job).measured for job in jobs]
        return account.combined(list(map(weight, jobs)), parts)

    def _ensemble_bias(self) -> tuple[SystematicError, Entries]:
        """Return the measured ensemble bias of the mean, and what its tail may add."""
        mean, full = self.design.mean, self.reading(self.design.mean)
        if not mean.sampler.outline.is_biased:
            zero = np.zeros_like(full.unseen)
            return SystematicError(zero, zero, zero), zero
        shift = account.combined(
            [1, -1], [self.reading(mean.small).measured, full.measured]
        )
        tally = self.tallies[mean]
        student = scipy.special.stdtrit(tally.freedom, 0.975)
        deviation = tally.measured.noise / student * tally.count**0.5
        bias = account.ensemble_bias(shift, mean.sampler.bias_growth)
        return bias, full.tail.bias(deviation)

    def _step_error(self) -> SystematicError:
        """Bound the step error from the last two differences between grids.

        The bound is infinite if there is a sign that the steps are still too long.
        """
        measured = *self.differences, self._combined(self.design.in_change)
        # Differences that are only rounding would show no order.
        prev, last, change = (one.widened(more=self._rounding) for one in measured)
        step = self.design.richardson.error(prev, last, change, self._mismatch, self.order)
        step = step.plus(self._finest.layer / self._finest.count)
        if self.sampler.outline.loses_fast_modes:
            num_steps = self.schedule.num_steps(self.top)
            step = step.plus(self.checks.stalled(self.longest, num_steps))
        is_long = self.disagree or self.is_unresolved or self.checks.linear(self.longest)
        return account.unless_trusted(step, not is_long)

    @functools.cached_property
    def _mismatch(self) -> Entries:
        """How far apart the last two grids put the ensemble, in units of its width."""
        if not self.design.is_separate:
            return self._finest.usual_mismatch
        middle = self.tallies[self.design.on_grid(self.design.grids[1])]
        return self._finest.mismatch_with(middle)

    @functools.cached_property
    def _readings(self) -> dict[SamplingJob, TermEstimate]:
        return {}

    def _read(self, job: SamplingJob) -> TermEstimate:
        (sampler, (kind, _)), tally = job, self.tallies[job]
        size = sampler.num_distinct(job.term)
        # Without a bias, the paths of all ensembles are one sample.
        tail, num_samples = tally.tail(size, self._rounding, not sampler.outline.is_biased)
        unseen = tail.unseen if kind != TermKind.small else np.zeros_like(tail.unseen)
        if (controls := sampler.context.controls) is not None:
            # Controls leave little but the paths beyond their fit. The measure was tested
            # for a heavy tail, so those paths count as a rare event.
            is_mean, is_rare = (
                kind == TermKind.mean,
                np.isinf(unseen) & (controls.reach > 0),
            )
            effect = np.maximum(controls.reach, tally.peak * is_rare) * is_mean
            unseen = np.where(is_rare, 0, unseen) + account.missed(
                effect, size * tally.count
            )
        if sampler.problem.is_weighted:
            unseen = unseen + tally.stages.unseen(tally.count, size)
        if kind == TermKind.mean and (rare := self.checks.rare_jumps) is not None:
            unseen = unseen + rare.unseen(size * tally.count / num_samples)
        if kind == TermKind.mean:
            unseen = unseen + account.missed(tally.unflipped, size * tally.count)
        return TermEstimate(tail.widened(tally.measured, num_samples), tail, unseen)

    @property
    def _finest(self) -> Tally:
        return self.tallies[self.design.on_grid(self.top)]

    @functools.cached_property
    def _rounding(self) -> Entries:
        steps, dtype = self.schedule.num_steps(self.top), self.sampler.outline.dtype
        finest = self._finest
        return account.rounding_error(finest.magnitude, steps, dtype) + finest.grain
