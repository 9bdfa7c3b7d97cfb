"""`estimate`: its arguments and its preparation."""

import dataclasses
import time
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .. import _checks
from .._observables.argument import Observables
from .._plan.ignored import warn_of_ignored_options
from .._plan.memory import check_first_round
from .._problem.arguments import make_problem
from .._problem.initial import AbstractDistribution, resampled
from .._problem.methods import AbstractMethod, Independent
from .._problem.problem import Problem
from .._problem.sde import SDE
from .._promotion import standard_promotion
from .._results.continuation import refuse_solution
from .._results.estimate import Estimate
from .._results.outcomes import RESULTS
from .._schemes.base import AbstractScheme
from .._state import UserFunction
from .checks import Checks, steps_for_walls
from .goal import Goal
from .knots import MAX_KNOTS, Times, find_knots, rounding_of
from .methods import FIRST_SAMPLES, Methods, compiled_for
from .program import Ends, outline_of
from .report import report
from .sampler import Memory, NoMemory
from .schedule import Schedule
from .search import Search

# No grid has fewer steps, and that of the pilot has at least so many.
_FEWEST_STEPS, _PILOT_STEPS = 2, 16
# The program has room for so many knots. More compile it again.
_KNOT_CAPACITY = 256
_TOO_MANY_KNOTS = (
    f"A function of `sde` turns or switches more than {MAX_KNOTS} times, too often to be "
    "found. List the switches in `breakpoints`, or treat shorter times."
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
    progress: bool = False,
) -> Estimate:
    """The mean of `measure` to a given accuracy, with its total error.

    It chooses the method, the grids and the samples that should get there soonest,
    compilation included. This is a Python loop, so it cannot be compiled or differentiated;
    for that there is `solve(..., total_error=True)`. If it misses the tolerance, it warns
    and says why in `result`. The arguments not listed are those of `solve`.

    Args:
        tol: The absolute error allowed in each entry of the measure, at 95% confidence.
        rtol: The relative error allowed. With both, the bound is `tol + rtol * abs(value)`.
        method: The only one to use. By default it starts with `Independent()`, and goes on
            to `Sobol()` and to `Combined()` if those will repay their compilation.
        ts: Times in `[t0, t1]`, in any order. With them, the value and the errors gain a
            leading axis, and each meets the tolerance. By default, `t1` alone.
        min_steps: No run takes a step longer than `(t1 - t0) / min_steps`.
        max_seconds: When to stop and return the best value so far. Compilation and
            the first small round with finite values are always finished.
    """
    refuse_solution(initial, "estimate")
    problem = make_problem(
        sde,
        resampled(initial),
        t0=t0,
        t1=t1,
        num_samples=FIRST_SAMPLES,
        args=args,
        observables=observables,
        method=method,
        scheme=scheme,
        measure=measure,
        ts=ts,
    )
    check_first_round(problem)
    warn_of_ignored_options(problem)
    limits = (tol, rtol, max_seconds, min_steps)
    found = estimate_problem(
        problem,
        key,
        *limits,
        progress=progress,
        method=method,
        keep_times=ts is not None,
    )
    if found.result != RESULTS.successful:
        _checks.warn(found.settings.get("reason", RESULTS[found.result]))
    return found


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
    memory: Memory | None = None,
    keep_times: bool = False,
) -> Estimate:
    if tol is None and rtol is None:
        raise ValueError("Give `tol`, `rtol` or both: the accuracy to reach.")
    tol = 0.0 if tol is None else _checks.positive("tol", tol)
    rtol = 0.0 if rtol is None else _checks.positive("rtol", rtol)
    max_seconds, key = _checks.positive("max_seconds", max_seconds), _checks.key(key)
    if _checks.is_traced((problem, key)):
        raise TypeError(
            "`estimate` cannot run under `jit`, `grad` or `vmap`. Use `solve`, with "
            "`total_error=True` for an error that holds."
        )
    given: dict[str, Any] = {"tol": tol, "rtol": rtol, "max_seconds": max_seconds}
    if min_steps is not None:
        given["min_steps"] = _checks.count("min_steps", min_steps)
    if keep_times:
        given["ts"] = tuple(np.asarray(problem.ts).tolist())
    goal = Goal(tol, rtol, time.monotonic() + max_seconds)

    min_steps = max(_FEWEST_STEPS, given.get("min_steps", 1), steps_for_walls(problem))
    # Errors without a bound are infinite, and those of a run that blew up are NaN.
    with np.errstate(all="ignore"):
        methods, schedule, checks = _prepared(problem, method, key, memory, min_steps)
        search = Search(methods, goal, checks, min_steps)
        search.run(schedule, progress)
        return report(search, key, given)


def _prepared(
    problem: Problem,
    method: AbstractMethod | None,
    key: PRNGKeyArray,
    memory: Memory | None,
    min_steps: int,
) -> tuple[Methods, Schedule, Checks]:
    """From a pilot run: grids that follow the coefficients, and any reason to doubt
    them."""
    if problem.observables is not None:
        outline_of(problem)  # They are checked even if they will not be needed.
    plain = compiled_for(problem, Independent(), method)
    outline = outline_of(dataclasses.replace(problem, method=plain))
    t0, t1 = float(problem.t0), float(problem.t1)
    breakpoints = np.asarray([] if (given := problem.breakpoints) is None else given)
    edges = np.unique(np.clip(np.append(breakpoints, [t0, t1]), t0, t1))
    rounding = rounding_of(problem, outline.dtype)
    entropy = tuple(np.asarray(jax.random.key_data(key)).ravel().tolist())
    is_timed = outline.uses_time

    def along(knots: Times) -> tuple[Methods, Schedule, Ends]:
        points = np.append(knots, np.asarray(problem.ts, float)) - t0
        own = _with_knots(problem, knots[1:-1]) if is_timed or len(knots) > 2 else problem
        methods = Methods(own, outline, method, entropy, memory or NoMemory())
        schedule = Schedule.of(points, t1 - t0, rounding)
        level = schedule.level_for(max(min_steps, _PILOT_STEPS))
        run, ends = methods.first(schedule).pilot(level)
        return methods, schedule._replace(jitters=bool(run.roughness.has_jump.any())), ends

    methods, schedule, ends = along(edges)
    checks = Checks.of(problem, ends)
    if checks.doubt or not is_timed:
        return methods, schedule, checks
    if (knots := find_knots(problem, checks.states, edges)) is None:
        return methods, schedule, dataclasses.replace(checks, doubt=_TOO_MANY_KNOTS)
    methods, schedule, _ = along(np.union1d(edges, knots))
    return methods, schedule, checks


def _with_knots(problem: Problem, knots: Times) -> Problem:
    """They become its breakpoints, so that no step evaluates a coefficient across one."""
    room = max(_KNOT_CAPACITY, 1 << len(knots).bit_length()) - len(knots)
    padded = np.pad(knots, (0, room), constant_values=np.inf).astype(problem.t0.dtype)
    return eqx.tree_at(
        lambda problem: problem.sde.breakpoints,
        problem,
        jax.device_put(padded),
        is_leaf=lambda node: node is None,
    )
