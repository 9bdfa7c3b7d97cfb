"""The total error of a solve whose sizes were given, from an independent reference.

The reference is one round of `estimate` at those sizes, so it has a bound of its own. The
distance to it, plus that bound, holds whatever method, scheme and targets the solve took.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._plan.equation import dynamics_of
from .._problem.problem import Problem
from .._results.solution import Solution
from .._schemes.weak_order2 import WeakOrder2
from .errors import SIZE_RATIO, Errors, student
from .estimate import like_measure, prepare, resampled
from .replicas import Memory
from .search import Goal, Search
from .sizes import FIRST_SAMPLES, PILOT_REPLICAS, Sizes

# A round without a bound is made again with shorter steps or, up to a size, more samples.
_MAX_ROUNDS, _MAX_SAMPLES_FOR_TAIL = 4, 2**14


class Reference(NamedTuple):
    """The mean at each save time, and a 95% bound on its error that may be infinite."""

    value: PyTree
    error: PyTree

    def total_error(self, solution: Solution) -> PyTree:
        """A 95% bound on the error of `solution.mean`."""
        count = solution.settings["num_replicas"]
        interval = student(count) * count**0.5

        def bound(mean: PyTree, stderr: PyTree, value: PyTree, error: PyTree) -> PyTree:
            # Luck may bring the mean close to the reference, but it is no more certain.
            total = np.fmax(np.abs(mean - value), interval * stderr) + error
            return np.where(np.isnan(total), np.inf, total)

        return jax.tree.map(bound, *jax.device_get((solution.mean, solution.stderr)), *self)


# Errors without a bound are infinite, and those of a run that blew up are NaN.
@np.errstate(all="ignore")
def reference_for(
    problem: Problem, solution: Solution, key: PRNGKeyArray, memory: Memory
) -> Reference:
    """One for `solution`, which solves `problem`."""
    settings = solution.settings
    problem = dataclasses.replace(
        problem,
        initial=resampled(problem.initial),
        scheme=problem.scheme if problem.scheme.order > 1 else WeakOrder2(),
        num_samples=max(problem.num_samples, FIRST_SAMPLES),
    )
    coarsest = math.ceil(settings["num_steps"] / 4)
    runner, doubt = prepare(problem, key, memory, coarsest, strict=False)
    search = Search(runner, Goal(0, 0, math.inf), dynamics_of(problem).layout, doubt)
    fineness = runner.schedule.fineness_for(coarsest)
    sizes = Sizes(
        fineness, problem.num_samples, max(settings["num_replicas"], PILOT_REPLICAS)
    )
    while search.attempt(sizes) and not doubt and len(search.rounds) < _MAX_ROUNDS:
        errors, more = search.rounds[-1].errors, SIZE_RATIO * sizes.num_samples
        is_loose = len(search.rounds) == 1 and _is_loose(problem, solution, errors)
        if is_loose or not np.all(np.isfinite(errors.step.size)):
            sizes = sizes.finer(2)
        elif np.any(np.isinf(errors.tail)) and more <= _MAX_SAMPLES_FOR_TAIL:
            sizes = sizes._replace(num_samples=more)
        else:
            break
    errors = search.rounds[-1].errors
    total = np.full_like(errors.total, np.inf) if doubt else errors.total
    return Reference(*like_measure(problem, [errors.value, total], keep_times=True))


def _is_loose(problem: Problem, solution: Solution, errors: Errors) -> bool:
    """Whether the reference's own step error is most of the total, for many entries."""
    parts = [errors.value, errors.total, errors.step.size]
    value, error, step = like_measure(problem, parts, keep_times=True)
    total = Reference(value, error).total_error(solution)
    leads = jax.tree.leaves(jax.tree.map(lambda a, b: np.ravel(a > b / 2), step, total))
    return bool(np.mean(np.concatenate(leads)) > 1 / 4)
