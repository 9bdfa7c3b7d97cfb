"""The searches for a steady state, with a burn-in that outlasts the transient."""

import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np

from jpos._error.search.checks import steps_for_walls
from jpos._error.search.goal import Goal, OutOfTime
from jpos._error.search.ladder import Ladder
from jpos._error.search.pilot import piloted
from jpos._error.search.search import Search
from jpos._run.outcomes import RESULTS
from jpos._run.setup.problem import Problem

from .controls import Controls
from .fitting import fitted_controls
from .mixing import NoSteadyState, Stages
from .probing import Prober
from .windows import lasting

# The burn-in, in stages that mix. A stage lowers correlations to about a seventh or less.
_BURN_IN = 2.5


def check_autonomous(problem: Problem, has_ts: bool, min_steps: int | None) -> None:
    """Raise an error for any argument that cannot go with `t1=inf`."""
    for name, is_given in (("ts", has_ts), ("min_steps", min_steps is not None)):
        if is_given:
            raise ValueError(f"`{name}` cannot go with `t1=inf`. Leave it out.")
    if problem.method.splits_paths or problem.sde.mean_field is not None:
        name = "Splitting" if problem.method.splits_paths else "mean_field"
        raise ValueError(
            f"`{name}` cannot go with `t1=inf`, whose tests of mixing need independent "
            "paths. Give a finite `t1` beyond the transient."
        )
    if problem.reads_time or problem.breakpoints is not None:
        raise ValueError(
            "With `t1=inf`, no function may depend on the time, and there can be no "
            "`breakpoints` or `updates`, since the law would never settle. Give a finite "
            "`t1`."
        )


def steady_searches(ladder: Ladder, goal: Goal) -> Iterator[Search]:
    """Run searches with ever longer burn-ins, and yield each before it runs.

    Raises:
        NoSteadyState: If the equation does not mix, or has not when the time runs out.
    """
    problem, context = ladder.problem, ladder.context
    if ladder.given is None:
        entries = np.hstack(
            [
                np.zeros(a.size, a.dtype)
                for a in jax.tree.leaves(ladder.outline.packing.example)
            ]
        )
        context = context._replace(controls=Controls.none(problem, entries))
    # Constraints would tie the paths together, and hide what each remembers.
    plain = None if ladder.given is None or ladder.given.has_constraints else ladder.given
    prober = Prober(problem, context.controls)
    stages = Stages(ladder._replace(given=plain, context=context), prober)
    try:
        mixed = stages.mixed()
    except OutOfTime:
        raise NoSteadyState(
            f"it had not mixed by t = {stages.elapsed:.3g}, when `max_seconds` ran out",
            RESULTS.max_seconds_reached,
        ) from None
    context = context._replace(controls=context.controls and fitted_controls(prober, mixed))
    for attempt in itertools.count(1):
        longer = lasting(problem, duration := _BURN_IN * mixed.duration * 2**attempt)
        min_steps = max(
            math.ceil(duration / mixed.dt / 2), steps_for_walls(longer, math.inf)
        )
        ladder = ladder._replace(problem=longer, context=context._replace(attempt=attempt))
        ladder, schedule, findings = piloted(ladder, min_steps)
        yield (search := Search(ladder, goal, findings, min_steps))
        search.run(schedule)
        if not search.is_transient:
            return
