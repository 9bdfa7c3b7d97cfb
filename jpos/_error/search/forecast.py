"""The quickest way from the samples so far to the tolerance.

It weighs each base level and each method for each term. What has not been run is judged
with optimism from what has, so it gets its trial if it might repay that.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jpos._error.account import Entries, Part

from .allocation import Demand, allocated, squared_noise
from .levels import Job, Levels, terms_of
from .methods import Offer
from .sampler import Kind, Sampler, Term
from .tally import NUM_REPLICAS, Tally

# The share of the tolerance that an unseen tail may take.
_TAIL_SHARE = 0.25
# With less room for noise than this share, no number of ensembles is worth it.
_LEAST_ROOM = 0.1
# An error that does not stand out from its noise is expected to keep at most this share.
_UNCLEAR_SHARE = 0.25
# A change of the mean or of the top must promise so much, since its gain is known only
# roughly.
_INERTIA = 1.2
# Constraints move the paths of two grids differently, so a difference keeps about this
# share of the variance of a mean.
_UNSHARED = 0.5


class Way(NamedTuple):
    """It takes so many `seconds` more, for these `counts` of ensembles."""

    seconds: float
    counts: dict[Job, float]


class _Lead(NamedTuple):
    """A sampler for the mean: the seconds that it must still compile for, the `variance` of
    one of its paths, and the `bias` that would remain."""

    sampler: Sampler
    price: float
    variance: float
    bias: Entries
    is_biased: bool


@dataclasses.dataclass(frozen=True)
class Forecast:
    """For the `levels`, whose terms may go to any of the compiled `samplers`. The top
    rises by a level if it `may_refine`."""

    levels: Levels
    tolerance: Entries
    samplers: Sequence[Sampler]
    may_refine: bool

    def best(self, offers: Sequence[Offer] = ()) -> Way:
        """With one of the `offers` for the mean, if any are given."""
        leads = list(map(self._offered, offers)) or self._leads.values()
        ways = (way for lead in leads for way in self._ways(lead))

        def judged(way: Way) -> float:
            mean, *_, last = way.counts
            changes = mean != self.levels.jobs[0], last.term.level != self.levels.top
            return way.seconds * _INERTIA ** sum(changes)

        return min(ways, key=judged, default=Way(math.inf, {}))

    def _ways(self, lead: _Lead) -> Iterator[Way]:
        now = self.levels.top
        lowest = min(job.term.level for job in self.levels.tallies)
        tops = range(now, now + 1 + self.may_refine)
        for top, base in itertools.product(tops, range(lowest, now + 1)):
            room = self._room(lead, top)
            if not np.all(room >= _LEAST_ROOM * self.tolerance):
                continue
            terms = terms_of(base, top, lead.is_biased)
            choices = [self._choices(lead, term, (base, top), room) for term in terms]
            if all(choices):
                demands = [list(choice.values()) for choice in choices]
                seconds, places, counts = allocated(demands, room.size, self._aim)
                jobs = (list(choice)[n] for choice, n in zip(choices, places, strict=True))
                pairs = zip(jobs, counts, strict=True)
                counts = {job: np.ceil(n / job.sampler.num_groups) for job, n in pairs}
                yield Way(lead.price + seconds, counts)

    def _choices(
        self, lead: _Lead, term: Term, ends: tuple[int, int], room: Entries
    ) -> dict[Job, Demand]:
        """A difference may also go to any sampler without a bias."""
        leads = [lead]
        if term.kind == Kind.difference:
            leads += [one for one in self._leads.values() if not one.is_biased]
        demands = {
            Job(one.sampler, term): self._demand(one, term, ends, room) for one in leads
        }
        return {job: demand for job, demand in demands.items() if demand is not None}

    def _room(self, lead: _Lead, top: int) -> Entries:
        """For noise."""
        errors = self.levels.errors
        tail = np.minimum(errors.tail, _TAIL_SHARE * self.tolerance) * (not lead.is_biased)
        step = self._lasting(errors.step) / self._fall ** (top - self.levels.top)
        return self.tolerance - errors.rounding - step - lead.bias - tail

    @property
    def _fall(self) -> float:
        """That of the step error from one level to the next. The variance of a difference
        mostly falls alike."""
        return 2**self.levels.order

    def _lasting(self, error: Part) -> Entries:
        return np.minimum(error.likely, error.least + _UNCLEAR_SHARE * self.tolerance)

    @functools.cached_property
    def _aim(self) -> float:
        """The tolerance is not met, even if the forecast takes it to be."""
        levels, leads, total = self.levels, self._leads, 0.0
        room = self._room(leads[levels.sampler], levels.top)
        room = np.maximum(room, _LEAST_ROOM * self.tolerance)
        for sampler, term in levels.jobs:
            now = self._demand(leads[sampler], term, (levels.base, levels.top), room)
            total += now.variance * float(squared_noise(now.done, room.size)) if now else 1
        return min(1, total)

    def _demand(
        self, lead: _Lead, term: Term, ends: tuple[int, int], room: Entries
    ) -> Demand | None:
        job = Job(lead.sampler, term)
        tally, least = self.levels.tallies.get(job, Tally()), job.sampler.first_count(term)
        if not tally.is_finite:
            return None
        if tally.count:
            variance, least = self._pooled(job, room), 0
            tail = np.max(self.levels.reading(job).unseen / (_TAIL_SHARE * self.tolerance))
            if not lead.is_biased:
                least = np.ceil(tally.count * min(tail, 1e12))
            elif not tail <= 1 / _TAIL_SHARE:
                return None
        elif (variance := self._guess(lead, term, room)) is None:
            return None
        most = tally.count if self._is_retired(lead.sampler) else math.inf
        in_value, in_errors = self.levels.weights(term, *ends)
        if lead.is_biased and term.kind != Kind.difference:
            in_errors = 1 / (lead.sampler.shrinkage - 1)
        groups = lead.sampler.num_groups
        variance *= (in_value**2 + in_errors**2) * groups / lead.sampler.size
        counts = (groups * count for count in (tally.count, least, most))
        demand = Demand(variance, job.seconds / groups, *counts)
        return demand if least <= most else None

    def _guess(self, lead: _Lead, term: Term, room: Entries) -> float | None:
        """The variance of a path for a job that has not been run, from the most like it."""

        def unlikeness(job: Job) -> tuple[bool, int, int]:
            distance = abs(job.term.level - term.level)
            return not _are_alike(job.sampler, lead.sampler), distance, -job.sampler.number

        def is_guide(job: Job) -> bool:
            if term.kind == Kind.difference:
                return job.term.kind == term.kind and job.term.level <= term.level
            return job == self._means[job.sampler]

        tallies = self.levels.tallies
        if any(job.term == term and not tally.is_finite for job, tally in tallies.items()):
            return None
        guides = [job for job in tallies if job.sampler in self._leads and is_guide(job)]
        guides = [job for job in guides if tallies[job].is_finite]
        if (guide := min(guides, key=unlikeness, default=None)) is None:
            return None
        variance = self._variance(guide, room) * lead.variance
        variance /= self._leads[guide.sampler].variance
        if term.kind == Kind.difference:
            variance /= self._fall ** (term.level - guide.term.level)
            is_new = lead.is_biased and not _are_alike(guide.sampler, lead.sampler)
            return max(variance, _UNSHARED * lead.variance * is_new)
        return variance * lead.sampler.shrinkage ** (term.kind == Kind.small)

    def _pooled(self, job: Job, room: Entries) -> float:
        """The variance of a path. That of a mean depends little on the grid, so what few
        replicas say of it counts for less than the one in use."""
        (sampler, (kind, level)), own = job, self._variance(job, room)
        mean = self._means.get(sampler)
        if kind == Kind.difference or mean is None or level == mean.term.level:
            return own
        usual = self._variance(mean, room) * sampler.shrinkage ** (kind == Kind.small)
        weight = min(self.levels.tallies[job].num_groups / NUM_REPLICAS, 1) ** 0.5
        return own**weight * usual ** (1 - weight)

    def _variance(self, job: Job, room: Entries) -> float:
        """That of a path, in the worst entry."""
        noise = np.clip(np.max(self.levels.reading(job).measured.noise / room), 1e-50, 1e50)
        per_group = squared_noise(self.levels.tallies[job].num_groups, room.size)
        return float(noise**2 / per_group * job.sampler.size / job.sampler.num_groups)

    @functools.cached_property
    def _leads(self) -> dict[Sampler, _Lead]:
        leads = {}
        for sampler, job in self._means.items():
            (bias, tail), is_biased = self.levels.bias(job), sampler.outline.is_biased
            tail = tail + self.levels.reading(job).unseen if is_biased else tail
            variance = self._variance(job, self.tolerance)
            leads[sampler] = _Lead(
                sampler, 0, variance, self._lasting(bias) + tail, is_biased
            )
        return leads

    def _offered(self, offer: Offer) -> _Lead:
        latest = self._leads[self.samplers[-1]]
        # A tail without a bound may be tamed by a much larger ensemble.
        bias = np.where(np.isinf(latest.bias), 4 * self.tolerance, latest.bias)
        bias *= latest.sampler.size / offer.sampler.size
        sampler, price, gain = offer
        is_biased = sampler.method.has_constraints
        return _Lead(sampler, price, latest.variance / gain, bias, is_biased)

    @functools.cached_property
    def _means(self) -> dict[Sampler, Job]:
        """The mean of each sampler that is in use, or else its finest."""
        tallies = self.levels.tallies
        means = [
            job for job in tallies if job.term.kind == Kind.mean and self._is_whole(job)
        ]
        means.sort(key=lambda job: (job in self.levels.jobs, job.term.level))
        return {job.sampler: job for job in means}

    def _is_whole(self, mean: Job) -> bool:
        """Whether it is finite, and so are its small ensembles if it needs them."""
        sampler, (_, level) = mean
        kinds = [Kind.mean] + [Kind.small] * sampler.outline.is_biased
        found = [self.levels.tallies.get(Job(sampler, Term(kind, level))) for kind in kinds]
        return all(tally is not None and tally.is_finite for tally in found)

    def _is_retired(self, sampler: Sampler) -> bool:
        """Whether a later one is like it, but no worse: it then gets no more ensembles."""
        later = (one for one in self.samplers if one.number > sampler.number)
        return any(_are_alike(one, sampler) for one in later)


def _are_alike(one: Sampler, other: Sampler) -> bool:
    return one.method.has_constraints == other.method.has_constraints
