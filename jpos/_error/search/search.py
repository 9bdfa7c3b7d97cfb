"""The loop of `estimate`: sample, bound the errors, and go on by the quickest plan.

The search starts with the method that compiles soonest. It compiles a better method once
the time that it still needs exceeds the time of that compilation, the method's price. So it
loses about that price to the best choice in hindsight.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jpos._error.account import Entries

from .checks import MAX_STEPS, PilotChecks
from .forecast import Forecast, SamplingPlan
from .goal import Deadline, Goal
from .levels import Levels, SamplingJob, terms_of
from .methods import FIRST_SECONDS, MAX_SAMPLES_FOR_TAIL, Methods
from .sampler import FEWEST_GROUPS, Sampler, Term, TermKind
from .schedule import Schedule
from .tally import Tally

# The fewest steps of the finest grid in the first round.
_FIRST_STEPS = 16
# The most times that the grids are graded anew, and the steps beyond which they are not
# refined even if the step error has a bound.
_MAX_GRADINGS, _MAX_STEPS_WITH_BOUND = 6, 2**20
# The share of the tolerance that the step error may take.
_STEP_SHARE = 0.35
# A round adds at most this share to the time so far, and multiplies a count by at most
# this factor.
_ROUND_SHARE, _MOST_GROWTH = 0.5, 8
# A term whose spread looks small by chance would never be sampled again, so each term gets
# this share of the time.
_LEAST_SHARE = 0.02
# The bound on the step error is looser than that on the noise. If the step error dominates,
# one more level is worth this share of the time so far.
_POLISH = 0.1
# A tolerance below rounding cannot be met, so it gets only this many seconds.
_HOPELESS_SECONDS = 10

# The total number of ensembles wanted of each job. A new job gets at least its first count.
Counts = dict[SamplingJob, float]


@dataclasses.dataclass
class Search:
    """The state of the search for a tolerance, which `run` advances round by round.

    Attributes:
        methods: The factory of the samplers.
        goal: The tolerance.
        checks: The findings of the pilot run.
        min_steps: No step is longer than `(t1 - t0) / min_steps`.
        samplers: The samplers that have been compiled, in that order.
        tallies: The samples of each job on the present schedule.
        levels: The estimate of the latest round that was finite.
        blown_up: The latest job that was not finite.
        spent: The seconds of sampling so far, by the model of their cost.
        num_gradings: How often the search has begun again on a newly graded schedule.
    """

    methods: Methods
    goal: Goal
    checks: PilotChecks
    min_steps: int
    samplers: list[Sampler] = dataclasses.field(default_factory=list)
    tallies: dict[SamplingJob, Tally] = dataclasses.field(default_factory=dict)
    levels: Levels | None = None
    blown_up: SamplingJob | None = None
    spent: float = 0.0
    num_gradings: int = 0

    def run(self, schedule: Schedule) -> None:
        """Sample until the tolerance is met or out of reach, or the time runs out."""
        counts, deadline = self._begun(schedule), self.deadline
        while counts and (levels := self._sampled(counts)) is not None:
            self.levels = levels
            deadline.end_grace()
            if self._is_over(levels):
                break
            deadline.done = max(
                deadline.done, 1 / max(1, self.goal.shortfall(levels.errors))
            )
            counts = self._next(levels)

    @property
    def deadline(self) -> Deadline:
        return self.methods.context.deadline

    @property
    def steps_blown_up(self) -> int:
        """The steps of the coarsest grid of the job that has `blown_up`, or else zero."""
        job = self.blown_up
        return 0 if job is None else job.sampler.schedule.num_steps(min(job.term.levels))

    @property
    def is_exhausted(self) -> bool:
        """Whether paths have blown up on the finest grid that may be tried."""
        return self.steps_blown_up > MAX_STEPS

    @property
    def is_late(self) -> bool:
        return self.deadline.seconds_left < 0

    def _begun(self, schedule: Schedule) -> Counts:
        """Discard all samples, and return the jobs of a first round on `schedule`."""
        sampler = self.methods.first(schedule, self.num_gradings)
        self.samplers, self.tallies = [sampler], {}
        base = schedule.level_for(self.min_steps)
        return _all_by(sampler, base, max(base + 2, schedule.level_for(_FIRST_STEPS)))

    def _sampled(self, counts: Counts) -> Levels | None:
        """Run one round, which brings each job up to its count of ensembles.

        Grids that blow up are replaced by finer grids. Return `None` if even the finest
        grid blows up, or if the time runs out before each job has an interval.
        """
        for job, count in counts.items():
            old = self.tallies.get(job, Tally())
            least = old.count or job.sampler.first_count(job.term)
            count = int(max(count, least, _LEAST_SHARE * self.spent / job.seconds))
            if old.count < count:
                new = self.tallies[job] = job.sampler.extended(job.term, old, count)
                self.spent += (new.count - old.count) * job.seconds
            if not self.tallies[job].is_finite:
                return self._beyond(job, list(counts))
            if self.tallies[job].num_groups < FEWEST_GROUPS:
                return None
        return Levels(list(counts), dict(self.tallies), self.checks)

    def _beyond(self, job: SamplingJob, jobs: list[SamplingJob]) -> Levels | None:
        """Repeat the round of `jobs` on grids finer than that on which `job` blew up."""
        level, base, top = min(job.term.levels), jobs[0].term.level, jobs[-1].term.level
        self.blown_up = job
        if self.is_exhausted:
            return None
        return self._sampled(
            _all_by(jobs[0].sampler, max(base, level + 1), max(top, level + 3))
        )

    def _is_over(self, levels: Levels) -> bool:
        shortfall = self.goal.shortfall(levels.errors)
        is_hopeless = self.goal.hopeless(levels.errors).any() and shortfall < math.inf
        return (
            (shortfall <= 1 and not self._is_loose(levels))
            or bool(self.checks.doubt)
            or (is_hopeless and self.spent > _HOPELESS_SECONDS)
            or self.is_late
        )

    def _is_loose(self, levels: Levels) -> bool:
        """Return whether one more level is cheap, and would tighten the largest error."""
        errors = levels.errors
        worst = np.argmax(errors.total / self.goal.reachable(errors))
        dominates = errors.step.likely.flat[worst] > errors.total.flat[worst] / 3
        so_far = self.spent + self.methods.compile_seconds(self.samplers)
        return dominates and _first_seconds(_finer(levels)) < _POLISH * so_far

    def _next(self, levels: Levels) -> Counts:
        """Return the counts of the next round, or none if the tolerance is out of reach."""
        errors = levels.errors
        tolerance = self.goal.reachable(errors)
        is_bounded = np.all(np.isfinite(errors.step.likely))
        refined = dict.fromkeys([*levels.jobs, _finer(levels)], 0.0)
        if self.goal.shortfall(errors) <= 1:
            return refined
        limit = _MAX_STEPS_WITH_BOUND if is_bounded else MAX_STEPS
        is_long = not np.all(errors.step.least <= _STEP_SHARE * tolerance)
        if levels.schedule.num_steps(levels.top) > limit:
            return {}
        if is_long:
            if not is_bounded:
                # Grids that cannot be trusted would only add their noise to the value.
                refined = _all_by(levels.sampler, levels.top, levels.top + 1)
            if (graded := self._graded(levels)) is None:
                return refined
            self.num_gradings += 1
            return self._begun(graded)
        has_tail, can_rise = np.any(np.isinf(errors.tail)), levels.base < levels.top - 1
        if has_tail and not can_rise and not levels.sampler.outline.is_biased:
            return self._for_tail(levels)
        if not (has_tail and can_rise):
            plan = self._quickest(levels, tolerance)
            if plan.counts:
                return self._towards(levels, plan)
        # A coarse grid that throws a few paths far out may be at fault.
        return _all_by(levels.sampler, levels.top - 1, levels.top) if can_rise else {}

    def _graded(self, levels: Levels) -> Schedule | None:
        """Return a better graded schedule, or `None` if there is none or it comes too late.

        A new schedule discards the samples so far, so they must be few.
        """
        is_early = self.num_gradings < _MAX_GRADINGS and len(self.samplers) == 1
        spent = self._seconds_of(levels.sampler)
        if not is_early or spent > max(FIRST_SECONDS, 2 * _first_seconds(_finer(levels))):
            return None
        return levels.schedule.graded(levels.top, levels.change)

    def _seconds_of(self, sampler: Sampler) -> float:
        """Return the modelled time that `sampler` has spent on sampling."""
        tallies = self.tallies.items()
        return sum(
            tally.count * job.seconds for job, tally in tallies if job.sampler is sampler
        )

    def _for_tail(self, levels: Levels) -> Counts:
        """Return counts that double each term whose mean is carried by a few paths.

        Return no counts if a term would exceed `MAX_SAMPLES_FOR_TAIL` paths.
        """
        short = [job for job in levels.jobs if np.any(np.isinf(levels.reading(job).unseen))]
        counts = {job: 2 * self.tallies[job].count for job in short}
        if any(
            count * job.sampler.size > MAX_SAMPLES_FOR_TAIL for job, count in counts.items()
        ):
            return {}
        return dict.fromkeys(levels.jobs, 0.0) | counts

    def _quickest(self, levels: Levels, tolerance: Entries) -> SamplingPlan:
        """Return the quickest plan, and add to `samplers` any new sampler that it uses."""
        # A finer level wastes no samples so far, so it can wait until it fits into a round.
        fits = _first_seconds(_finer(levels)) <= _ROUND_SHARE * self.spent
        forecast = Forecast(levels, tolerance, self.samplers, may_refine=bool(fits))
        if (plan := forecast.best()).seconds == math.inf and not fits:
            forecast = dataclasses.replace(forecast, may_refine=True)
            plan = forecast.best()
        # The forecast is only as good as what has been run.
        if not all(job in self.tallies for job in plan.counts):
            return plan
        candidates = self.methods.candidates(
            self.samplers, levels.jobs[0].term, plan.seconds
        )
        if plan.counts:
            # An early forecast is rough, so the closer the call, the longer it is tested.
            worth = (2 * plan.seconds * self._seconds_of(self.samplers[-1])) ** 0.5
            candidates = [
                candidate
                for candidate in candidates
                if candidate.price < min(worth, self.deadline.seconds_left)
            ]
        if candidates and (upgraded := forecast.best(candidates)).seconds < plan.seconds:
            sampler, mean = next(iter(upgraded.counts))
            self.samplers.append(sampler)
            if not sampler.outline.is_biased:
                # Ranks may have taken the place of constraints.
                upgraded.counts.pop(
                    SamplingJob(sampler, Term(TermKind.small, mean.level)), None
                )
            return upgraded
        return plan if plan.seconds < math.inf else SamplingPlan(math.inf, {})

    def _towards(self, levels: Levels, plan: SamplingPlan) -> Counts:
        """Return the counts of a round that carries out a part of `plan`.

        The plan is not carried out at once, since each round corrects the forecast.
        """
        current = {job: self.tallies.get(job, Tally()).count for job in plan.counts}
        if not all(current.values()):
            return dict.fromkeys(_with_one_trial(current, levels), 0.0)
        # All jobs go to the same share of their counts, as far as the round's time allows.
        shares = np.geomspace(1, 1e-12, 400)[:, None]
        old, wanted = (np.array(list(by_job.values())) for by_job in (current, plan.counts))
        tried = np.clip(np.ceil(shares * wanted), old, _MOST_GROWTH * old)
        fits = (tried - old) @ [job.seconds for job in current] <= _ROUND_SHARE * self.spent
        counts = dict(zip(current, tried[np.argmax(fits)].tolist(), strict=True))
        # A round that sampled nothing could come again and again.
        return (
            counts
            if counts != current
            else {job: count + 1 for job, count in current.items()}
        )


def _all_by(sampler: Sampler, base: int, top: int) -> Counts:
    """Return the jobs from `base` to `top`, all run by `sampler`, with counts of zero."""
    return {
        SamplingJob(sampler, term): 0
        for term in terms_of(base, top, sampler.outline.is_biased)
    }


def _with_one_trial(counts: Counts, levels: Levels) -> Iterator[SamplingJob]:
    """Yield the jobs of `counts`, but put off new differences after the first new job.

    The first new job tells whether those of finer differences are worth trying. Until then,
    such a difference stays with its present sampler, if that has no bias.
    """
    known = {job.term: job for job in levels.jobs if not job.sampler.outline.is_biased}
    has_trial = False
    for job, count in counts.items():
        may_wait = has_trial and not count and job.term.kind == TermKind.difference
        yield known.get(job.term, job) if may_wait else job
        has_trial |= not count


def _finer(levels: Levels) -> SamplingJob:
    """Return the job of the difference one level above the top."""
    return SamplingJob(levels.jobs[-1].sampler, Term(TermKind.difference, levels.top + 1))


def _first_seconds(job: SamplingJob) -> float:
    """Return the modelled time of the ensembles that `job` begins with."""
    return job.sampler.first_count(job.term) * job.seconds
