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
_RARE = 1 / 500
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
    is_early = np.any(((for_tail > _MANY_PATHS) & (tally.rare > tally.count / 2))[:-1])
    _, end = job.sampler.pilot(levels.top)
    # Copies that have replaced stopped paths would make a rare wall look common.
    states = end.states if end.ledger is None else end.ledger.with_present(end.states)
    return is_rare(job.sampler.problem, states, goal, np.max(for_tail), bool(is_early))


def is_rare(
    problem: Problem,
    states: Float[Any, "dim samples"],
    goal: Goal,
    for_tail: float = 0,
    is_early: bool = False,
) -> bool:
    """Return whether the final `states` of plain paths call for splitting.

    They do if some goal is rare, and costs many plain paths, and more than the bulk does.
    An entry may owe that cost to the variance of the paths beyond rare goals, or be zero on
    all paths and have only a relative tolerance. Or `for_tail` paths may be needed to rule
    out what none has met so far. With `is_early`, any goal counts as rare.
    """
    entries, are_beyond = map(np.asarray, _at_goals(problem.without_sampling(), states))
    are_rare = are_beyond.mean(axis=1) <= _RARE
    if not (np.any(are_rare | is_early) and np.all(np.isfinite(entries))):
        return False
    tolerance = goal.tol + goal.rtol * np.abs(entries.mean(axis=1))
    if np.any(tolerance == 0):
        return True
    deviations = np.abs(entries - entries.mean(axis=1, keepdims=True))
    # A 95% bound needs four times the variance, in units of the squared tolerance.
    needs, is_beyond = (
        4 * (deviations / tolerance[:, None]) ** 2,
        are_beyond[are_rare].any(0),
    )
    for_rare, for_bulk = ((needs * part).mean(1).max() for part in (is_beyond, ~is_beyond))
    return bool(max(for_rare, for_tail) > max(for_bulk, _MANY_PATHS))


@program
def _at_goals(
    problem: Problem, states: States
) -> tuple[Inexact[Array, "entries samples"], Bool[Array, "goals samples"]]:
    """Return the measure at `t1`, and which of the `states` are beyond each goal."""
    plan, t1 = Plan.of(problem), problem.t1.astype(states.dtype)
    place = t1, states, Ensemble(states.shape[1]), plan.equation.updates_switch
    goals = Goals.of(plan.events.domain, plan.measure.function, *place)
    return entries_of(plan, t1, states), goals.are_beyond
