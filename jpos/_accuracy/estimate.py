"""`estimate`: its arguments, its preparation and its result."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .. import _checks
from .._audit.audit import audit_equation
from .._audit.doubts import reasons
from .._ensemble.packing import sliced
from .._observables.argument import Observables
from .._plan.equation import dynamics_of
from .._plan.events import uses_time
from .._plan.ignored import warn_of_ignored_options
from .._plan.memory import check_first_round
from .._problem.arguments import make_problem
from .._problem.initial import AbstractDistribution, Samples
from .._problem.methods import Extrapolable
from .._problem.problem import Problem, packing_of
from .._problem.sde import SDE
from .._promotion import standard_promotion
from .._results.continuation import refuse_solution
from .._results.estimate import Estimate
from .._results.outcomes import RESULTS
from .._results.settings import Settings
from .._schemes.base import AbstractScheme
from .._state import UserFunction
from .knots import MAX_KNOTS, find_knots
from .rare_jumps import RareJumps
from .replicas import Memory, Runner
from .schedule import Schedule, divisions
from .search import Goal, Search
from .sizes import FIRST_COARSE_STEPS, FIRST_SAMPLES, MAX_COARSE_STEPS, Sizes
from .stiffness import fastest_rate

_NUM_PROBED_STATES = 16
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
    scheme: AbstractScheme | None = None,
    ts: Any = None,
    min_steps: int | None = None,
    max_seconds: float = 600.0,
    progress: bool = False,
) -> Estimate:
    """The mean of `measure` to a given accuracy, with its total error.

    Steps, samples and replicas are chosen from pilot runs. This is a Python loop, so it
    cannot be compiled or differentiated. If it misses the tolerance, it warns and says
    why in `result`. The arguments not listed are those of `solve`.

    Args:
        tol: The absolute error allowed in each entry of the measure, at 95% confidence.
        rtol: The relative error allowed. With both, the bound is `tol + rtol * abs(value)`.
        ts: Times in `[t0, t1]`, in any order. With them, the value and the errors gain a
            leading axis, and each meets the tolerance. By default, `t1` alone.
        min_steps: No run takes a step longer than `(t1 - t0) / min_steps`. Use it for a
            narrow feature in the state, which longer steps could all jump over.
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
        memory=_memory(),
        keep_times=ts is not None,
    )
    if found.result != RESULTS.successful:
        _checks.warn(found.settings.get("reason", RESULTS[found.result]))
    return found


class _Resampled(AbstractDistribution):
    """Draws from given samples with replacement, so that any ensemble size will do."""

    samples: Samples

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.samples.sample(key)


def resampled(initial: Any) -> Any:
    """`initial` in a form that any number of samples can be drawn from."""
    return _Resampled(initial) if isinstance(initial, Samples) else initial


def _memory() -> Memory:
    known: dict[str, np.ndarray] = {}

    def remember(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if name not in known:
            known[name] = compute()
        return known[name]

    return remember


def estimate_problem(
    problem: Problem,
    key: Any,
    tol: Any,
    rtol: Any,
    max_seconds: Any,
    min_steps: Any,
    *,
    progress: bool,
    memory: Memory,
    keep_times: bool = False,
) -> Estimate:
    if tol is None and rtol is None:
        raise ValueError("Give `tol`, `rtol` or both: the accuracy to reach.")
    tol = 0.0 if tol is None else _checks.positive("tol", tol)
    rtol = 0.0 if rtol is None else _checks.positive("rtol", rtol)
    max_seconds, key = _checks.positive("max_seconds", max_seconds), _checks.key(key)
    if _checks.is_traced((problem, key)):
        raise TypeError("`estimate` cannot run under `jit`, `grad` or `vmap`. Use `solve`.")
    given: dict[str, Any] = {"tol": tol, "rtol": rtol, "max_seconds": max_seconds}
    if min_steps is not None:
        given["min_steps"] = _checks.count("min_steps", min_steps)
    if keep_times:
        given["ts"] = tuple(np.asarray(problem.ts).tolist())
    goal = Goal(tol, rtol, time.monotonic() + max_seconds)

    layout = dynamics_of(problem).layout
    coarsest = max(FIRST_COARSE_STEPS, given.get("min_steps", 1))
    runner, doubt = prepare(problem, key, memory, coarsest, strict=True)
    search = Search(runner, goal, layout, doubt)
    (sizes, errors, _), result, reason = search.run(
        _first_sizes(runner, coarsest), progress
    )

    parts = (
        errors.total,
        errors.sampling,
        errors.step.size,
        errors.bias.size + errors.tail,
    )
    value, error, sampling, step, bias = like_measure(
        problem, [errors.value, *parts], keep_times
    )
    return Estimate(
        *(value, error, sampling, step, bias),
        num_steps=runner.schedule.num_units * divisions(sizes.fineness)[0],
        num_samples=sizes.num_samples,
        num_replicas=sizes.num_replicas,
        result=result,
        _settings=Settings.of(
            problem, key, **given, **({"reason": reason} if reason else {})
        ),
    )


def _first_sizes(runner: Runner, coarsest: int) -> Sizes:
    return Sizes(runner.schedule.fineness_for(coarsest), FIRST_SAMPLES)


def prepare(
    problem: Problem, key: PRNGKeyArray, memory: Memory, coarsest: int, strict: bool
) -> tuple[Runner, str | None]:
    """A runner whose grids follow the coefficients, and any reason to doubt them all."""
    # Step errors can be extrapolated only if every grid has the same kind of target.
    given_steps = [] if problem.step_ts is None else np.asarray(problem.step_ts, float)
    problem = dataclasses.replace(problem, method=Extrapolable(), num_steps=1, step_ts=None)
    dynamics, (t0, t1) = dynamics_of(problem), map(float, (problem.t0, problem.t1))
    breakpoints = np.asarray([] if (given := problem.sde.breakpoints) is None else given)
    edges = np.unique(np.clip(np.append(breakpoints, [t0, t1]), t0, t1))
    rounding = float(problem.timeline.rounding(dynamics.layout.dtype))

    def along(knots: np.ndarray) -> Schedule:
        # The finest grid of the least fineness is then graded like the given steps.
        knots = np.append(knots, given_steps[1:-1][:: divisions(2)[0]])
        return Schedule.of(
            np.union1d(edges, knots), np.asarray(problem.ts, float), rounding
        )

    runner = Runner(problem, along(edges), key, memory, strict)
    is_implicit, is_timed = problem.scheme.is_implicit, uses_time(problem)
    is_plain = problem.sde.calculus == "ito" and problem.sde.linear is None
    is_plain &= dynamics.layout.dtype == np.float64
    if is_plain and not (is_timed or is_implicit or problem.has_events):
        return runner, None
    states, pushed = runner.pilot(_first_sizes(runner, coarsest), _NUM_PROBED_STATES)
    runner = dataclasses.replace(runner, probed=states)
    if is_implicit:
        runner = dataclasses.replace(runner, damped_rate=fastest_rate(problem, states))
    if problem.sde.jumps:
        runner = dataclasses.replace(runner, rare_jumps=RareJumps.of(problem, states))
    shortest = np.asarray((t1 - t0) / MAX_COARSE_STEPS)
    if doubts := audit_equation(problem, states, pushed, shortest):
        return runner, reasons(doubts)
    knots = find_knots(problem, states, edges) if is_timed else edges
    if knots is None:
        return runner, _TOO_MANY_KNOTS
    return dataclasses.replace(runner, schedule=along(knots)), None


def like_measure(
    problem: Problem, parts: list[np.ndarray], keep_times: bool
) -> list[PyTree]:
    """From arrays of all entries at all times to the measure's pytree."""
    output = packing_of(problem, dynamics_of(problem).layout).example
    shape = (len(problem.ts), -1) if keep_times else -1
    return [_unravel(part.reshape(shape), output) for part in parts]


def _unravel(flat: np.ndarray, like: PyTree) -> PyTree:
    """From entries on the last axis to the measure's pytree."""
    leaves, structure = jax.tree.flatten(like)
    parts = sliced(flat, [leaf.size for leaf in leaves])
    return structure.unflatten(
        (part if leaf.dtype.kind == "c" else np.real(part)).reshape(
            flat.shape[:-1] + leaf.shape
        )[()]
        for part, leaf in zip(parts, leaves, strict=True)
    )
