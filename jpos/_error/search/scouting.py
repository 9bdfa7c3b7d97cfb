"""A rough run that shows how the ladder should begin, before any sampler is compiled.

A rare event needs splitting, and a ranked ensemble gains with its size, but another method
or size means another compilation. So both are chosen from a few paths of Euler's scheme,
which see walls only at the ends of their steps and ignore jumps, updates and any change of
a mean field. The guess affects the time alone.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jpos._base.ensemble import Ensemble, each
from jpos._base.programs import program
from jpos._base.state import Noise, State, States, Time
from jpos._error.runs import entries_of
from jpos._problem.boundaries import Absorbing
from jpos._run.plan.plan import Plan
from jpos._run.plan.scheme import resolves_motion
from jpos._run.setup.fields import in_field_of
from jpos._run.setup.problem import Problem
from jpos._sampling.start import draw

from .goal import Goal

_NUM_STEPS, _NUM_PATHS = 64, 1024
# The noise of the paths is held in memory, which limits the size of the state.
_MAX_COORDINATES = 64
# The drift's part of a step may change along the step by this share of the move.
_MAX_BEND = 0.25


def can_scout(problem: Problem) -> bool:
    """Return whether the rough paths follow all parts of the equation."""
    sde = problem.sde
    only_stops = all(isinstance(wall, Absorbing) for wall in sde._boundaries)
    is_simple = resolves_motion(problem) and only_stops and not (sde.jumps or sde.updates)
    return is_simple and problem.layout.size <= _MAX_COORDINATES


def scouted(
    problem: Problem, num_noises: int, goal: Goal
) -> tuple[Float[np.ndarray, "dim samples"] | None, float]:
    """Return the final states, and the largest standard deviation over its tolerance.

    The states are `None` if the steps were too long for the drift. The ratio is zero if
    the paths tell nothing, because they blew up or all agree.
    """
    shape = _NUM_STEPS, num_noises, _NUM_PATHS
    noises = np.random.default_rng(0).standard_normal(shape).astype(problem.layout.dtype)
    ends = _ends(problem.without_sampling(), noises)
    states, entries, (moves, bends) = map(np.asarray, ends)
    ratios = entries.std(axis=1) / (goal.tol + goal.rtol * np.abs(entries.mean(axis=1)))
    are_fine = np.all(np.isfinite(states)) and np.all(bends <= _MAX_BEND * moves)
    ratio = float(np.max(ratios[np.isfinite(ratios)], initial=0))
    return (states if are_fine else None), ratio


@program
def _ends(
    problem: Problem, noises: Float[Any, "steps noises samples"]
) -> tuple[States, Inexact[Array, "entries samples"], Float[Array, "2 dim"]]:
    """Return the final states, their measure, and the sizes of the steps.

    The sizes are the mean move of a step, and the mean change of the drift's part in it.
    """
    plan = Plan.of(in_field_of(problem, problem.t0, problem.first_probes()[1].T))
    dynamics, events, dtype = plan.equation.dynamics, plan.events, plan.layout.dtype
    t0, t1 = problem.t0.astype(dtype), problem.t1.astype(dtype)
    dt = (t1 - t0) / _NUM_STEPS

    def euler(t: Time, x: State, by_drift: State, noise: Noise) -> State:
        by_noise = dynamics.diffusion.increment(t, dt, x)(noise)
        end = x + by_drift + by_noise
        if events.support is not None:
            end = events.support.clipped(end)
        return jnp.where(events.domain.holds(t, x), x, end) if events.domain else end

    def step(carry: tuple[States, States], inputs: tuple[Time, Array]) -> tuple[Any, Array]:
        (states, before), (t, noises) = carry, inputs
        by_drift = dt * each(functools.partial(dynamics.whole_drift, t))(states)
        ends = each(functools.partial(euler, t))(states, by_drift, noises)
        sizes = jnp.abs(jnp.stack([ends - states, by_drift - before])).mean(axis=-1)
        return (ends, by_drift), sizes

    start = draw(
        problem.initial, plan.layout, jnp.zeros(2, jnp.uint32), Ensemble(_NUM_PATHS)
    )
    times = t0 + dt * jnp.arange(_NUM_STEPS, dtype=dtype)
    (states, _), sizes = lax.scan(step, (start, start), (times, noises))
    return states, entries_of(plan, t1, states), sizes[1:].mean(axis=0)
