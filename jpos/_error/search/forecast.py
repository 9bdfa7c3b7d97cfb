"""The forecast of the quickest plan from the samples so far to the tolerance.

The forecast tries each base level, and each sampler for each term. The *noise budget* of a
plan is what the tolerance leaves after the systematic errors, and `allocation` finds the
counts that meet it. A job that has not been run is judged optimistically from those that
have, so it gets a trial if it might repay that.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jpos._error.account import Entries, SystematicError

from .allocation import Demand, allocated, squared_noise
from .levels import Levels, SamplingJob, terms_of
from .methods import CandidateSampler
from .sampler import Sampler, Term, TermKind
from .tally import NUM_REPLICAS, Tally

# The share of the tolerance that an unseen tail may take.
_TAIL_SHARE = 0.25
# A plan is ruled out if its noise budget is less than this share of the tolerance.
_LEAST_BUDGET = 0.1
# An error that does not stand out from its noise is expected to keep at most this share of
# the tolerance.
_UNCLEAR_SHARE = 0.25
# A plan that changes the job of the mean, or the top level, must promise to be faster by
# this factor, since its gain is known only roughly.
_INERTIA = 1.2
# Constraints move the paths of two grids differently, so a difference keeps about this
# share of the variance of a mean.
_UNSHARED = 0.5


class SamplingPlan(NamedTuple):
    """The jobs and the counts that are forecast to reach the tolerance.

    Attributes:
        seconds: The time that is still needed, including any compilation.
        counts: The total number of ensembles of each job, in the order of `terms_of`.
    """

    seconds: float
    counts: dict[SamplingJob, float]


class _SamplerProfile(NamedTuple):
    """What is known or guessed of a sampler, as a choice for the base level's mean.

    Attributes:
        sampler: The sampler.
        price: The seconds that it must still compile for.
        variance: The variance of one of its paths, in units of the squared tolerance.
        bias: The ensemble bias that more ensembles would not remove.
        is_biased: Whether its ensembles have a bias at all.
    """

    sampler: Sampler
    price: float
    variance: float
    bias: Entries
    is_biased: bool


@dataclasses.dataclass(frozen=True)
class Forecast:
    """The comparison of sampling plans after one round.

    Attributes:
        levels: The samples and the errors so far.
        tolerance: The total error to reach in each entry.
        samplers: The compiled samplers, any of which may run a term.
        may_refine: Whether a plan may add one level above the present top.
    """

    levels: Levels
    tolerance: Entries
    samplers: Sequence[Sampler]
    may_refine: bool

    def best(self, candidates: Sequence[CandidateSampler] = ()) -> SamplingPlan:
        """Return the quickest plan, or an empty plan of infinite time if there is none.

        If `candidates` are given, one of them must sample the mean.
        """
        profiles = list(map(self._guessed_profile, candidates)) or self._profiles.values()
        plans = (plan for profile in profiles for plan in self._plans(profile))

        def judged(plan: SamplingPlan) -> float:
            mean, *_, last = plan.counts
            changes = mean != self.levels.jobs[0], last.term.level != self.levels.top
            return plan.seconds * _INERTIA ** sum(changes)

        return min(plans, key=judged, default=SamplingPlan(math.inf, {}))

    def _plans(self, profile: _SamplerProfile) -> Iterator[SamplingPlan]:
        """Yield a plan for each feasible base and top, with `profile` sampling the mean."""
        now = self.levels.top
        lowest = min(job.term.level for job in self.levels.tallies)
        tops = range(now, now + 1 + self.may_refine)
        for top, base in itertools.product(tops, range(lowest, now + 1)):
            budget = self._noise_budget(profile, top)
            if not np.all(budget >= _LEAST_BUDGET * self.tolerance):
                continue
            terms = terms_of(base, top, profile.is_biased)
            choices = [self._choices(profile, term, (base, top), budget) for term in terms]
            if all(choices):
                demands = [list(choice.values()) for choice in choices]
                seconds, places, counts = allocated(demands, budget.size, self._aim)
                jobs = (list(choice)[n] for choice, n in zip(choices, places, strict=True))
                pairs = zip(jobs, counts, strict=True)
                counts = {job: np.ceil(n / job.sampler.num_groups) for job, n in pairs}
                yield SamplingPlan(profile.price + seconds, counts)

    def _choices(
        self, profile: _SamplerProfile, term: Term, span: tuple[int, int], budget: Entries
    ) -> dict[SamplingJob, Demand]:
        """Return the demand of each job that could run `term`, if `profile` runs the mean.

        `span` holds the base and the top level. A difference may go to the sampler of the
        mean, or to any sampler without a bias.
        """
        profiles = [profile]
        if term.kind == TermKind.difference:
            profiles += [
                choice for choice in self._profiles.values() if not choice.is_biased
            ]
        demands = {
            SamplingJob(choice.sampler, term): self._demand(choice, term, span, budget)
            for choice in profiles
        }
        return {job: demand for job, demand in demands.items() if demand is not None}

    def _noise_budget(self, profile: _SamplerProfile, top: int) -> Entries:
        """Return the tolerance less the systematic errors expected at the level `top`."""
        errors = self.levels.errors
        tail = np.minimum(errors.tail, _TAIL_SHARE * self.tolerance) * (
            not profile.is_biased
        )
        step = self._lasting(errors.step) / self._fall ** (top - self.levels.top)
        return self.tolerance - errors.rounding - step - profile.bias - tail

    @property
    def _fall(self) -> float:
        """The factor by which the step error falls from one level to the next.

        The variance of a difference mostly falls by the same factor.
        """
        return 2**self.levels.order

    def _lasting(self, error: SystematicError) -> Entries:
        """Return how much of a systematic `error` should remain after more sampling."""
        return np.minimum(error.likely, error.least + _UNCLEAR_SHARE * self.tolerance)

    @functools.cached_property
    def _aim(self) -> float:
        """The squared noise to get below, in units of the squared noise budget.

        The aim is at most the present squared noise, since the tolerance is known not to be
        met, even if the forecast takes it to be.
        """
        levels, profiles, total = self.levels, self._profiles, 0.0
        budget = self._noise_budget(profiles[levels.sampler], levels.top)
        budget = np.maximum(budget, _LEAST_BUDGET * self.tolerance)
        for sampler, term in levels.jobs:
            demand = self._demand(
                profiles[sampler], term, (levels.base, levels.top), budget
            )
            total += (
                demand.variance * float(squared_noise(demand.done, budget.size))
                if demand
                else 1
            )
        return min(1, total)

    def _demand(
        self, profile: _SamplerProfile, term: Term, span: tuple[int, int], budget: Entries
    ) -> Demand | None:
        """Return the variance, cost and limits of sampling `term` with `profile`.

        `span` holds the base and the top level. Return `None` if the job is ruled out: it
        has blown up, its tail is too heavy, nothing predicts its variance, or it needs more
        ensembles of a retired sampler.
        """
        job = SamplingJob(profile.sampler, term)
        tally, least = self.levels.tallies.get(job, Tally()), job.sampler.first_count(term)
        if not tally.is_finite:
            return None
        if tally.count:
            variance, least = self._pooled(job, budget), 0
            tail = np.max(self.levels.reading(job).unseen / (_TAIL_SHARE * self.tolerance))
            if not profile.is_biased:
                least = np.ceil(tally.count * min(tail, 1e12))
            elif not tail <= 1 / _TAIL_SHARE:
                return None
        elif (variance := self._guess(profile, term, budget)) is None:
            return None
        most = tally.count if self._is_retired(profile.sampler) else math.inf
        in_value, in_errors = self.levels.weights(term, *span)
        if profile.is_biased and term.kind != TermKind.difference:
            in_errors = 1 / (profile.sampler.shrinkage - 1)
        groups = profile.sampler.num_groups
        variance *= (in_value**2 + in_errors**2) * groups / profile.sampler.size
        counts = (groups * count for count in (tally.count, least, most))
        demand = Demand(variance, job.seconds / groups, *counts)
        return demand if least <= most else None

    def _guess(self, profile: _SamplerProfile, term: Term, budget: Entries) -> float | None:
        """Predict a path's variance in a job not yet run, from the most similar job."""

        def unlikeness(job: SamplingJob) -> tuple[bool, int, int]:
            distance = abs(job.term.level - term.level)
            return (
                not _are_alike(job.sampler, profile.sampler),
                distance,
                -job.sampler.number,
            )

        def is_guide(job: SamplingJob) -> bool:
            if term.kind == TermKind.difference:
                return job.term.kind == term.kind and job.term.level <= term.level
            return job == self._means[job.sampler]

        tallies = self.levels.tallies
        if any(job.term == term and not tally.is_finite for job, tally in tallies.items()):
            return None
        guides = [job for job in tallies if job.sampler in self._profiles and is_guide(job)]
        guides = [job for job in guides if tallies[job].is_finite]
        if (guide := min(guides, key=unlikeness, default=None)) is None:
            return None
        variance = self._variance(guide, budget) * profile.variance
        variance /= self._profiles[guide.sampler].variance
        if term.kind == TermKind.difference:
            variance /= self._fall ** (term.level - guide.term.level)
            is_new = profile.is_biased and not _are_alike(guide.sampler, profile.sampler)
            return max(variance, _UNSHARED * profile.variance * is_new)
        return variance * profile.sampler.shrinkage ** (term.kind == TermKind.small)

    def _pooled(self, job: SamplingJob, budget: Entries) -> float:
        """Return a path's variance in `job`, shrunk towards that of its sampler's mean.

        The variance of a mean depends little on the grid, so an estimate from few replicas
        counts for less than that of the mean in use. Differences are not shrunk.
        """
        (sampler, (kind, level)), measured = job, self._variance(job, budget)
        mean = self._means.get(sampler)
        if kind == TermKind.difference or mean is None or level == mean.term.level:
            return measured
        usual = self._variance(mean, budget) * sampler.shrinkage ** (kind == TermKind.small)
        weight = min(self.levels.tallies[job].num_groups / NUM_REPLICAS, 1) ** 0.5
        return measured**weight * usual ** (1 - weight)

    def _variance(self, job: SamplingJob, budget: Entries) -> float:
        """Return the variance of a path in the worst entry, in units of `budget**2`."""
        noise = np.clip(
            np.max(self.levels.reading(job).measured.noise / budget), 1e-50, 1e50
        )
        per_group = squared_noise(self.levels.tallies[job].num_groups, budget.size)
        return float(noise**2 / per_group * job.sampler.size / job.sampler.num_groups)

    @functools.cached_property
    def _profiles(self) -> dict[Sampler, _SamplerProfile]:
        """The profile of each sampler that has a finite mean."""
        profiles = {}
        for sampler, job in self._means.items():
            (bias, tail), is_biased = self.levels.bias(job), sampler.outline.is_biased
            tail = tail + self.levels.reading(job).unseen if is_biased else tail
            variance = self._variance(job, self.tolerance)
            profiles[sampler] = _SamplerProfile(
                sampler, 0, variance, self._lasting(bias) + tail, is_biased
            )
        return profiles

    def _guessed_profile(self, candidate: CandidateSampler) -> _SamplerProfile:
        """Guess the profile of a sampler not yet compiled, from that of the latest."""
        latest = self._profiles[self.samplers[-1]]
        # A tail without a bound may be tamed by a much larger ensemble.
        bias = np.where(np.isinf(latest.bias), 4 * self.tolerance, latest.bias)
        bias *= latest.sampler.size / candidate.sampler.size
        sampler, price, gain = candidate
        is_biased = sampler.method.has_constraints
        return _SamplerProfile(sampler, price, latest.variance / gain, bias, is_biased)

    @functools.cached_property
    def _means(self) -> dict[Sampler, SamplingJob]:
        """For each sampler, the job of its mean that is in use, or else of its finest."""
        tallies = self.levels.tallies
        means = [
            job for job in tallies if job.term.kind == TermKind.mean and self._is_whole(job)
        ]
        means.sort(key=lambda job: (job in self.levels.jobs, job.term.level))
        return {job.sampler: job for job in means}

    def _is_whole(self, mean: SamplingJob) -> bool:
        """Return whether `mean` is finite, and so are any small ensembles that it needs."""
        sampler, (_, level) = mean
        kinds = [TermKind.mean] + [TermKind.small] * sampler.outline.is_biased
        tallies = [
            self.levels.tallies.get(SamplingJob(sampler, Term(kind, level)))
            for kind in kinds
        ]
        return all(tally is not None and tally.is_finite for tally in tallies)

    def _is_retired(self, sampler: Sampler) -> bool:
        """Return whether `sampler` has been superseded, and so gets no more ensembles.

        A later sampler that is like it, in having constraints or not, is no worse.
        """
        later = (newer for newer in self.samplers if newer.number > sampler.number)
        return any(_are_alike(newer, sampler) for newer in later)


def _are_alike(first: Sampler, second: Sampler) -> bool:
    return first.method.has_constraints == second.method.has_constraints
