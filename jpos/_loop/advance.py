"""One step of an ensemble from start to end, and one update."""

import functools
from typing import Any, NamedTuple

from jax import lax
from jaxtyping import Array, Int

from .._ensemble.sums import Ensemble, each
from .._events.history import History
from .._plan.plan import Plan
from .._projection.diagnostics import Diagnostics
from .._state import States, Time
from .._step import Seeds, Step
from .._timeline import StepTimes


class Paths(NamedTuple):
    """The `states`, the `history` of their events, and the `memory` of their noise."""

    states: States
    history: History | None
    memory: Any


def advance(
    plan: Plan, ensemble: Ensemble, seeds: Seeds, times: StepTimes, paths: Paths
) -> tuple[Paths, Diagnostics]:
    step, dtype = step_of(plan, ensemble, seeds, times, paths.states), paths.states.dtype
    # The jumps of the first half come first. The boundary and the others are in `finish`.
    step, finish = plan.events.around(step, paths.history)

    # Draw the noise.
    noise, words, memory = plan.source.draw(step, paths.memory)

    # Transform it: antithetic pairs, and wide constraints in closed form.
    before = Diagnostics.none(dtype)
    for transform in plan.transforms:
        noise, found = transform(step, noise)
        before = before.within_step(found)

    noise, score = plan.events.steered(step, noise.astype(dtype))

    # Take the scheme's step, projected on the dense constraints.
    ends, after = plan.projection(step, noise)
    ends = step.scheme.checked(step.dynamics, step.t, step.dt, step.states, ends)

    return Paths(*finish(ends, words, score), memory), before.within_step(after)


def updated(plan: Plan, t: Time, owner: Int[Array, ""], paths: Paths) -> Paths:
    """After the update at `t`, by the function with this number."""
    old, t = paths.states, t.astype(paths.states.dtype)
    maps = [each(functools.partial(own.function, t)) for own in plan.equation.updates]
    new = each(functools.partial(plan.dynamics.retracted, t))(lax.switch(owner, maps, old))
    return Paths(*plan.events.moved(t, old, new, paths.history), paths.memory)


def step_of(
    plan: Plan, ensemble: Ensemble, seeds: Seeds, times: StepTimes, states: States
) -> Step:
    scheme = plan.scheme.prepared(plan.dynamics, times.t, times.dt)
    dynamics, t1 = plan.dynamics.within(times.window), plan.problem.t1.astype(states.dtype)
    return Step(dynamics, scheme, plan.each, ensemble, seeds, times, t1, states)
