"""The test of whether a wall or a threshold is reached too seldom for the tolerance."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jpos._base.ensemble import Ensemble
from jpos._base.programs import program
from jpos._base.state import States
from jpos._error.account import missed
from jpos._error.runs import entries_of
from jpos._run.plan.plan import Plan
from jpos._run.setup.problem import Problem
from jpos._sampling.splitting.goals import Goals

from .forecast import RESERVE
from .goal import Goal
from .levels import Levels

# A goal is rare if at most this share of the paths lies beyond it.
_RARE = 1 / 300
# Splitting repays its compilation if it replaces this many plain paths.
_MANY_PATHS = 1e6


def needs_splitting(levels: Levels, goal: Goal) -> bool:
    """Return whether a round on grids that can be trusted calls for splitting."""
    job = levels.design.mean
    tally, unseen = levels.tallies[job], levels.reading(job).unseen
    # What is unseen falls with the number of paths. A heavy tail may be a large loss that
    # one path has met, and the other ensembles have not.
    of_one_path = unseen * tally.count * job.sampler.size
    of_one_path = np.where(np.isinf(unseen), missed(tally.unflipped, 1), of_one_path)
    for_tail = of_one_path / (RESERVE * goal.reachable(levels.errors))
    # The final states cannot show an event that is rare only at an earlier save time.
    if np.any(((for_tail > _MANY_PATHS) & (tally.rare > tally.count / 2))[:-1]):
        return True
    _, end = job.sampler.pilot(levels.top)
    return is_rare(job.sampler.problem, end.states, goal, np.max(for_tail))


def is_rare(
    problem: Problem, states: Float[Any, "dim samples"], goal: Goal, for_tail: float = 0
) -> bool:
    """Return whether the final `states` of plain paths call for splitting.

    They do if some goal is rare, and plain paths would have to be many. That is so if an
    entry owes most of its variance to the paths beyond rare goals, if an entry is zero on
    all paths and has only a relative tolerance, or if `for_tail` paths are needed to rule
    out what none has met so far.
    """
    entries, are_beyond = map(np.asarray, _at_goals(problem.without_sampling(), states))
    are_beyond = are_beyond[are_beyond.mean(axis=1) <= _RARE]
    if not (len(are_beyond) and np.all(np.isfinite(entries))):
        return False
    tolerance = goal.tol + goal.rtol * np.abs(entries.mean(axis=1))
    squares = (
        np.abs(entries - entries.mean(axis=1, keepdims=True)) / tolerance[:, None]
    ) ** 2
    of_rare, of_all = (squares * are_beyond.any(axis=0)).mean(axis=1), squares.mean(axis=1)
    is_costly = (2 * of_rare > of_all) & (4 * of_rare > _MANY_PATHS)
    return bool(np.any(is_costly | (tolerance == 0)) or for_tail > _MANY_PATHS)


@program
def _at_goals(
    problem: Problem, states: States
) -> tuple[Inexact[Array, "entries samples"], Bool[Array, "goals samples"]]:
    """Return the measure at `t1`, and which of the `states` are beyond each goal."""
    plan, t1 = Plan.of(problem), problem.t1.astype(states.dtype)
    place = t1, states, Ensemble(states.shape[1])
    goals = Goals.of(plan.events.domain, plan.measure.function, *place)
    return entries_of(plan, t1, states), goals.are_beyond
