"""What a disturbance of a path has become by the end of a run.

Some errors come from things that no path of a run has met: a very rare jump, a threshold
far out in a tail, or noise that a scheme has damped away. Such a disturbance may leave the
measure alone at first, and show only after the equation has carried it into another
component. So a disturbed and an undisturbed copy of a path are followed with the same
noise, and compared at the end.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.random.streams import Stream, normals, substream, words
from jpos._base.state import State, Time
from jpos._run.plan.plan import Plan
from jpos._step.dynamics import Dynamics
from jpos._step.events.domain import Passage

Copies = Float[Array, "copies paths dim"]
# Returns the equation that one copy of one path follows in a step. It takes a stream for
# the step, the number of the copy, and the number of the path.
Variant = Callable[[Stream, Array, Array], Dynamics]


def followed(
    plan: Plan,
    states: Copies,
    starts: Float[Array, " paths"],
    end: Time,
    num_steps: Any,
    variant: Variant | None = None,
) -> Copies:
    """Return the `states` at the time `end`, after each path has moved from its start.

    The paths take `num_steps` equal steps of the scheme between `t0` and `end`, and wait
    until their time in `starts`. All copies of a path have the same noise. This is meant
    for the size of an effect, so events are simplified: jumps act as their mean drift, and
    walls and updates act only between steps.
    """
    dtype, (num_copies, count, _) = states.dtype, states.shape
    t0, paths = plan.problem.t0.astype(dtype), jnp.arange(count, dtype=jnp.uint32)
    dt = (end - t0) / jnp.maximum(num_steps, 1).astype(dtype)
    scheme = plan.scheme.prepared(plan.dynamics, t0, dt)
    num_noises, jumps = plan.dynamics.num_noises, plan.events.jumps
    num_normals = num_noises + scheme.num_auxiliary(plan.dynamics)

    def step(number: Array, states: Copies) -> Copies:
        t, stream = t0 + number.astype(dtype) * dt, jnp.full(2, number, jnp.uint32)
        noises = normals(substream(stream, 0), paths, num_normals, dtype).T
        marks = words(substream(stream, 1), paths, jumps.channels.num_words if jumps else 0)

        def moved(copy: Array, x: State, path: Array, noise: Array, mark: Array) -> State:
            dynamics = plan.dynamics if variant is None else variant(stream, copy, path)
            dynamics = jumps.channels.added_to(dynamics, mark) if jumps else dynamics
            new = scheme.step(dynamics, t, dt, x, *jnp.split(noise, [num_noises]))
            new = dynamics.retracted(t + dt, new)
            if (domain := plan.events.domain) is None:
                return new
            return jnp.where(domain.holds(t, x), x, domain.settle(t + dt, Passage(x, new)))

        new = jax.vmap(jax.vmap(moved, (None, 0, 0, 0, 0)), (0, 0, None, None, None))(
            jnp.arange(num_copies), states, paths, noises, marks.T
        )
        new = with_updates(plan, t + dt / 2, dt, new)
        return jnp.where((starts < t + dt)[None, :, None], new, states)

    return lax.fori_loop(0, jnp.asarray(num_steps, jnp.int32), step, states)


def with_updates(plan: Plan, t: Time, dt: Time, states: Copies) -> Copies:
    """Return the `states` after all updates whose dates lie between `t` and `t + dt`."""
    if (dates := plan.problem.timeline.dates) is None:
        return states
    maps = [entry.function for entry in plan.equation.updates]

    def update(number: Array, states: Copies) -> Copies:
        selection = dates.owners[number], maps, dates.times[number].astype(t.dtype)
        return jax.vmap(jax.vmap(functools.partial(lax.switch, *selection)))(states)

    first, last = (jnp.sum(dates.times < time) for time in (t, t + dt))
    return lax.fori_loop(first, last, update, states)
