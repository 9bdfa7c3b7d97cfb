"""The multilevel Monte Carlo estimate, and its errors.

With the mean `m[l]` on the grid of level `l`, and `D[l] = m[l] - m[l-1]`,

    value = m[base] + D[base+1] + ... + D[top] + gain * D[top],

where the last term is Richardson's extrapolation. The two grids of a difference share their
noise, so the difference varies little and needs few paths. Each term may have another
method, since constraints gain most on the mean.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.special

from jpos._error import account
from jpos._error.account import Entries, Errors, Measured, Richardson, SystematicError, Tail

from .checks import PilotChecks
from .sampler import Sampler, Term, TermKind
from .schedule import Schedule
from .tally import Tally


class SamplingJob(NamedTuple):
    """A `term` of the multilevel estimate, and the `sampler` that runs it."""

    sampler: Sampler
    term: Term

    @property
    def seconds(self) -> float:
        """The modelled time for one more ensemble."""
        return self.sampler.seconds(self.term)


class TermEstimate(NamedTuple):
    """The estimate of one term from the ensembles of its job.

    Attributes:
        measured: The term's mean, with an interval that is widened for skewness.
        tail: How well the samples cover the tail of the measure.
        unseen: What outcomes that no path has had may add: the tail and, for a mean, rare
            jumps and unflipped switches.
    """

    measured: Measured
    tail: Tail
    unseen: Entries


def terms_of(base: int, top: int, is_biased: bool) -> list[Term]:
    """Return the terms to sample for the levels from `base` to `top`.

    The mean comes first, then its small ensembles if it `is_biased`, then the differences
    from coarse to fine. The last two differences are included whatever the base, since the
    step error needs them.
    """
    small = [Term(TermKind.small, base)] * is_biased
    levels = range(min(base + 1, top - 1), top + 1)
    return [
        Term(TermKind.mean, base),
        *small,
        *(Term(TermKind.difference, n) for n in levels),
    ]


@dataclasses.dataclass(frozen=True)
class Levels:
    """The multilevel estimate after one round of sampling.

    Attributes:
        jobs: The jobs that make up the estimate, in the order of `terms_of`.
        tallies: The samples of these jobs, and of others that have been run.
        checks: The findings of the pilot run.
    """

    jobs: list[SamplingJob]
    tallies: Mapping[SamplingJob, Tally]
    checks: PilotChecks

    @property
    def sampler(self) -> Sampler:
        """The sampler of the base level's mean.

        Each difference has this sampler too, or else a sampler without a bias.
        """
        return self.jobs[0].sampler

    @property
    def base(self) -> int:
        return self.jobs[0].term.level

    @property
    def top(self) -> int:
        return self.jobs[-1].term.level

    @property
    def schedule(self) -> Schedule:
        return self.sampler.schedule

    @functools.cached_property
    def errors(self) -> Errors:
        """The extrapolated value, and the bounds on its errors."""
        readings = [self.reading(job) for job in self.jobs]
        parts = [reading.measured for reading in readings]
        weights = [self.weights(job.term, self.base, self.top)[0] for job in self.jobs]
        value = account.combined(weights, parts)
        bias, moved = self.bias(self.jobs[0])
        tail = np.max([reading.unseen for reading in readings], axis=0) + moved
        step = self._step_error(*parts[-2:])
        return Errors(value.mean, value.noise, self._rounding, step, bias, tail)

    def bias(self, mean: SamplingJob) -> tuple[SystematicError, Entries]:
        """Return the measured ensemble bias of a `mean`, and what its tail may add."""
        full = self.reading(mean)
        if not mean.sampler.outline.is_biased:
            zero = np.zeros_like(full.unseen)
            return SystematicError(zero, zero, zero), zero
        small = self.reading(
            SamplingJob(mean.sampler, Term(TermKind.small, mean.term.level))
        )
        shift = account.combined([1, -1], [small.measured, full.measured])
        tally = self.tallies[mean]
        student = scipy.special.stdtrit(tally.freedom, 0.975)
        deviation = tally.measured.noise / student * tally.count**0.5
        return account.ensemble_bias(shift, mean.sampler.shrinkage), full.tail.bias(
            deviation
        )

    def reading(self, job: SamplingJob) -> TermEstimate:
        """Return the estimate of the term of `job`, which is computed only once."""
        if job not in self._readings:
            self._readings[job] = self._read(job)
        return self._readings[job]

    def weights(self, term: Term, base: int, top: int) -> tuple[float, float]:
        """Return the weights of `term` in the value, and in the bound on the step error."""
        if term.kind != TermKind.difference:
            return term.kind == TermKind.mean, 0
        richardson = self._richardson(top)
        in_step = dict(zip((top - 1, top), richardson.change, strict=True)).get(
            term.level, 0
        )
        in_value = (term.level > base) + richardson.gain() * (term.level == top)
        return in_value, richardson.share(self.order) * abs(in_step)

    @property
    def disagree(self) -> bool:
        """Whether the last two grids put the ensemble in different places."""
        return bool(np.any(self._last.usual_mismatch > 1))

    @property
    def is_unresolved(self) -> bool:
        """Whether the coarsest of the last three grids steps over a feature."""
        return bool(self.tallies[self.jobs[-2]].usual_roughness(0).is_unresolved)

    @property
    def longest(self) -> float:
        """The length of the longest step of the finest grid."""
        return self.schedule.longest(self.top)

    @property
    def correction(self) -> Entries:
        """The size of what extrapolation adds to the mean on the finest grid."""
        return self._richardson(self.top).gain() * abs(
            self.reading(self.jobs[-1]).measured.mean
        )

    @property
    def change(self) -> np.ndarray:
        """How much the coefficients change in the steps of the finest grid."""
        return self._last.usual_roughness(1).change

    def _step_error(self, prev: Measured, last: Measured) -> SystematicError:
        """Bound the step error from the last two differences, `prev` and `last`.

        The bound is infinite if there is a sign that the steps are still too long.
        """
        # Differences that are only rounding would show no order.
        prev, last = (prev.widened(more=self._rounding), last.widened(more=self._rounding))
        step = self._richardson(self.top).error(
            prev, last, self._last.usual_mismatch, self.order
        )
        if self.sampler.outline.loses_fast_modes:
            num_steps = self.schedule.num_steps(self.top)
            step = step.plus(self.checks.stalled(self.longest, num_steps))
        is_long = self.disagree or self.is_unresolved or self.checks.linear(self.longest)
        return account.unless_trusted(step, not is_long)

    @functools.cached_property
    def _readings(self) -> dict[SamplingJob, TermEstimate]:
        return {}

    def _read(self, job: SamplingJob) -> TermEstimate:
        (sampler, (kind, _)), tally = job, self.tallies[job]
        size = sampler.num_distinct(job.term)
        # Without a bias, the paths of all ensembles are one sample.
        tail, num_samples = tally.tail(size, self._rounding, not sampler.outline.is_biased)
        unseen = tail.unseen if kind != TermKind.small else np.zeros_like(tail.unseen)
        if kind == TermKind.mean and (rare := self.checks.rare_jumps) is not None:
            unseen = unseen + rare.unseen(size * tally.count / num_samples)
        if kind == TermKind.mean:
            unseen = unseen + account.missed(tally.unflipped, size * tally.count)
        return TermEstimate(tail.widened(tally.measured, num_samples), tail, unseen)

    @functools.cached_property
    def order(self) -> float:
        """The weak order assumed of the step error that extrapolation leaves."""
        return float(self._last.usual_roughness(1).order(self.sampler.problem))

    @property
    def _last(self) -> Tally:
        """The tally of the finest difference."""
        return self.tallies[self.jobs[-1]]

    def _richardson(self, top: int) -> Richardson:
        counts = map(self.schedule.num_steps, range(top - 2, top + 1))
        return Richardson(list(counts), self.sampler.problem.order)

    @functools.cached_property
    def _rounding(self) -> Entries:
        steps = self.schedule.num_steps(self.top)
        last, dtype = self._last, self.sampler.outline.dtype
        return account.rounding_error(last.magnitude, steps, dtype) + last.grain
