"""`estimate`: the mean of a measure to a given tolerance.

This module checks the arguments, and starts the multilevel search of `jpos._error.search`.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jpos._api.results.continuation import refuse_solution
from jpos._api.results.estimate import Estimate
from jpos._base import checks
from jpos._base.host import is_tracing
from jpos._base.promotion import standard_promotion
from jpos._base.state import UserFunction
from jpos._error.search.checks import steps_for_walls
from jpos._error.search.context import Context
from jpos._error.search.goal import Deadline, Goal, OutOfTime
from jpos._error.search.ladder import FIRST_SAMPLES, Ladder, compiled_for
from jpos._error.search.pilot import piloted
from jpos._error.search.reasons import without_value
from jpos._error.search.search import Search
from jpos._error.steady.driver import check_autonomous, steady_searches
from jpos._error.steady.mixing import NoSteadyState
from jpos._problem.initial import AbstractDistribution
from jpos._problem.observables import Observables
from jpos._problem.sde import SDE
from jpos._run.loop.mesh import check_mesh
from jpos._run.loop.monitor import BAR, Store
from jpos._run.outcomes import RESULTS, failure, name_of
from jpos._run.plan.checks import check_first_round, warn_of_ignored_options
from jpos._run.plan.outline import Outline, outline_of
from jpos._run.setup.arguments import make_problem
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import AbstractMethod, Independent
from jpos._step.schemes.base import AbstractScheme

from .report import report, report_nothing

# The fewest steps of any grid.
_FEWEST_STEPS = 2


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
    mesh: Mesh | None = None,
) -> Estimate:
    """The mean of `measure` to a given accuracy, with its total error.

    `estimate` chooses the method, the grids and the samples that should get there soonest,
    compilation included. It is a Python loop, so it cannot be compiled or differentiated;
    for that there is `solve`. If it misses the tolerance but its error holds, it warns and
    says why in `result`. The arguments not listed are those of `solve`.

    Args:
        t1: The final time. With `jnp.inf`, the value is the mean in the steady state that
            `initial` leads to, and its error includes what is left of the transient.
        tol: The absolute error allowed in each entry of the measure, at 95% confidence.
        rtol: The relative error allowed. With both, the bound is `tol + rtol * abs(value)`.
        method: The only one to use. By default it goes from `Independent()` to `Sobol()`
            and to `Combined()`, if those will repay their compilation. A small equation
            with an absorbing wall or a support begins with `Combined()`. It turns to
            `Splitting()` if a wall, or a threshold in `measure` or in an update, is
            reached too seldom.
        ts: Times in `[t0, t1]`, in any order. With them, the value and the errors gain a
            leading axis, and each meets the tolerance. By default, `t1` alone.
        min_steps: No run takes a step longer than `(t1 - t0) / min_steps`.
        max_seconds: When to stop and return the latest value. A compilation that has
            begun is finished, and the first round may run two seconds longer.
        throw: Whether to raise an exception if some entry has no error that holds. The
            exception holds the estimate as its `result`.
        mesh: A mesh with one axis, whose devices each run ensembles of their own. The
            result is that of a single device, to within rounding.
    """
    refuse_solution(initial, "estimate")
    is_steady = is_infinite(t1)
    problem = make_problem(
        sde,
        initial,
        t0=0.0 if is_steady else t0,
        t1=1.0 if is_steady else t1,
        args=args,
        observables=observables,
        method=method,
        scheme=scheme,
        measure=measure,
        ts=None if is_steady else ts,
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
        is_steady=is_steady,
        mesh=mesh,
    )
    name, reason = name_of(estimated.result), estimated.settings.get("reason", "")
    if all(np.all(np.isfinite(error)) for error in jax.tree.leaves(estimated.error)):
        if name != "successful":
            checks.warn(reason or RESULTS[estimated.result])
    elif throw:
        raise failure(name, reason, estimated)
    return estimated


def is_infinite(t1: Any) -> bool:
    """Return whether the final time asks for a steady state."""
    return not checks.is_traced(t1) and np.ndim(t1) == 0 and bool(t1 == math.inf)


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
    is_steady: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """Run `estimate` on a `Problem`, without warning or raising if the tolerance is missed.

    `method` and `observables` are as the user gave them, before any defaults. `store` keeps
    the samples, so that an interrupted run can resume. With `keep_times`, the result has a
    leading axis for the save times. If it `is_steady`, the problem's `t1` is ignored.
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
    if is_steady:
        check_autonomous(problem, keep_times, min_steps)
    mesh, method = check_mesh(mesh), method and problem.method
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
        deadline = Deadline(
            max_seconds, report_progress, bool(mesh and mesh.is_multi_process)
        )
        context = Context(entropy, deadline, store, mesh, is_steady)
        ladder = Ladder(problem, _plain_outline(problem, method), method, context)
        goal, searches, outcome = Goal(tol, rtol), [], None
        try:
            with contextlib.suppress(OutOfTime):
                for search in (
                    steady_searches(ladder, goal)
                    if is_steady
                    else _searches(ladder, goal, options.get("min_steps", 1))
                ):
                    searches.append(search)
        except NoSteadyState as error:
            outcome = error.result, str(error)
        for search in reversed(searches):
            if search.levels is not None:
                return report(search, search.levels, key, options)
        outcome = outcome or without_value(searches[-1] if searches else None, problem)
        if is_steady:
            problem = dataclasses.replace(problem, t1=np.asarray(np.inf))
        return report_nothing(problem, ladder.outline, outcome, key, options)


def _searches(ladder: Ladder, goal: Goal, min_steps: int) -> Iterator[Search]:
    """Yield the one search for a finite `t1`, and then run it."""
    min_steps = max(_FEWEST_STEPS, min_steps, steps_for_walls(ladder.problem))
    ladder, schedule, findings = piloted(ladder.for_goal(goal), min_steps)
    yield (search := Search(ladder, goal, findings, min_steps))
    search.run(schedule)


def _plain_outline(problem: Problem, method: AbstractMethod | None) -> Outline:
    """Return the outline of the program that runs without constraints."""
    if problem.observables is not None:
        # The observables are checked even if the search will not need them.
        outline_of(problem, shares_noise=True)
    return outline_of(compiled_for(problem, Independent(), method), shares_noise=True)
