"""The loop of `estimate`: run, measure the errors, choose larger sizes."""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np

from .._audit import doubts
from .._loop.progress import BAR
from .._results.outcomes import RESULTS
from .._state import Layout
from . import reasons
from .errors import SIZE_RATIO, Entries, Errors, Flags, measure_errors
from .replicas import Runner
from .schedule import divisions
from .sizes import Sizes, next_sizes

# A tolerance below rounding cannot be met, so it is worth only so many rounds.
_MAX_HOPELESS_ROUNDS = 3


class Round(NamedTuple):
    sizes: Sizes
    errors: Errors
    doubts: int = 0

    @property
    def is_finite(self) -> bool:
        return bool(np.all(np.isfinite(self.errors.value)))


class Goal(NamedTuple):
    tol: float
    rtol: float
    deadline: float

    def tolerance(self, errors: Errors) -> Entries:
        return self.tol + self.rtol * np.abs(errors.value)

    def reachable(self, errors: Errors) -> Entries:
        """The tolerance, or as near to it as rounding allows."""
        least = np.maximum(4 * errors.rounding, np.finfo(float).tiny)
        return np.maximum(self.tolerance(errors), least)

    def hopeless(self, errors: Errors) -> Flags:
        tolerance = self.tolerance(errors)
        return (errors.total > tolerance) & (tolerance < 4 * errors.rounding)

    def shortfall(self, errors: Errors) -> float:
        """The largest error in units of its reachable tolerance."""
        worst = float(np.max(errors.total / self.reachable(errors)))
        return math.inf if math.isnan(worst) else worst


@dataclasses.dataclass
class Search:
    """The rounds so far. With a `doubt`, none can be trusted, so one is enough."""

    runner: Runner
    goal: Goal
    layout: Layout
    doubt: str | None
    rounds: list[Round] = dataclasses.field(default_factory=list)

    # Errors without a bound are infinite, and those of a run that blew up are NaN.
    @np.errstate(all="ignore")
    def run(self, sizes: Sizes | None, progress: bool) -> tuple[Round, Any, str | None]:
        """The best round, its outcome, and the reason if its error has no bound."""
        while sizes is not None and self.attempt(sizes) and not self._is_over():
            if progress:
                BAR.report(0.99 / max(1, self.goal.shortfall(self._best().errors)))
            sizes, errors, _ = self.rounds[-1]
            limits = self.goal.reachable(errors), self.layout.size
            sizes = next_sizes(sizes, errors, *limits, self.runner.schedule.num_units)
        if progress:
            BAR.report(1.0)
        return self._conclude(exhausted=sizes is None)

    def attempt(self, sizes: Sizes) -> bool:
        """Add a round with these sizes, unless the time runs out."""
        patient = not any(round.is_finite for round in self.rounds)
        replicas = self.runner.replicas(sizes, math.inf if patient else self.goal.deadline)
        if replicas is None:
            return False
        counts, eps = divisions(sizes.fineness), float(np.finfo(self.layout.dtype).eps)
        num_steps = counts[0] * self.runner.schedule.num_units
        smaller = [
            round.errors.shift
            for round in self.rounds
            if round.is_finite and SIZE_RATIO * round.sizes.num_samples == sizes.num_samples
        ]
        longest = self.runner.schedule.longest_unit / counts[0]
        errors = measure_errors(
            replicas,
            counts,
            self.runner.problem.order,
            sizes.num_samples,
            rounding=4 * eps * num_steps**0.5 * replicas.magnitude.mean(axis=0),
            earlier_shift=smaller[-1] if smaller else None,
            damping=self.runner.damped_rate * longest,
        )
        if (rare := self.runner.rare_jumps) is not None:
            errors = errors._replace(tail=errors.tail + rare.unseen(sizes.num_samples))
        if found := self.runner.rotation_doubts(longest):
            errors = _without_bound(errors)
        sizes = sizes._replace(num_replicas=len(replicas.fine))
        self.rounds.append(Round(sizes, errors, found))
        return True

    def _is_over(self) -> bool:
        last, goal = self.rounds[-1], self.goal
        hopeless = sum(bool(goal.hopeless(round.errors).any()) for round in self.rounds)
        return last.is_finite and (
            self._is_enough(last)
            or self.doubt is not None
            or (hopeless >= _MAX_HOPELESS_ROUNDS and goal.shortfall(last.errors) < math.inf)
            or time.monotonic() > goal.deadline
        )

    def _is_enough(self, round: Round) -> bool:
        return self.goal.shortfall(round.errors) <= 1

    def _best(self) -> Round:
        """The round with the least error, of those that no later one has put in doubt."""
        # A round that was given more replicas is superseded.
        finite = {round.sizes[:2]: round for round in self.rounds if round.is_finite}
        rounds = list(finite.values()) or self.rounds
        if (
            self._is_enough(rounds[-1])
            or self.goal.shortfall(rounds[-1].errors) == math.inf
        ):
            return rounds[-1]
        return min(rounds, key=lambda round: self.goal.shortfall(round.errors))

    def _conclude(self, exhausted: bool) -> tuple[Round, Any, str | None]:
        best = self._best()
        errors = best.errors
        if not best.is_finite:
            is_implicit = self.runner.problem.scheme.is_implicit
            return best, RESULTS.step_not_solved if is_implicit else RESULTS.nonfinite, None
        dt = self.runner.schedule.longest_unit / divisions(best.sizes.fineness)[0]
        if doubt := self.doubt or doubts.reasons(self.runner.precision_doubts(dt)):
            return best._replace(errors=_without_bound(errors)), RESULTS.unreliable, doubt
        if not np.all(np.isfinite(errors.total)):
            reason = reasons.unbounded(self.runner, errors, best.doubts, exhausted)
            return (
                best,
                RESULTS.unreliable if exhausted else RESULTS.max_seconds_reached,
                reason,
            )
        if self.goal.hopeless(errors).any():
            return best, RESULTS.precision_limit, None
        if self._is_enough(best) and np.all(errors.total <= self.goal.tolerance(errors)):
            return best, RESULTS.successful, None
        if exhausted:
            last = self.rounds[-1]
            reason = reasons.exhausted(self.runner, last.errors, last.doubts, last.sizes)
            return best, RESULTS.unreliable, reason
        return best, RESULTS.max_seconds_reached, None


def _without_bound(errors: Errors) -> Errors:
    return errors._replace(
        step=errors.step._replace(size=np.full_like(errors.sampling, np.inf))
    )
