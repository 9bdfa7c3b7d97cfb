"""A rough guess of how many paths a tolerance needs, before any sampler is compiled.

A ranked ensemble gains with its size, but another size means another compilation. So the
size is chosen from a few paths of Euler's scheme, which see walls only at the ends of their
steps and ignore jumps. The guess affects the time alone.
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
from jpos._run.setup.problem import Problem
from jpos._sampling.start import draw

from .goal import Goal

_NUM_STEPS, _NUM_PATHS = 64, 1024


def deviations_per_tolerance(problem: Problem, num_noises: int, goal: Goal) -> float:
    """Return about the largest ratio of an entry's standard deviation to its tolerance.

    The result is zero if the paths tell nothing, because they blew up or all agree.
    """
    shape = _NUM_STEPS, num_noises, _NUM_PATHS
    noises = np.random.default_rng(0).standard_normal(shape).astype(problem.layout.dtype)
    entries = np.asarray(_final_entries(problem.without_sampling(), noises))
    ratios = entries.std(axis=1) / (goal.tol + goal.rtol * np.abs(entries.mean(axis=1)))
    return float(np.max(ratios[np.isfinite(ratios)], initial=0))


@program
def _final_entries(
    problem: Problem, noises: Float[Any, "steps noises samples"]
) -> Inexact[Array, "entries samples"]:
    plan = Plan.of(problem)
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
    return entries_of(plan, t1, lax.scan(step, start, (times, noises))[0])
