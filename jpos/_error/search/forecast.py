"""The counts and the work with which a design would reach the tolerance.

The *noise budget* is what the tolerance leaves after the systematic errors, and
`allocation` finds the counts that meet it. A job that has not been run takes its variance
from one that has: a mean varies alike on all grids, and a difference varies less on finer
grids.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jpos._error.account import Entries, SystematicError

from .allocation import allocated
from .design import Design, SamplingJob
from .levels import Levels
from .sampler import Sampler
from .terms import TermKind

# The share of the tolerance that is kept for an unseen tail, and at most for an error that
# does not stand out from its noise.
RESERVE = 0.25
# A design is ruled out if its noise budget is less than this share of the tolerance.
_LEAST_BUDGET = 0.1
# The squared noise is aimed at this share of its limit.
_AIM = 0.9
# Student's interval of `n` groups is about as wide as a normal one of `n - 3`.
_LOST_GROUPS = 3


class Round(NamedTuple):
    """A design, and the total number of ensembles that is wanted of its jobs.

    Attributes:
        design: The jobs to run. Each gets at least its first count.
        counts: The total number of ensembles of the jobs that need more.
        work: The operations that these ensembles still take.
    """

    design: Design
    counts: Mapping[SamplingJob, float] = {}
    work: float = 0.0


@dataclasses.dataclass(frozen=True)
class Forecast:
    """What the samples so far predict of any design.

    Attributes:
        levels: The latest estimate.
        tolerance: The total error to reach in each entry.
        known: For each sampler, the latest estimate in which it ran the mean.
    """

    levels: Levels
    tolerance: Entries
    known: Mapping[Sampler, Levels]

    def of(self, design: Design, with_bias: bool = True) -> Round:
        """Return the round that would finish `design`, with infinite work if none would.

        Without `with_bias`, the forecast is that for ensembles too large to have a bias.
        """
        budget, jobs = self._noise_budget(design, with_bias), design.jobs
        if not np.all(budget >= _LEAST_BUDGET * self.tolerance):
            return Round(design, {}, math.inf)
        variances = np.array([self._weighted(design, job, budget) for job in jobs])
        done, least, works, lost = np.array(
            [
                (self._count(job), self._least(job), job.work, _lost(job.sampler))
                for job in jobs
            ]
        ).T
        if not np.all(np.isfinite(variances)):
            return Round(design, {}, math.inf)
        aim = _AIM
        if design == self.levels.design and np.all(least == done):
            # The tolerance is known not to be met, even if the budget suggests that it is.
            aim *= min(1, np.sum(variances / (done - lost)))
        counts = np.ceil(allocated(variances, works, least - lost, aim) + lost - 1e-9)
        work = float((counts - done) @ works)
        return Round(design, dict(zip(jobs, counts.tolist(), strict=True)), work)

    def _noise_budget(self, design: Design, with_bias: bool) -> Entries:
        """Return the tolerance less the systematic errors that `design` should have."""
        errors, of_sampler = self.levels.errors, self.known[design.sampler].errors
        step = self._remaining(errors.step) / self._fall ** (design.top - self.levels.top)
        # More ensembles cover more of the tail, unless each has a bias from its own.
        tail = of_sampler.tail
        if not design.sampler.outline.is_biased:
            tail = np.minimum(tail, RESERVE * self.tolerance)
        bias = self._remaining(of_sampler.bias) + tail if with_bias else 0
        return self.tolerance - errors.rounding - step - bias

    def _remaining(self, error: SystematicError) -> Entries:
        """Return how much of a systematic `error` should remain after more sampling."""
        return np.minimum(error.likely, error.least + RESERVE * self.tolerance)

    @property
    def _fall(self) -> float:
        """The factor by which the step error falls from one level to the next.

        The variance of a difference mostly falls by the same factor.
        """
        return 2**self.levels.order

    def _weighted(self, design: Design, job: SamplingJob, budget: Entries) -> float:
        """Return the squared noise that one ensemble of `job` adds to the total error."""
        of_bias = job.sampler.outline.is_biased / (job.sampler.bias_growth - 1)
        if job.term.kind == TermKind.small:
            return of_bias**2 * self._variance(job, budget)
        of_step = design.richardson.share(self.levels.order) * design.in_change(job)
        weights = np.array([design.in_value(job), of_step, of_bias * (job == design.mean)])
        return float(weights @ weights) * self._variance(job, budget)

    def _variance(self, job: SamplingJob, budget: Entries) -> float:
        """Return the squared noise of one ensemble in the worst entry, over `budget**2`.

        It is infinite if nothing predicts it.
        """
        (sampler, (kind, level)), tallies = job, self.levels.tallies
        if job in tallies:
            if not tallies[job].is_finite:
                return math.inf
            noise = np.max(self.levels.reading(job).measured.noise / budget)
            return float(
                np.clip(noise, 1e-50, 1e50) ** 2 * (self._count(job) - _lost(sampler))
            )
        if kind != TermKind.difference:
            mean = self.known[sampler].design.mean
            return self._variance(mean.small if kind == TermKind.small else mean, budget)
        coarser = (kind, level - 1)
        guides = [
            self._variance(other, budget) for other in tallies if other.term == coarser
        ]
        return min(guides, default=math.inf) / self._fall

    def _count(self, job: SamplingJob) -> int:
        return self.levels.tallies[job].count if job in self.levels.tallies else 0

    def _least(self, job: SamplingJob) -> float:
        """Return the fewest ensembles that `job` may end with, to cover its tail."""
        if not (count := self._count(job)):
            return job.first_count
        if job.sampler.outline.is_biased or not self.levels.tallies[job].is_finite:
            return count
        excess = np.max(self.levels.reading(job).unseen / (RESERVE * self.tolerance))
        return np.ceil(count * np.clip(excess, 1, 1e12))


def _lost(sampler: Sampler) -> float:
    """Return the number of ensembles that the doubt about their own spread costs."""
    return _LOST_GROUPS / sampler.num_groups
