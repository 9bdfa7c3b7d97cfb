"""The loop of `estimate`: sample, bound the errors, and decide on the next round.

After each round, the first rule that applies decides:

1. If the step error takes too much of the tolerance, refine the grids.
2. If a wall or a threshold is reached too seldom, begin again with splitting.
3. If a few paths carry the mean, double the paths.
4. If the work that is left would repay a compilation, try the next rung of the ladder.
5. Otherwise go a part of the way with the design that needs the least work.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .checks import MAX_STEPS, PilotChecks
from .design import Design, SamplingJob, separate, telescoped
from .forecast import RESERVE, Forecast, Round
from .goal import Deadline, Goal
from .ladder import POS_COMPILATION, Ladder
from .levels import Levels
from .rarity import needs_splitting
from .sampler import COMPILATION, FEWEST_GROUPS, Sampler
from .schedule import Schedule
from .tally import Tally
from .terms import Term, TermKind

# The most times that the search begins again on newly graded grids.
_MAX_GRADINGS = 6
# A step error that has a bound may be lowered with this many times `max_steps`.
_MORE_STEPS_WITH_BOUND = 64
# The long runs for a steady state may have this many times the steps with which it mixed.
_MOST_REFINEMENT = 64
# The most paths that are drawn in the mere hope of covering a heavy tail.
MAX_SAMPLES_FOR_TAIL = 2**20
# The share of the tolerance that the step error may take.
_STEP_SHARE = 0.35
# A round adds at most this share to the work so far, since each corrects the forecast.
_ROUND_SHARE = 0.5
# A term whose spread looks small by chance would never be sampled again, so each term gets
# this share of the work.
_LEAST_SHARE = 0.02
# Another design must promise to be faster by this factor, since forecasts are rough.
_INERTIA = 1.2
# The bound on the step error is looser than that on the noise. If the step error dominates,
# one more level is worth this share of the work so far.
_POLISH = 0.1
# A tolerance below rounding cannot be met, so it gets only this much work.
_HOPELESS_WORK = 4 * COMPILATION


@dataclasses.dataclass
class Search:
    """The state of the search for a tolerance, which `run` advances round by round.

    Attributes:
        ladder: The factory of the samplers.
        goal: The tolerance.
        checks: The findings of the pilot run.
        min_steps: No step is longer than `(t1 - t0) / min_steps`.
        samplers: The rungs that have been compiled, in that order.
        tallies: The samples of each job on the present schedule.
        differences: The job of each level's difference, where that is not the first rung's.
        known: For each sampler, the latest estimate in which it ran the mean.
        levels: The estimate of the latest round that was finite.
        lowest: The level of the coarsest grid that may be used.
        steps_blown_up: The steps of the latest grid on which paths blew up, or else zero.
        spent: The operations of all sampling so far.
        num_restarts: How often the search has begun again, on a newly graded schedule or
            with splitting.
        has_tested_rarity: Whether the search has asked if splitting is needed.
    """

    ladder: Ladder
    goal: Goal
    checks: PilotChecks
    min_steps: int
    samplers: list[Sampler] = dataclasses.field(default_factory=list)
    tallies: dict[SamplingJob, Tally] = dataclasses.field(default_factory=dict)
    differences: dict[int, SamplingJob] = dataclasses.field(default_factory=dict)
    known: dict[Sampler, Levels] = dataclasses.field(default_factory=dict)
    levels: Levels | None = None
    lowest: int = 0
    steps_blown_up: int = 0
    spent: float = 0.0
    num_restarts: int = 0
    has_tested_rarity: bool = False

    def run(self, schedule: Schedule) -> None:
        """Sample until the tolerance is met or out of reach, or the time runs out."""
        wanted, deadline = self._begun(schedule), self.deadline
        while wanted and (levels := self._sampled(wanted)) is not None:
            self.levels = self.known[levels.sampler] = levels
            deadline.end_grace()
            if self._is_over(levels):
                break
            shortfall = self.goal.shortfall(levels.errors)
            deadline.done = max(deadline.done, 1 / max(1, shortfall))
            wanted = self._next(levels)
        if self.levels is not None and self.is_late:
            # The time may have run out just after a small trial of another rung.
            alike = [one for one in self.known.values() if one.top == self.levels.top]
            self.levels = min(
                [self.levels, *alike], key=lambda one: self.goal.shortfall(one.errors)
            )

    @property
    def deadline(self) -> Deadline:
        return self.ladder.context.deadline

    @property
    def max_steps(self) -> int:
        """The steps beyond which grids that blow up or have no bound are given up."""
        is_steady = self.ladder.context.is_steady
        return max(MAX_STEPS, _MOST_REFINEMENT * self.min_steps * is_steady)

    @property
    def is_exhausted(self) -> bool:
        """Whether paths have blown up on the finest grid that may be tried."""
        return self.steps_blown_up > self.max_steps

    @property
    def is_late(self) -> bool:
        return self.deadline.seconds_left < 0

    @property
    def is_transient(self) -> bool:
        """Whether the average of a steady state begins too early for the tolerance."""
        if (levels := self.levels) is None or levels.transient is None:
            return False
        tolerance = self.goal.reachable(levels.errors)
        has_grids = np.all(np.isfinite(levels.errors.step.likely))
        stands_out = np.any(levels.transient.least > RESERVE * tolerance)
        return bool(has_grids and stands_out and self.goal.shortfall(levels.errors) > 1)

    # Running a round.

    def _begun(self, schedule: Schedule, like: Sampler | None = None) -> Round:
        """Discard all samples, and return a first round on `schedule`.

        With a sampler to be `like`, its size is kept, since another would compile again.
        """
        sampler = (
            self.ladder.sampler(like.method, like.size, schedule, self.num_restarts)
            if like
            else self.ladder.first(schedule, self.num_restarts)
        )
        self.samplers, self.tallies, self.differences, self.known = [sampler], {}, {}, {}
        self.lowest = schedule.level_for(max(self.min_steps, self.ladder.min_steps))
        base = self.lowest if self._plain else None
        return Round(self._design(sampler, base, self.ladder.first_top(schedule)))

    def _sampled(self, wanted: Round) -> Levels | None:
        """Bring each job of a round up to its count of ensembles.

        Grids that blow up are replaced by finer grids. Return `None` if even the finest
        grid blows up, or if the time runs out before each job has an interval.
        """
        design = wanted.design
        for job in design.jobs:
            old = self.tallies.get(job, Tally())
            least = max(old.count or job.first_count, _LEAST_SHARE * self.spent / job.work)
            count = int(max(wanted.counts.get(job, 0), least))
            if old.count < count:
                self.tallies[job] = job.sampler.extended(job.term, old, count)
                self.spent += (self.tallies[job].count - old.count) * job.work
            if not self.tallies[job].is_finite:
                self.lowest = min(job.term.levels) + 1
                self.steps_blown_up = job.sampler.schedule.num_steps(self.lowest - 1)
                finer = self._like(design, design.sampler, design.top)
                return None if self.is_exhausted else self._sampled(Round(finer))
            if self.tallies[job].num_groups < FEWEST_GROUPS:
                return None
        return Levels(design, dict(self.tallies), self.checks)

    def _is_over(self, levels: Levels) -> bool:
        shortfall = self.goal.shortfall(levels.errors)
        is_hopeless = self.goal.hopeless(levels.errors).any() and shortfall < math.inf
        return (
            (shortfall <= 1 and not self._is_loose(levels))
            or bool(self.checks.doubt)
            or (is_hopeless and self.spent > _HOPELESS_WORK)
            or self.is_transient
            or self.is_late
        )

    def _is_loose(self, levels: Levels) -> bool:
        """Return whether one more level is cheap, and would tighten the largest error."""
        errors = levels.errors
        worst = np.argmax(errors.total / self.goal.reachable(errors))
        dominates = errors.step.likely.flat[worst] > errors.total.flat[worst] / 3
        num_optimized = sum(not sampler.method.is_plain for sampler in self.samplers)
        so_far = self.spent + COMPILATION + num_optimized * POS_COMPILATION
        return dominates and self._first_work(self._finer(levels.design)) < _POLISH * so_far

    # Deciding on the next round.

    def _next(self, levels: Levels) -> Round | None:
        """Return the next round, or `None` if the tolerance is out of reach."""
        errors, design = levels.errors, levels.design
        tolerance = self.goal.reachable(errors)
        if self.goal.shortfall(errors) <= 1:
            return Round(self._finer(design))
        is_bounded = bool(np.all(np.isfinite(errors.step.likely)))
        limit = self.max_steps * (_MORE_STEPS_WITH_BOUND if is_bounded else 1)
        if levels.schedule.num_steps(levels.top) > limit:
            return None
        if not np.all(errors.step.least <= _STEP_SHARE * tolerance):
            return self._refined(levels, is_bounded)
        if self._needs_splitting(levels):
            self.ladder, self.num_restarts = self.ladder.splitting(), self.num_restarts + 1
            self.min_steps = max(self.min_steps, self.steps_blown_up + 1)
            return self._begun(levels.schedule)
        has_tail, can_rise = np.any(np.isinf(errors.tail)), design.base < design.top - 1
        if has_tail and not can_rise and not levels.sampler.outline.is_biased:
            return self._for_tail(levels)
        if not (has_tail and can_rise):
            forecast = Forecast(levels, tolerance, self.known)
            best = self._quickest(forecast)
            onwards = self._towards(best) if best.work < math.inf else None
            # A forecast is only as good as what has been run, so new jobs go first.
            if onwards and self._first_work(onwards.design):
                return onwards
            if wanted := self._climbed(forecast, best) or onwards:
                return wanted
        # A coarse grid that throws a few paths far out may be at fault.
        higher = self._design(levels.sampler, levels.top - 1, levels.top)
        return Round(higher) if can_rise else None

    def _refined(self, levels: Levels, is_bounded: bool) -> Round:
        """Return a round on finer grids, or begin again on better graded ones.

        A new grading discards the samples so far, so they must be few.
        """
        if levels.design.can_narrow:
            self.lowest = levels.top - 2
            return Round(separate(levels.sampler, self.lowest, levels.top, is_narrow=True))
        design = self._finer(levels.design)
        if not (is_bounded or design.is_separate):
            # Grids that cannot be trusted would only add their noise to the value.
            design = self._design(design.sampler, levels.top, design.top)
        is_first = self.num_restarts < _MAX_GRADINGS and len(self.samplers) == 1
        is_early = self._work_of(levels.sampler) <= max(
            COMPILATION, self._first_work(design)
        )
        may_grade = is_first and is_early and not self.ladder.context.is_steady
        if may_grade and (
            graded := levels.schedule.graded(levels.top, levels.roughness.change)
        ):
            self.num_restarts += 1
            return self._begun(graded, levels.sampler)
        return Round(design)

    def _needs_splitting(self, levels: Levels) -> bool:
        """Test once whether a goal is too rare, on the first grids that can be trusted."""
        if self.has_tested_rarity or not self.ladder.may_split:
            return False
        self.has_tested_rarity = True
        return needs_splitting(levels, self.goal)

    def _for_tail(self, levels: Levels) -> Round | None:
        """Return a round that doubles each term whose mean is carried by a few paths.

        Return `None` if a term would exceed `MAX_SAMPLES_FOR_TAIL` paths.
        """
        counts = {
            job: 2 * self.tallies[job].count
            for job in levels.design.weights
            if np.any(np.isinf(levels.reading(job).unseen))
        }
        most = max(count * job.sampler.size for job, count in counts.items())
        return Round(levels.design, counts) if most <= MAX_SAMPLES_FOR_TAIL else None

    def _quickest(self, forecast: Forecast) -> Round:
        """Return the round that would finish with the least work, among all designs."""
        current = forecast.levels.design
        rounds = [
            forecast.of(design)
            for sampler in self.known
            # Sobol points are no worse than independent paths, and cost no more.
            if sampler is self._plain or not sampler.method.has_independent_paths
            for design in self._designs(sampler, current.top)
        ]

        def judged(one: Round) -> tuple[bool, float]:
            # A finer level wastes no samples, so it can wait until it fits into a round.
            is_large = self._first_work(one.design) > _ROUND_SHARE * self.spent
            may_wait = one.design.top > current.top and is_large
            # A sampler with few ensembles may look noisy by chance, and would then never be
            # chosen again. So its work is discounted.
            num_groups = self.tallies[self.known[one.design.sampler].design.mean].num_groups
            work = (
                one.work * (1 - 2 / num_groups) * (1 if one.design == current else _INERTIA)
            )
            return work == math.inf or may_wait, work

        return min(rounds, key=judged)

    def _climbed(self, forecast: Forecast, best: Round) -> Round | None:
        """Return a trial of the next rung, if the `best` round so far leaves it a gain."""
        latest, design = self.samplers[-1], best.design
        if latest not in self.known:
            return None
        if grows := self.ladder.only_grows(latest):
            # Larger ensembles are tried if this rung is the best, or would be without bias.
            designs = self._designs(latest, forecast.levels.top)
            unbiased = (forecast.of(one, with_bias=False) for one in designs)
            design, _, work = min(unbiased, key=lambda one: one.work)
            if work == math.inf or work > best.work:
                return None
        if (rung := self.ladder.above(latest, design.mean.term, best.work)) is None:
            return None
        trial = self._like(design, rung.sampler, design.top)
        # The 2 allows for small ensembles. To ask if they are needed would trace the rung.
        means = (job for job in trial.weights if job.sampler is rung.sampler)
        price = rung.compilation + 2 * sum(job.first_count * job.work for job in means)
        # An early forecast is rough, so the price is compared with the geometric mean of
        # the work that is left and twice the work that has tested the forecast. Larger
        # ensembles gain only a small factor, so for them the latter alone counts.
        tested = self._work_of(latest)
        is_larger = grows and best.work < math.inf
        worth = 2 * tested if is_larger else (2 * best.work * tested) ** 0.5
        if price > min(worth, best.work / 1.5):
            return None
        self.samplers.append(rung.sampler)
        return Round(trial)

    def _towards(self, best: Round) -> Round:
        """Return a round that goes a part of the way to the counts of the `best`.

        Every job gets the same share of its count. A difference that needs several more
        ensembles moves to Sobol points, if those have been compiled.
        """
        design = best.design
        if self._first_work(design):
            return Round(design)
        jobs = list(best.counts)
        old = np.array([self.tallies[job].count for job in jobs])
        wanted, works = np.array(list(best.counts.values())), [job.work for job in jobs]
        shares = np.geomspace(1, 1 / wanted.max(), 400)
        tried = np.maximum(np.ceil(shares[:, None] * wanted), old)
        counts = tried[np.argmax((tried - old) @ works <= _ROUND_SHARE * self.spent)]
        # A round that sampled nothing could come again and again.
        counts = old + 1 if np.all(counts == old) else counts
        for job, more in zip(jobs, counts - old, strict=True):
            is_outdated = (
                job.term.kind == TermKind.difference and job.sampler is not self._plain
            )
            if is_outdated and self._plain and more >= FEWEST_GROUPS / 2:
                self.differences[job.term.level] = job._replace(sampler=self._plain)
        design = self._like(design, design.sampler, design.top)
        return Round(design, dict(zip(jobs, counts.tolist(), strict=True)))

    # The designs.

    @property
    def _plain(self) -> Sampler | None:
        """The highest rung without constraints, which can sample differences."""
        plain = [sampler for sampler in self.samplers if sampler.method.is_plain]
        return plain[-1] if plain else None

    def _design(self, sampler: Sampler, base: int | None, top: int) -> Design:
        """Return a telescoped design or, without a `base`, a separate one.

        The levels are raised until no grid is below the lowest.
        """
        if base is None:
            return separate(sampler, self.lowest, top)

        def difference(level: int) -> SamplingJob:
            first = SamplingJob(self.samplers[0], Term(TermKind.difference, level))
            return self.differences.get(level, first)

        base, top = max(base, self.lowest), max(top, self.lowest + 2)
        # A mean field biases the differences too, and only the mean's bias is measured.
        base = top if self.ladder.outline.is_biased else base
        return telescoped(sampler, base, top, difference)

    def _like(self, design: Design, sampler: Sampler, top: int) -> Design:
        if design.is_separate and sampler.problem.is_weighted and not design.can_narrow:
            return separate(sampler, self.lowest, top, is_narrow=True)
        return self._design(sampler, None if design.is_separate else design.base, top)

    def _finer(self, design: Design) -> Design:
        return self._like(design, design.sampler, 2 * design.top - design.grids[1])

    def _designs(self, sampler: Sampler, top: int) -> Iterator[Design]:
        """Yield the designs of `sampler` up to the level `top`, and up to the next."""
        for base in (None, *(range(self.lowest, top + 1) if self._plain else ())):
            yield (design := self._design(sampler, base, top))
            yield self._finer(design)
            if design.can_narrow:
                yield (narrow := separate(sampler, self.lowest, top, is_narrow=True))
                yield self._finer(narrow)

    def _first_work(self, design: Design) -> float:
        """Return the work of the first ensembles of the jobs that have not been run."""
        new = (job for job in design.jobs if job not in self.tallies)
        return sum(job.first_count * job.work for job in new)

    def _work_of(self, sampler: Sampler) -> float:
        """Return the work that `sampler` has spent on sampling."""
        tallies = self.tallies.items()
        return sum(
            tally.count * job.work for job, tally in tallies if job.sampler is sampler
        )
