"""Multilevel sampling: the terms of the value, and its errors.

    value = mean(base) + sum of the differences up to the top level + gain * the last one

The two grids of a difference share their noise, so it varies little and needs few paths.
Each term may have another method, since constraints gain most on the mean.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.special

from jpos._error import account as account
from jpos._error.account import Entries, Errors, Measured, Part, Richardson, Tail

from .checks import Checks
from .sampler import Kind, Sampler, Term
from .schedule import Schedule
from .tally import Tally


class Job(NamedTuple):
    """A `term`, and the `sampler` that runs it."""

    sampler: Sampler
    term: Term

    @property
    def seconds(self) -> float:
        """For one ensemble."""
        return self.sampler.seconds(self.term)


class Reading(NamedTuple):
    """A job's mean, and what the tail of its samples adds to the errors."""

    measured: Measured
    tail: Tail
    unseen: Entries


def terms_of(base: int, top: int, is_biased: bool) -> list[Term]:
    """The step error needs the last two differences, whatever the base."""
    small = [Term(Kind.small, base)] * is_biased
    levels = range(min(base + 1, top - 1), top + 1)
    return [Term(Kind.mean, base), *small, *(Term(Kind.difference, n) for n in levels)]


@dataclasses.dataclass(frozen=True)
class Levels:
    """`jobs` are in the order of `terms_of`. The `tallies` also hold those of other
    jobs."""

    jobs: list[Job]
    tallies: Mapping[Job, Tally]
    checks: Checks

    @property
    def sampler(self) -> Sampler:
        """That of the mean. The differences have it too, or else one without a bias."""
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
        readings = [self.reading(job) for job in self.jobs]
        parts = [reading.measured for reading in readings]
        weights = [self.weights(job.term, self.base, self.top)[0] for job in self.jobs]
        value = account.combined(weights, parts)
        bias, moved = self.bias(self.jobs[0])
        tail = np.max([reading.unseen for reading in readings], axis=0) + moved
        step = self._step_error(*parts[-2:])
        return Errors(value.mean, value.noise, self._rounding, step, bias, tail)

    def bias(self, mean: Job) -> tuple[Part, Entries]:
        """That of the job of a mean: as measured, and what its tail may add."""
        own = self.reading(mean)
        if not mean.sampler.outline.is_biased:
            zero = np.zeros_like(own.unseen)
            return Part(zero, zero, zero), zero
        small = self.reading(Job(mean.sampler, Term(Kind.small, mean.term.level)))
        shift = account.combined([1, -1], [small.measured, own.measured])
        tally = self.tallies[mean]
        student = scipy.special.stdtrit(tally.freedom, 0.975)
        deviation = tally.measured.noise / student * tally.count**0.5
        return account.ensemble_bias(shift, mean.sampler.shrinkage), own.tail.bias(
            deviation
        )

    def reading(self, job: Job) -> Reading:
        if job not in self._readings:
            self._readings[job] = self._read(job)
        return self._readings[job]

    def weights(self, term: Term, base: int, top: int) -> tuple[float, float]:
        """Those of a term in the value, and in the estimate of its step error."""
        if term.kind != Kind.difference:
            return term.kind == Kind.mean, 0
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
        return self.schedule.longest(self.top)

    @property
    def correction(self) -> Entries:
        """What extrapolation adds to the mean on the finest grid."""
        return self._richardson(self.top).gain() * abs(
            self.reading(self.jobs[-1]).measured.mean
        )

    @property
    def change(self) -> np.ndarray:
        """How much the coefficients change in the steps of the finest grid."""
        return self._last.usual_roughness(1).change

    def _step_error(self, far: Measured, near: Measured) -> Part:
        # Differences that are only rounding would show no order.
        far, near = far.widened(more=self._rounding), near.widened(more=self._rounding)
        step = self._richardson(self.top).error(
            far, near, self._last.usual_mismatch, self.order
        )
        if rate := self.checks.damped_rate:
            step = account.with_damped_variance(step, far, near, rate * self.longest)
        is_long = self.disagree or self.is_unresolved or self.checks.linear(self.longest)
        return account.unless_trusted(step, not is_long)

    @functools.cached_property
    def _readings(self) -> dict[Job, Reading]:
        return {}

    def _read(self, job: Job) -> Reading:
        (sampler, (kind, _)), tally = job, self.tallies[job]
        size = sampler.num_distinct(job.term)
        # Without a bias, the paths of all ensembles are one sample.
        tail, number = tally.tail(size, self._rounding, not sampler.outline.is_biased)
        unseen = tail.unseen if kind != Kind.small else np.zeros_like(tail.unseen)
        if kind == Kind.mean and (rare := self.checks.rare_jumps) is not None:
            unseen = unseen + rare.unseen(size * tally.count / number)
        if kind == Kind.mean:
            unseen = unseen + account.missed(tally.unflipped, size * tally.count)
        return Reading(tail.widened(tally.measured, number), tail, unseen)

    @functools.cached_property
    def order(self) -> float:
        """That of the step error which extrapolation leaves."""
        return float(self._last.usual_roughness(1).order(self.sampler.problem))

    @property
    def _last(self) -> Tally:
        return self.tallies[self.jobs[-1]]

    def _richardson(self, top: int) -> Richardson:
        counts = map(self.schedule.num_steps, range(top - 2, top + 1))
        return Richardson(list(counts), self.sampler.problem.order)

    @functools.cached_property
    def _rounding(self) -> Entries:
        steps = self.schedule.num_steps(self.top)
        last, dtype = self._last, self.sampler.outline.dtype
        return account.rounding_error(last.magnitude, steps, dtype) + last.grain
