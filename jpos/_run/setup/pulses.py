"""Breakpoints for pulses in time that are too short for any step or probe to meet.

The jaxpr shows the comparisons that make such a pulse, so its ends can be solved for. The
run is cut into cells, and in each cell the first and the last change of the comparisons on
the time are found. If the two are close, and a function differs between them, they become
breakpoints.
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
from jpos._base.state import State, Time
from jpos._problem.boundaries import Absorbing, Resetting
from jpos._trace.switches.signatures import outermost_changes
from jpos._trace.switches.switches import Switches

from .fields import in_probing_field
from .problem import Problem

Times = Float[Array, " cells"]

# The length of the run in cell widths. A pulse counts if it fills under a quarter of a
# cell. A longer one is met by the probes that judge the step error.
_NUM_CELLS = 256
# The most pulses that are found inside of a trace. Each costs three idle steps if unused.
MAX_TRACED_PULSES = 4


def with_pulses(problem: Problem) -> Problem:
    """Return the problem with breakpoints at the start, middle and end of each pulse.

    Inside of a trace, too many pulses give a NaN, which makes the times invalid.
    """
    functions = [*_functions(problem), *filter(None, [problem.sde.mean_field])]
    if not any(function.reads_time for function in functions):
        return problem
    arrays, rest = eqx.partition(problem, eqx.is_inexact_array)
    is_traced = is_tracing(problem)
    fixed = eqx.combine(lax.stop_gradient(arrays), rest) if is_traced else problem
    # Another number of steps must not compile the search again.
    fixed = eqx.tree_at(lambda tree: tree.num_steps, fixed, 1)
    if (pulses := _pulses(fixed)) is None:
        return problem
    listed = [] if problem.sde.breakpoints is None else [problem.sde.breakpoints]
    if is_traced:
        pulses = jnp.sort(pulses, axis=0)
        kept = jnp.where(
            pulses[MAX_TRACED_PULSES, 0] < jnp.inf, jnp.nan, pulses[:MAX_TRACED_PULSES]
        )
        breakpoints = jnp.concatenate([*listed, kept.ravel()])
    elif (kept := np.asarray(pulses)[np.isfinite(np.asarray(pulses))]).size:
        breakpoints = np.concatenate([*listed, kept])
    else:
        return problem
    return problem.with_breakpoints(breakpoints)


def _functions(problem: Problem) -> list[Any]:
    """Return the snapshots that may have a pulse."""
    sde = problem.sde
    walls = [
        wall.distance for wall in sde._boundaries if isinstance(wall, Absorbing | Resetting)
    ]
    return [sde.drift, sde.diffusion, *walls, *(jumps.rate for jumps in sde.jumps)]


@program
def _pulses(problem: Problem) -> Float[Array, "cells 3"] | None:
    """Return the start, middle and end of the pulse in each cell, or infinities.

    The result is `None` if no comparison depends on the time alone. A pulse that already
    has a breakpoint nearby is left out.
    """
    layout, start = problem.layout, problem.sampled_start(jax.random.key(0))
    # The start alone might be a state on which the pulse does not act.
    states = jnp.stack([start, 1.1 * start + 0.37])
    problem = in_probing_field(problem, problem.t0, states.T)

    def values(t: Time, x: State) -> Array:
        leaves = jax.tree.leaves([function(t, x) for function in _functions(problem)])
        return jnp.concatenate([jnp.ravel(leaf) * 1.0 for leaf in leaves])

    t0, t1 = problem.t0.astype(layout.dtype), problem.t1.astype(layout.dtype)
    explicit, arrays = expose_closure(lambda at: values(*at), (t0, start))
    switches = Switches.of(explicit, jnp.append(t0, start), arrays, moving=[0])
    if not (in_time := ~switches.depend_on([1])).any():
        return None

    def changes(middle: Time) -> Float[Array, "2"]:
        """Return the times of the first and the last switch in the cell at `middle`."""
        ends = (jnp.append(middle + offset, start) for offset in (-width / 2, width / 2))
        return middle + width * (outermost_changes(switches, arrays, in_time, *ends) - 0.5)

    # Cells overlap by half, so that a short pulse lies inside of one. A pulse belongs to
    # the cell whose middle is nearest. The offset keeps round times off the cells' ends.
    width, margin = (t1 - t0) / _NUM_CELLS, problem.timeline.rounding(layout.dtype)
    middles = t0 + width * (np.arange(2 * _NUM_CELLS + 1, dtype=layout.dtype) - 0.382) / 2
    first, last = jax.vmap(changes, out_axes=1)(middles)
    middle = (first + last) / 2
    is_short = (last - first > 2 * margin) & (last - first < width / 4)
    is_pulse = (
        is_short & (jnp.abs(middle - middles) <= width / 4) & (last > t0) & (first < t1)
    )
    is_pulse &= _stands_out(
        lambda t: jax.vmap(values, (None, 0))(t, states).ravel(), first, last, margin
    )
    if (listed := problem.sde.breakpoints) is not None:
        offsets = jnp.abs(listed[None] - middle[:, None])
        is_pulse &= ~jnp.any(offsets <= (last - first)[:, None], axis=1)
    rows = jnp.stack([first, middle, last], axis=1).astype(problem.t0.dtype)
    return jnp.where(is_pulse[:, None], rows, jnp.inf)


def _stands_out(
    values: Callable[[Time], Array], first: Times, last: Times, margin: Time
) -> Bool[Array, " cells"]:
    """Return whether a value between `first` and `last` is far from those outside."""
    times = jnp.stack([first - margin, (first + last) / 2, last + margin])
    before, inside, after = finite(jax.vmap(jax.vmap(values))(times))
    outside = 2 * jnp.abs(after - before) + 1e-3 * jnp.abs(before)
    return jnp.any(jnp.abs(2 * inside - before - after) > outside, axis=1)
