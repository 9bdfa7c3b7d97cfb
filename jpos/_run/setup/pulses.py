"""Pulses in time that are too short for any step or probe to meet.

The trace shows the comparisons that make such a pulse, so its ends can be solved for. The
run is cut into cells, and in each the first and the last change of the switches on the time
are found. If those are close, and a function differs between them, they become breakpoints.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jpos._base.closures import expose_closure
from jpos._base.ensemble import finite
from jpos._base.host import is_tracing
from jpos._base.programs import program
from jpos._base.state import State, Time, as_arrays
from jpos._problem.boundaries import Absorbing, Resetting
from jpos._trace.switches.signatures import outermost_changes
from jpos._trace.switches.switches import Switches

from .problem import Problem

Times = Float[Array, " cells"]

# A pulse counts if it fills under a quarter of one of so many cells. A longer one is met by
# the probes that judge the step error.
_NUM_CELLS = 256
# Inside of a trace, each pulse that is allowed for costs three idle steps.
MAX_TRACED_PULSES = 4


def with_pulses(problem: Problem) -> Problem:
    """The problem with breakpoints at the start, the middle and the end of each pulse.
    Inside of a trace, too many pulses give a NaN, which makes the times invalid."""
    if not any(own.reads_time for own in _functions(problem)):
        return problem
    arrays, rest = eqx.partition(problem, eqx.is_inexact_array)
    is_traced = is_tracing(problem)
    fixed = eqx.combine(lax.stop_gradient(arrays), rest) if is_traced else problem
    # Another number of steps must not compile this again.
    fixed = eqx.tree_at(lambda own: own.num_steps, fixed, 1)
    if (found := _pulses(fixed)) is None:
        return problem
    given = [] if problem.sde.breakpoints is None else [problem.sde.breakpoints]
    if is_traced:
        found = jnp.sort(found, axis=0)
        kept = jnp.where(
            found[MAX_TRACED_PULSES, 0] < jnp.inf, jnp.nan, found[:MAX_TRACED_PULSES]
        )
        breakpoints = jnp.concatenate([*given, kept.ravel()])
    elif (kept := np.asarray(found)[np.isfinite(np.asarray(found))]).size:
        breakpoints = np.concatenate([*given, kept])
    else:
        return problem
    return problem.with_breakpoints(breakpoints)


def _functions(problem: Problem) -> list[Any]:
    """The snapshots that may have a pulse."""
    sde = problem.sde
    walls = [
        wall.distance for wall in sde._boundaries if isinstance(wall, Absorbing | Resetting)
    ]
    return [sde.drift, sde.diffusion, *walls, *(jumps.rate for jumps in sde.jumps)]


@program
def _pulses(problem: Problem) -> Float[Array, "cells 3"] | None:
    """A row for each cell, which is infinite without a pulse."""
    layout = problem.layout
    start = layout.flatten(as_arrays(problem.initial.sample(jax.random.key(0))))

    def values(t: Time, x: State) -> Array:
        leaves = jax.tree.leaves([own(t, x) for own in _functions(problem)])
        return jnp.concatenate([jnp.ravel(leaf) * 1.0 for leaf in leaves])

    t0, t1 = problem.t0.astype(layout.dtype), problem.t1.astype(layout.dtype)
    explicit, arrays = expose_closure(lambda at: values(*at), (t0, start))
    switches = Switches.of(explicit, jnp.append(t0, start), arrays, moving=[0])
    if not (in_time := ~switches.depend_on([1])).any():
        return None

    def changes(middle: Time) -> Float[Array, "2"]:
        ends = (jnp.append(middle + way, start) for way in (-width / 2, width / 2))
        return middle + width * (outermost_changes(switches, arrays, in_time, *ends) - 0.5)

    # Cells overlap by half, so that a short pulse lies inside of one. It belongs to the
    # cell whose middle is nearest. The offset keeps round times off their ends.
    width, margin = (t1 - t0) / _NUM_CELLS, problem.timeline.rounding(layout.dtype)
    middles = t0 + width * (np.arange(2 * _NUM_CELLS + 1, dtype=layout.dtype) - 0.382) / 2
    first, last = jax.vmap(changes, out_axes=1)(middles)
    middle = (first + last) / 2
    is_short = (last - first > 2 * margin) & (last - first < width / 4)
    counts = (
        is_short & (jnp.abs(middle - middles) <= width / 4) & (last > t0) & (first < t1)
    )
    # The start alone might be a state on which the pulse does not act.
    states = jnp.stack([start, 1.1 * start + 0.37])
    counts &= _stands_out(
        lambda t: jax.vmap(values, (None, 0))(t, states).ravel(), first, last, margin
    )
    if (listed := problem.sde.breakpoints) is not None:
        offsets = jnp.abs(listed[None] - middle[:, None])
        counts &= ~jnp.any(offsets <= (last - first)[:, None], axis=1)
    rows = jnp.stack([first, middle, last], axis=1).astype(problem.t0.dtype)
    return jnp.where(counts[:, None], rows, jnp.inf)


def _stands_out(
    values: Callable[[Time], Array], first: Times, last: Times, margin: Time
) -> Bool[Array, " cells"]:
    """Whether a value between the two times is far from those just outside of them."""
    times = jnp.stack([first - margin, (first + last) / 2, last + margin])
    before, inside, after = finite(jax.vmap(jax.vmap(values))(times))
    outside = 2 * jnp.abs(after - before) + 1e-3 * jnp.abs(before)
    return jnp.any(jnp.abs(2 * inside - before - after) > outside, axis=1)
