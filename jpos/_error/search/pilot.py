"""The pilot run of `estimate`, which chooses grids that follow the coefficients."""

import dataclasses

import jax
import numpy as np

from jpos._run.loop.carry import Carry
from jpos._run.setup.problem import Problem

from .checks import PilotChecks
from .ladder import Ladder
from .schedule import Schedule
from .split_times import MAX_SPLIT_TIMES, Times, find_split_times, rounding_of

# The fewest steps of the pilot's grid.
_PILOT_STEPS = 16
# The breakpoints are padded to this length, so that only more split times compile the
# program again.
_SPLIT_CAPACITY = 256
_TOO_MANY_SPLITS = (
    f"A function of `sde` turns or switches more than {MAX_SPLIT_TIMES} times, too often "
    "to be found. List the switches in `breakpoints`, or treat shorter times."
)


def piloted(ladder: Ladder, min_steps: int) -> tuple[Ladder, Schedule, PilotChecks]:
    """Make a pilot run, and return the ladder, the grids and the findings of a search.

    If the equation depends on the time, its coefficients are scanned for *split times*, the
    times at which they turn or switch, and the pilot is repeated on a grid through those.
    The ladder is then for the problem with its split times as breakpoints.
    """
    problem, outline = ladder.problem, ladder.outline
    t0, t1 = float(problem.t0), float(problem.t1)
    breakpoints = np.asarray([] if (listed := problem.breakpoints) is None else listed)
    edges = np.unique(np.clip(np.append(breakpoints, [t0, t1]), t0, t1))
    rounding, is_timed = rounding_of(problem, outline.dtype), outline.uses_time

    def along(split_times: Times) -> tuple[Ladder, Schedule, tuple[Carry, Carry]]:
        """Run the pilot on a grid through `split_times`, which include `t0` and `t1`."""
        points = np.append(split_times, np.asarray(problem.ts, float)) - t0
        is_split = is_timed or len(split_times) > 2
        fitted = ladder._replace(
            problem=_with_split_times(problem, split_times[1:-1]) if is_split else problem
        )
        schedule = Schedule.of(points, t1 - t0, rounding)
        ends = fitted.first(schedule).pilot(
            schedule.level_for(max(min_steps, _PILOT_STEPS))
        )
        jitters = bool(ends[1].watched.roughness.has_jump.any())
        return fitted, schedule._replace(jitters=jitters), ends

    ladder, schedule, ends = along(edges)
    findings = PilotChecks.of(problem, *ends)
    if findings.doubt or not is_timed:
        return ladder, schedule, findings
    check_time = ladder.context.deadline.check
    split_times = find_split_times(problem, findings.states, edges, check_time)
    if split_times is None:
        return ladder, schedule, dataclasses.replace(findings, doubt=_TOO_MANY_SPLITS)
    ladder, schedule, _ = along(np.union1d(edges, split_times))
    return ladder, schedule, findings


def _with_split_times(problem: Problem, split_times: Times) -> Problem:
    """Return the problem with `split_times` as its breakpoints, padded with infinity.

    No step then evaluates a coefficient across a time at which it turns or switches.
    """
    padding = max(_SPLIT_CAPACITY, 1 << len(split_times).bit_length()) - len(split_times)
    padded = np.pad(split_times, (0, padding), constant_values=np.inf)
    return problem.with_breakpoints(jax.device_put(padded.astype(problem.t0.dtype)))
