"""`estimate`: the mean of a measure to a given tolerance.

This module checks the arguments, makes a pilot run to choose the grids, and starts the
multilevel search of `jpos._error.search`.
"""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jpos._api.results.continuation import refuse_solution
from jpos._api.results.estimate import Estimate
from jpos._base import checks
from jpos._base.host import is_tracing
from jpos._base.promotion import standard_promotion
from jpos._base.state import UserFunction
from jpos._error.search.checks import PilotChecks, steps_for_walls
from jpos._error.search.goal import Deadline, Goal, OutOfTime
from jpos._error.search.methods import FIRST_SAMPLES, Methods, compiled_for
from jpos._error.search.sampler import Context
from jpos._error.search.schedule import Schedule
from jpos._error.search.search import Search
from jpos._error.search.split_times import (
    MAX_SPLIT_TIMES,
    Times,
    find_split_times,
    rounding_of,
)
from jpos._problem.initial import AbstractDistribution
from jpos._problem.observables import Observables
from jpos._problem.sde import SDE
from jpos._run.loop.carry import Carry
from jpos._run.loop.monitor import BAR, Store
from jpos._run.outcomes import RESULTS, failure, name_of
from jpos._run.plan.checks import check_first_round, warn_of_ignored_options
from jpos._run.plan.outline import Outline, outline_of
from jpos._run.setup.arguments import make_problem
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import AbstractMethod, Independent
from jpos._step.schemes.base import AbstractScheme

from .report import report, report_nothing

# The fewest steps of any grid, and of the grid of the pilot run.
_FEWEST_STEPS, _PILOT_STEPS = 2, 16
# The breakpoints are padded to this length, so that only more split times compile the
# program again.
_SPLIT_CAPACITY = 256
_TOO_MANY_SPLITS = (
    f"A function of `sde` turns or switches more than {MAX_SPLIT_TIMES} times, too often "
    "to be found. List the switches in `breakpoints`, or treat shorter times."
)


@standard_promotion
def estimate(
    sde: SDE,
    initial: AbstractDistribution,
    *,
    t1: ArrayLike,
    measure: UserFunction,
    tol: float | None = None,
    key: PRNGKeyArray,
    rtol: float | None = None,
    t0: ArrayLike = 0.0,
    args: PyTree = None,
    observables: Observables | None = None,
    method: AbstractMethod | None = None,
    scheme: AbstractScheme | None = None,
    ts: Any = None,
    min_steps: int | None = None,
    max_seconds: float = 600.0,
    throw: bool = True,
    progress: bool = False,
) -> Estimate:
    """The mean of `measure` to a given accuracy, with its total error.

    `estimate` chooses the method, the grids and the samples that should get there soonest,
    compilation included. It is a Python loop, so it cannot be compiled or differentiated;
    for that there is `solve`. If it misses the tolerance but its error holds, it warns and
    says why in `result`. The arguments not listed are those of `solve`.

    Args:
        tol: The absolute error allowed in each entry of the measure, at 95% confidence.
        rtol: The relative error allowed. With both, the bound is `tol + rtol * abs(value)`.
        method: The only one to use. By default it starts with `Independent()`, and goes on
            to `Sobol()` and to `Combined()` if those will repay their compilation.
        ts: Times in `[t0, t1]`, in any order. With them, the value and the errors gain a
            leading axis, and each meets the tolerance. By default, `t1` alone.
        min_steps: No run takes a step longer than `(t1 - t0) / min_steps`.
        max_seconds: When to stop and return the best value so far. A compilation that has
            begun is finished, and the first round may run two seconds longer.
        throw: Whether to raise an exception if some entry has no error that holds. The
            exception holds the estimate as its `result`.
    """
    refuse_solution(initial, "estimate")
    problem = make_problem(
        sde,
        initial,
        t0=t0,
        t1=t1,
        args=args,
        observables=observables,
        method=method,
        scheme=scheme,
        measure=measure,
        ts=ts,
    )
    warn_of_ignored_options(problem)
    limits = (tol, rtol, max_seconds, min_steps)
    estimated = estimate_problem(
        problem,
        key,
        *limits,
        progress=progress,
        method=method,
        observables=observables,
        keep_times=ts is not None,
    )
    name, reason = name_of(estimated.result), estimated.settings.get("reason", "")
    if all(np.all(np.isfinite(error)) for error in jax.tree.leaves(estimated.error)):
        if name != "successful":
            checks.warn(reason or RESULTS[estimated.result])
    elif throw:
        raise failure(name, reason, estimated)
    return estimated


def estimate_problem(
    problem: Problem,
    key: Any,
    tol: Any,
    rtol: Any,
    max_seconds: Any,
    min_steps: Any,
    *,
    progress: bool,
    method: AbstractMethod | None,
    observables: Any,
    store: Store | None = None,
    keep_times: bool = False,
) -> Estimate:
    """Run `estimate` on a `Problem`, without warning or raising if the tolerance is missed.

    `method` and `observables` are as the user gave them, before any defaults. `store` keeps
    the samples, so that an interrupted run can resume. With `keep_times`, the result has a
    leading axis for the save times.
    """
    if tol is None and rtol is None:
        raise ValueError("Give `tol`, `rtol` or both: the accuracy to reach.")
    tol = 0.0 if tol is None else checks.positive("tol", tol)
    rtol = 0.0 if rtol is None else checks.positive("rtol", rtol)
    max_seconds, key = checks.positive("max_seconds", max_seconds), checks.key(key)
    if is_tracing((problem, key)):
        raise TypeError(
            "`estimate` cannot run under `jit`, `grad` or `vmap`. Use `solve`, whose "
            "`total_error` holds there too."
        )
    problem = dataclasses.replace(problem, num_samples=FIRST_SAMPLES)
    check_first_round(problem)
    options: dict[str, Any] = {"observables": observables}
    options |= {"tol": tol, "rtol": rtol, "max_seconds": max_seconds}
    if min_steps is not None:
        options["min_steps"] = checks.count("min_steps", min_steps)
    if keep_times:
        options["ts"] = tuple(problem.absolute(np.asarray(problem.ts, float)).tolist())
    entropy = tuple(np.asarray(jax.random.key_data(key)).ravel().tolist())

    # Errors without a bound are infinite, and those of a run that blew up are NaN.
    with BAR.shown(progress) as report_progress, np.errstate(all="ignore"):
        context = Context(entropy, Deadline(max_seconds, report_progress), store)
        min_steps = max(
            _FEWEST_STEPS, options.get("min_steps", 1), steps_for_walls(problem)
        )
        outline, search = _plain_outline(problem, method), None
        with contextlib.suppress(OutOfTime):
            methods = Methods(problem, outline, method, context)
            methods, schedule, findings = _prepared(methods, min_steps)
            search = Search(methods, Goal(tol, rtol), findings, min_steps)
            search.run(schedule)
        if search is None or search.levels is None:
            return report_nothing(problem, outline, search, key, options)
        return report(search, search.levels, key, options)


def _plain_outline(problem: Problem, method: AbstractMethod | None) -> Outline:
    """Return the outline of the program that runs without constraints."""
    if problem.observables is not None:
        # The observables are checked even if the search will not need them.
        outline_of(problem, shares_noise=True)
    return outline_of(compiled_for(problem, Independent(), method), shares_noise=True)


def _prepared(methods: Methods, min_steps: int) -> tuple[Methods, Schedule, PilotChecks]:
    """Make a pilot run, and choose grids that follow the coefficients.

    If the equation depends on the time, its coefficients are scanned for *split times*, the
    times at which they turn or switch, and the pilot is repeated on a grid through those.
    Return the methods for the problem with its split times, the grids, and any reason to
    doubt the grids.
    """
    problem, outline = methods.problem, methods.outline
    t0, t1 = float(problem.t0), float(problem.t1)
    breakpoints = np.asarray([] if (listed := problem.breakpoints) is None else listed)
    edges = np.unique(np.clip(np.append(breakpoints, [t0, t1]), t0, t1))
    rounding = rounding_of(problem, outline.dtype)
    is_timed = outline.uses_time

    def along(split_times: Times) -> tuple[Methods, Schedule, tuple[Carry, Carry]]:
        """Run the pilot on a grid through `split_times`, which include `t0` and `t1`."""
        points = np.append(split_times, np.asarray(problem.ts, float)) - t0
        split = (
            _with_split_times(problem, split_times[1:-1])
            if is_timed or len(split_times) > 2
            else problem
        )
        fitted = methods._replace(problem=split)
        schedule = Schedule.of(points, t1 - t0, rounding)
        ends = fitted.first(schedule).pilot(
            schedule.level_for(max(min_steps, _PILOT_STEPS))
        )
        jitters = bool(ends[1].watched.roughness.has_jump.any())
        return fitted, schedule._replace(jitters=jitters), ends

    methods, schedule, ends = along(edges)
    findings = PilotChecks.of(problem, *ends)
    if findings.doubt or not is_timed:
        return methods, schedule, findings
    split_times = find_split_times(
        problem, findings.states, edges, methods.context.deadline.check
    )
    if split_times is None:
        return methods, schedule, dataclasses.replace(findings, doubt=_TOO_MANY_SPLITS)
    methods, schedule, _ = along(np.union1d(edges, split_times))
    return methods, schedule, findings


def _with_split_times(problem: Problem, split_times: Times) -> Problem:
    """Return the problem with `split_times` as its breakpoints, padded with infinity.

    No step then evaluates a coefficient across a time at which it turns or switches.
    """
    padding = max(_SPLIT_CAPACITY, 1 << len(split_times).bit_length()) - len(split_times)
    padded = np.pad(split_times, (0, padding), constant_values=np.inf).astype(
        problem.t0.dtype
    )
    return problem.with_breakpoints(jax.device_put(padded))
