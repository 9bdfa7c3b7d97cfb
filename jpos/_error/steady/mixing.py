"""The search for the time in which an equation forgets where it started.

One ensemble is run in stages that grow longer. It has *mixed* in a stage if its law is the
same at both ends, and if no path remembers where it was: the states at the end are
uncorrelated with those at the beginning. A component that has come to rest on all paths,
as at an absorbing wall, needs no test.

An ensemble in one deep well would pass. So it is then dispersed, and has to mix again. Any
paths that have found another well remember that until they leave it.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jpos._error.runs import num_surveyed
from jpos._error.search.checks import steps_for_walls
from jpos._error.search.ladder import Ladder
from jpos._error.search.schedule import Schedule
from jpos._run.loop.task import Resumed
from jpos._run.outcomes import RESULTS

from .probing import HostStates, Probed, Prober
from .windows import SAVES, lasting

# The lengths of the first and of the longest stage, which allow for any unit of time.
_SHORTEST, _LONGEST = 2.0**-50, 2.0**50
# The most that the coefficients may change in a step on average, relative to its move.
_MOST_CHANGE = 0.4
# The number of refinements in a row after which paths are taken to blow up in earnest.
_MOST_BLOW_UPS = 8
# Two laws count as the same if they differ by a shift of this share of their width.
_SHIFT = 0.05


class NoSteadyState(Exception):
    """Says why the equation has no steady state, as far as a run can tell."""

    def __init__(self, finding: str, result: Any = RESULTS.unreliable):
        super().__init__(
            f"The equation shows no steady state for `t1=inf`: {finding}. Give a finite "
            "`t1`. If it only mixes slowly, raise `max_seconds`. If its paths cannot reach "
            "all states, say so with `support` or `manifold`."
        )
        self.result = result


class Mixed(NamedTuple):
    """An ensemble that has mixed.

    Attributes:
        duration: The length of a stage in which it did so.
        dt: The length of the steps of that stage.
        before: The ensemble at the beginning of the last stage.
        after: The ensemble at the end of it.
        is_spread: Which components still move, and are not angles.
    """

    duration: float
    dt: float
    before: Probed
    after: Probed
    is_spread: np.ndarray


@dataclass
class Stages:
    """The run of one ensemble of independent paths, stage by stage.

    Attributes:
        ladder: The factory of the sampler.
        prober: Evaluates the equation at the states.
        duration: The length of the next stage.
        level: The level of its grid.
        elapsed: The length of all stages so far.
        number: The number of stages that have been tried, each with its own noise.
        resumed: Where the next stage begins, unless it is the first.
        origin: The states at the start of the first stage.
        is_angle: For the components that have been tested, whether they are angles.
    """

    ladder: Ladder
    prober: Prober
    duration: float = _SHORTEST
    level: int = 0
    elapsed: float = 0.0
    number: int = 0
    resumed: Resumed | None = None
    origin: HostStates | None = None
    is_angle: dict[int, bool] = field(default_factory=dict)

    def mixed(self) -> Mixed:
        """Run until the ensemble has mixed, both from its start and after dispersal."""
        first = self._until_mixed()
        assert self.resumed is not None
        states = self.prober.dispersed(first.after, self.resumed.moving, first.dt)
        self.resumed = self.resumed._replace(states=states)
        return self._until_mixed(num_repeats=1)

    def _until_mixed(self, num_repeats: int = 0) -> Mixed:
        """Run stages until one mixes. They grow after `num_repeats` at the first length."""
        while self.duration < _LONGEST:
            before, after, change, dt = self._stage()
            is_active = self._is_active(after)
            if self._has_mixed(is_active, before, after):
                angles = [self.is_angle.get(n, False) for n in range(len(is_active))]
                return Mixed(
                    self.duration, dt, before, after, is_active & ~np.array(angles)
                )
            if (num_repeats := num_repeats - 1) < 0:
                # While the steps can still grow, a longer stage costs no more.
                self.duration *= 4 if 4 * change < _MOST_CHANGE else 2
                self.level += 2 * change > _MOST_CHANGE
        raise NoSteadyState("its paths go on spreading, or never forget where they were")

    def _stage(self) -> tuple[Probed, Probed, float, float]:
        """Run the next stage, with steps short enough for the coefficients.

        Return the ensemble at its ends, the mean change in a step, and the step's length.
        """
        problem, num_blow_ups = lasting(self.ladder.problem, self.duration), 0
        schedule = Schedule.of(SAVES * self.duration, self.duration, 0.0)
        self.level = max(self.level, schedule.level_for(steps_for_walls(problem, math.inf)))
        while num_blow_ups <= _MOST_BLOW_UPS:
            self.number += 1
            sampler = self.ladder._replace(problem=problem).first(schedule, self.number)
            first, last = sampler.pilot(self.level, self.resumed)
            num_steps = schedule.num_steps(self.level)
            change = float(last.watched.roughness.change.sum()) / num_surveyed(num_steps)
            is_finite = np.isfinite(last.states).all()
            if is_finite and change < 2 * _MOST_CHANGE:
                self.resumed, self.elapsed = Resumed.of(last), self.elapsed + self.duration
                self.origin = first.states if self.origin is None else self.origin
                ends = self.prober(first.states), self.prober(last.states)
                return *ends, change, self.duration / num_steps
            self.level, num_blow_ups = self.level + 1, num_blow_ups + (not is_finite)
        raise NoSteadyState(f"paths blow up before t = {self.elapsed + self.duration:.3g}")

    def _is_active(self, now: Probed) -> np.ndarray:
        """Return which components have not come to rest on all paths.

        A component rests if another stage would move it by a tiny share of its way so far.
        """
        assert self.resumed is not None
        reach = (np.abs(now.drift) + now.jumps) * self.duration
        reach = np.where(
            self.resumed.moving, reach + np.abs(now.noise) * self.duration**0.5, 0
        )
        way = np.abs(now.states - self.origin).max(axis=1, keepdims=True)
        return ~np.all(reach <= np.finfo(reach.dtype).eps ** 0.5 * way, axis=1)

    def _has_mixed(self, is_active: np.ndarray, before: Probed, after: Probed) -> bool:
        """Test the active components and the measure, at the two ends of a stage."""
        if not is_active.any():
            return True
        old, new = before.states.astype(float), after.states.astype(float)
        if np.any(np.ptp(old[is_active], axis=1) == 0):
            return False
        for n in np.flatnonzero(is_active & ~_forgets(old, new)).tolist():
            if n not in self.is_angle:
                self.is_angle[n] = self.prober.is_periodic(after, n)
            if not self.is_angle[n]:
                return False
            if not _forgets(
                *(np.stack([np.cos(x[n]), np.sin(x[n])]) for x in (old, new))
            ).all():
                return False
        plain = [n for n in np.flatnonzero(is_active) if not self.is_angle.get(int(n))]
        if len(plain) > 1 and _has_slow_mode(before.states[plain], after.states[plain]):
            return False
        # A slow mode that is not linear in the components may show only in the measure.
        old, new = (
            np.vstack([one.entries.real, one.entries.imag]) for one in (before, after)
        )
        is_frozen = np.all(np.isclose(old, new, rtol=1e-6, atol=0), axis=1)
        return bool(np.all(_forgets(old.astype(float), new.astype(float)) | is_frozen))


def _forgets(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return for each row whether `new` has the law of `old`, and is uncorrelated with it.

    The distances from the median must be uncorrelated too. The limits are those that chance
    exceeds in about one stage in a thousand.
    """
    count = old.shape[1]
    limit = math.sqrt(math.log(4000 * len(old)) / count)
    correlations = np.maximum(
        _correlation(old, new), _correlation(*map(_distance_from_median, (old, new)))
    )
    # This is Kolmogorov and Smirnov's test, but for small shifts, such as those of an atom
    # whose place depends on the length of a step.
    slack = _SHIFT * _distance_from_median(old).mean(axis=1, keepdims=True)
    old, new, lag = np.sort(old), np.sort(new), math.ceil(limit * count)
    ahead = np.maximum(old[:, :-lag] - new[:, lag:], new[:, :-lag] - old[:, lag:])
    return (correlations <= 2**0.5 * limit) & np.all(ahead <= slack, axis=1)


def _has_slow_mode(old: HostStates, new: HostStates) -> bool:
    """Return whether some linear combination of the components has not mixed.

    A slow leak beside a fast exchange shows in no single component. So the ensemble is
    tested along its principal axes. On those without spread it must stand still, and on the
    others together it must have no canonical correlation beyond that of chance.
    """
    eps, (size, count) = float(np.finfo(old.dtype).eps), old.shape
    if 8 * size > count:
        return False  # The paths are too few to find the axes.
    scale = old.std(axis=1, keepdims=True, dtype=float)
    rounding = 100 * eps * np.linalg.norm(np.abs(old).max(axis=1, keepdims=True) / scale)
    centre = old.mean(axis=1, keepdims=True, dtype=float)
    old, new = (old - centre) / scale, (new - centre) / scale
    variances, axes = np.linalg.eigh(old @ old.T / count)
    spreads = np.sqrt(np.maximum(variances, 0))
    is_flat = spreads < rounding + 1e-6
    if np.any(np.abs(axes.T @ new.mean(axis=1))[is_flat] > rounding + spreads[is_flat]):
        return True
    bases = (
        np.linalg.qr((rows - rows.mean(axis=1, keepdims=True)).T @ axes[:, ~is_flat])[0]
        for rows in (old, new)
    )
    return bool(
        np.linalg.norm(next(bases).T @ next(bases), 2) > (2 * size**0.5 + 4) / count**0.5
    )


def _distance_from_median(rows: np.ndarray) -> np.ndarray:
    return np.abs(rows - np.median(rows, axis=1, keepdims=True))


def _correlation(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the size of each row's correlation, which is zero for a constant row."""
    old, new = (rows - rows.mean(axis=1, keepdims=True) for rows in (old, new))
    sizes = np.linalg.norm(old, axis=1) * np.linalg.norm(new, axis=1)
    return np.abs(np.sum(old * new, axis=1)) / np.where(sizes > 0, sizes, np.inf)
