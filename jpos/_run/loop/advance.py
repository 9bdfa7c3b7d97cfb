"""One step of an ensemble, and one update on a known date.

A step draws the noise, transforms it, and takes the scheme's step between its events,
projected on the dense constraints.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jpos._base.diagnostics import Diagnostics
from jpos._base.ensemble import Ensemble, each
from jpos._base.random.streams import substream, to_uniform, words
from jpos._base.state import StateFunction, States, Time
from jpos._problem.timeline import StepTimes
from jpos._run.plan.plan import Plan
from jpos._step.events.history import History
from jpos._step.step import DISPLACEMENTS, Seeds, Step
from jpos._step.thresholds.updates import Cells, with_displaced_thresholds

from .thresholds import steered_to_dates, with_drift_thresholds


class Paths(NamedTuple):
    """The fields of a run's `Carry` that belong to its paths, and that a step changes.

    Attributes:
        states: The state of each path.
        history: What the boundary and the jumps remember, if there are any.
        memory: What the noise source keeps from one step to the next.
        residue: With compensated summation, what rounding has left out of the states.
        cells: In a run for derivatives, the outcomes at the thresholds of updates.
    """

    states: States
    history: History | None
    memory: Any
    residue: States | None
    cells: Cells | None


def advance(
    plan: Plan, ensemble: Ensemble, seeds: Seeds, times: StepTimes, paths: Paths
) -> tuple[Paths, Diagnostics]:
    """Return the paths after one step, and the diagnostics of that step's constraints."""
    step, dtype = step_of(plan, ensemble, seeds, times, paths.states), paths.states.dtype
    step = with_drift_thresholds(plan, step)
    # Make the jumps of the step's first half. `finish` adds the boundary and the rest.
    step, finish = plan.events.around(replace(step, residue=paths.residue), paths.history)

    # Draw the noise.
    noise, wall_words, memory = plan.source.draw(step, paths.memory)

    # Transform it: antithetic pairs, and wide constraints in closed form.
    before = Diagnostics.none(dtype)
    for transform in plan.transforms:
        noise, diagnostics = transform(step, noise)
        before = before.within_step(diagnostics)

    noise, score = plan.events.steered(step, noise.astype(dtype))
    if (cells := paths.cells) is not None:
        noise, cells = steered_to_dates(plan, step, noise, cells)

    # Take the scheme's step, projected on the dense constraints.
    ends, residue, after = plan.projection(step, noise)
    ends = step.scheme.checked(step.dynamics, step.t, step.dt, step.states, ends)

    reached = Paths(*finish(ends, wall_words, score), memory, residue, cells)
    return reached, before.within_step(after)


def updated(
    plan: Plan,
    ensemble: Ensemble,
    seeds: Seeds,
    t: Time,
    owner: Int[Array, ""],
    paths: Paths,
) -> Paths:
    """Return the paths after the update at time `t`, by the function with index `owner`.

    In a run for derivatives, the update's thresholds are displaced at random for each path.
    """
    old, t = paths.states, t.astype(paths.states.dtype)

    def applied(apply: StateFunction) -> tuple[States, Cells | None]:
        if paths.cells is None:
            return each(functools.partial(apply, t))(old), None
        drawn = words(substream(seeds.stream, DISPLACEMENTS), ensemble.indices(), 1)[0]
        moving = paths.history.moving if paths.history else jnp.ones(len(drawn), bool)
        arguments = old, paths.cells, to_uniform(drawn, old.dtype), moving, ensemble
        return with_displaced_thresholds(apply, t, *arguments)

    maps = [functools.partial(applied, update.function) for update in plan.equation.updates]
    new, cells = lax.switch(owner, maps)
    new = each(functools.partial(plan.dynamics.retracted, t))(new)
    new, history = plan.events.moved(t, old, new, paths.history)
    residue = None if paths.residue is None else jnp.where(new == old, paths.residue, 0)
    return Paths(new, history, paths.memory, residue, cells)


def step_of(
    plan: Plan, ensemble: Ensemble, seeds: Seeds, times: StepTimes, states: States
) -> Step:
    """Return the `Step` from `states` at these `times`, with the scheme prepared for it."""
    scheme = plan.scheme.prepared(plan.dynamics, times.t, times.dt).numbered(times.number)
    dynamics, t1 = plan.dynamics.within(times.window), plan.problem.t1.astype(states.dtype)
    return Step(dynamics, scheme, plan.each, ensemble, seeds, times, t1, states)
