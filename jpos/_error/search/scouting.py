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
from jpos._run.plan.plan import Plan
from jpos._run.plan.scheme import resolves_motion
from jpos._run.setup.fields import in_field_of
from jpos._run.setup.problem import Problem
from jpos._sampling.start import draw

from .goal import Goal

_NUM_STEPS, _NUM_PATHS = 64, 1024
# The noise of the paths is held in memory, which limits the size of the state.
_MAX_COORDINATES = 64


def can_scout(problem: Problem) -> bool:
    """Return whether the rough paths follow all parts of the equation."""
    is_simple = resolves_motion(problem) and not (problem.sde.jumps or problem.sde.updates)
    return is_simple and problem.layout.size <= _MAX_COORDINATES


def scouted(
    problem: Problem, num_noises: int, goal: Goal
) -> tuple[Float[np.ndarray, "dim samples"], float]:
    """Return the final states, and the largest standard deviation over its tolerance.

    The ratio is zero if the paths tell nothing, because they blew up or all agree.
    """
    shape = _NUM_STEPS, num_noises, _NUM_PATHS
    noises = np.random.default_rng(0).standard_normal(shape).astype(problem.layout.dtype)
    states, entries = map(np.asarray, _ends(problem.without_sampling(), noises))
    ratios = entries.std(axis=1) / (goal.tol + goal.rtol * np.abs(entries.mean(axis=1)))
    return states, float(np.max(ratios[np.isfinite(ratios)], initial=0))


@program
def _ends(
    problem: Problem, noises: Float[Any, "steps noises samples"]
) -> tuple[States, Inexact[Array, "entries samples"]]:
    plan = Plan.of(in_field_of(problem, problem.t0, problem.first_probes()[1].T))
    dynamics, events, dtype = plan.equation.dynamics, plan.events, plan.layout.dtype
    t0, t1 = problem.t0.astype(dtype), problem.t1.astype(dtype)
    dt = (t1 - t0) / _NUM_STEPS

    def euler(t: Time, x: State, noise: Noise) -> State:
        by_noise = dynamics.diffusion.increment(t, dt, x)(noise)
        end = x + dt * dynamics.whole_drift(t, x) + by_noise
        if events.support is not None:
            end = events.support.clipped(end)
        return jnp.where(events.domain.holds(t, x), x, end) if events.domain else end

    def step(states: States, inputs: tuple[Time, Array]) -> tuple[States, None]:
        return each(functools.partial(euler, inputs[0]))(states, inputs[1]), None

    start = draw(
        problem.initial, plan.layout, jnp.zeros(2, jnp.uint32), Ensemble(_NUM_PATHS)
    )
    times = t0 + dt * jnp.arange(_NUM_STEPS, dtype=dtype)
    states = lax.scan(step, start, (times, noises))[0]
    return states, entries_of(plan, t1, states)
