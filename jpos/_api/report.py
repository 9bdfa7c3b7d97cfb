"""The `Estimate` that a finished search returns: its value, errors, sizes and plan."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jpos._api.results.estimate import Estimate
from jpos._api.results.settings import Settings
from jpos._api.results.text import as_leaf
from jpos._error.account import unless_trusted
from jpos._error.faces import NEEDS_SUPPORT
from jpos._error.runs import like_measure
from jpos._error.search.design import SamplingJob
from jpos._error.search.levels import Levels
from jpos._error.search.reasons import needs_support, outcome
from jpos._error.search.sampler import Sampler
from jpos._error.search.schedule import divisions
from jpos._error.search.search import Search
from jpos._run.outcomes import RESULTS
from jpos._run.plan.description import as_lines
from jpos._run.plan.outline import Outline
from jpos._run.setup.problem import Problem


def report(search: Search, levels: Levels, key: Any, options: dict[str, Any]) -> Estimate:
    """Return the `Estimate` from the `levels` of the last round of the search.

    `options` are the user's arguments, which are recorded in the settings.
    """
    problem = search.ladder.problem
    if reason := search.checks.doubt or search.checks.precision(_mean_step(levels)):
        errors = levels.errors._replace(step=unless_trusted(levels.errors.step, False))
        result = RESULTS.unreliable
    else:
        errors, (result, reason) = levels.errors, outcome(search, levels)

    sampler = levels.sampler
    # A run records from early to late.
    order = np.argsort(np.argsort(np.asarray(problem.ts))) if "ts" in options else 0
    parts = errors.value, errors.total, *errors.parts
    value, error, sampling, step, bias = (
        like_measure(part[order], sampler.outline.packing.example) for part in parts
    )
    count = divisions(levels.top)
    if result == RESULTS.successful:
        # `solve` does not extrapolate, so it may need more steps.
        excess = np.max(2 * levels.correction / search.goal.reachable(errors))
        count = math.ceil(count * max(excess, 1) ** (1 / problem.order))
    step_ts = _absolute(sampler.schedule.divided(count), problem)
    num_replicas, num_samples = _sizes(levels)
    problem = dataclasses.replace(problem, method=sampler.method, step_ts=step_ts)
    if sampler.context.is_steady:
        problem = dataclasses.replace(problem, t1=np.asarray(np.inf))
    return Estimate(
        *(value, error, sampling, step, bias),
        num_steps=len(step_ts) - 1,
        num_samples=num_samples,
        num_replicas=num_replicas,
        result=result,
        _settings=_settings(problem, key, options, reason),
        _plan=as_leaf(_described(search, levels)),
    )


def report_nothing(
    problem: Problem,
    outline: Outline,
    failure: tuple[Any, str | None],
    key: Any,
    options: dict[str, Any],
) -> Estimate:
    """Return an `Estimate` of NaN, for a search with no finished and finite round.

    `failure` holds the result and its reason.
    """
    (result, reason), example = failure, outline.packing.example
    size = sum(leaf.size for leaf in jax.tree.leaves(example))
    shape = (len(problem.ts), size) if "ts" in options else (size,)
    return Estimate(
        *(like_measure(np.full(shape, np.nan), example) for _ in range(5)),
        num_steps=0,
        num_samples=0,
        num_replicas=0,
        result=result,
        _settings=_settings(problem, key, options, reason),
        _plan=as_leaf(as_lines(outline.description.parts)),
    )


def _settings(problem: Problem, key: Any, options: dict[str, Any], reason: Any) -> Settings:
    return Settings.of(problem, key, **options, **({"reason": reason} if reason else {}))


def _mean_step(levels: Levels) -> float:
    """Return the mean length of the steps of the finest grid."""
    schedule = levels.schedule
    return schedule.edges[-1] / schedule.num_steps(levels.top)


def _absolute(grid: np.ndarray, problem: Any) -> np.ndarray:
    """Return `t0 + grid`, strictly increasing up to `t1` in the precision of the times."""
    t0, t1 = np.asarray(problem.t0), np.asarray(problem.t1)
    return np.unique(np.append(np.minimum((t0 + grid[:-1]).astype(t0.dtype), t1), t1))


def _sizes(levels: Levels) -> tuple[int, int]:
    """Return the number of replicas of the base level's mean, and the samples of each."""
    tally, size = levels.tallies[levels.design.mean], levels.sampler.size
    replicas = len(tally.value) if levels.sampler.method.is_plain else tally.count
    return int(replicas), int(tally.count * size // replicas)


def _described(search: Search, levels: Levels) -> str:
    """Return the text of `Estimate.plan`, with the methods and the paths of each term."""
    sampler, schedule = levels.sampler, levels.schedule
    lines = dict(sampler.outline.description.parts)

    def name(sampler: Sampler) -> str:
        size = f" with ensembles of {sampler.size:,}" * (not sampler.method.is_plain)
        return type(sampler.method).__name__ + size

    def paths(job: SamplingJob) -> str:
        steps = " against ".join(f"{schedule.num_steps(n):,}" for n in job.term.levels)
        note = f" ({type(job.sampler.method).__name__})" * (job.sampler is not sampler)
        return f"{levels.tallies[job].count * job.sampler.size:,} on {steps}{note}"

    others = [name(other) for other in search.samplers if other is not sampler]
    method = name(sampler) + f"; also tried: {', '.join(others)}" * bool(others)
    terms = levels.design.weights
    lines["Steps"] = (
        lines["Steps"]
        + f", in {len(schedule.fixed) - 1} pieces" * (len(schedule.fixed) > 2)
        + ", graded where the coefficients change fast" * schedule.is_graded
    )
    if sampler.method.has_independent_paths:
        lines["Noise"] = "pseudo-random"
    lines["Paths on steps"] = "; ".join(map(paths, terms))
    if sampler.context.is_steady:
        end, controls = schedule.edges[-1], sampler.context.controls
        has_controls = controls is not None and np.any(controls.coefficients)
        lines["Steady state"] = f"averaged from t = {end / 2:.3g} to {end:.3g}" + (
            ", with control variates from the generator" if has_controls else ""
        )
    if needs_support(levels):
        lines["Advice"] = NEEDS_SUPPORT
    return as_lines({"Method": method, **lines})
