"""What a switch may add to a mean if no path has flipped it.

The trace shows such a switch, as in a large loss far out in a tail, although no sample
does. So it is flipped by force on the path that is nearest to it. The change of the measure
counts with a chance that extrapolates the tail of the gaps as a power law.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.state import State, States, Time
from jpos._run.plan.plan import Plan
from jpos._trace.switches.switches import Point, as_points, switches_of

Entries = Callable[[Time, States], Inexact[Array, "entries samples"]]

# Of each function's switches, the likeliest so many are flipped.
_MAX_FLIPPED = 32


class _Flips(NamedTuple):
    """For each switch: the nearest path's `state`, the `change` of the function there, and
    the `chance` of a flip relative to that of going as far as that path."""

    state: Float[Array, "flipped dim"]
    change: Inexact[Array, "flipped values"]
    chance: Float[Array, " flipped"]


def unseen_effects(
    plan: Plan, entries: Entries, t: Time, states: States, ensemble: Ensemble
) -> Float[Array, " entries"] | None:
    """The largest product of a change and its relative chance, if there are switches. A
    jump of the drift counts as if it had acted all along, and nothing follows an update."""
    equation, effects = plan.equation, []

    def measure(t: Time, x: State) -> Array:
        return entries(t, x[:, None])[:, 0]

    if plan.measure_switches and (found := _flips(measure, t, states, ensemble, True)):
        effects.append(jnp.abs(found.change) * found.chance[:, None])
    maps: list[tuple[Any, Any]] = [(update.function, 1) for update in equation.updates]
    if not equation.is_kinkless:
        maps.append((equation.dynamics.drift, t - plan.problem.t0.astype(t.dtype)))
    for function, duration in maps:
        if found := _flips(function, t, states, ensemble, False):
            moved = found.state + duration * finite(found.change)
            change = entries(t, moved.T) - entries(t, found.state.T)
            effects.append(jnp.abs(change.T) * found.chance[:, None])
    return ensemble.max(finite(jnp.concatenate(effects)).T) if effects else None


def _flips(
    function: Callable[[Time, State], Array],
    t: Time,
    states: States,
    ensemble: Ensemble,
    with_kinks: bool,
) -> _Flips | None:
    switches, arrays = switches_of(function, t, states[:, 0])
    if not (chosen := switches.are_steps() | with_kinks).any():
        return None
    points = as_points(t, states)
    gaps = each(lambda point: switches.gaps(point, arrays))(points)
    centre = ensemble.mean(gaps)
    inwards = jnp.sign(centre)[:, None] * (centre[:, None] - gaps)
    furthest, width = ensemble.max(inwards), ensemble.mean(jnp.abs(inwards))
    # The tail falls from one to 1 / N between the usual deviation and the largest.
    power = math.log(ensemble.size) / jnp.log(jnp.maximum(furthest / width, 2))
    is_unseen = chosen & (furthest < jnp.abs(centre)) & (width > 0)
    # On a mesh, only the device that holds the nearest path flips it.
    is_unseen &= jnp.max(inwards, axis=1) == furthest
    chances = jnp.where(is_unseen, finite((furthest / jnp.abs(centre)) ** power), 0)
    chances, indexes = lax.top_k(chances, min(len(chances), _MAX_FLIPPED))

    def change(point: Point, index: Array) -> Array:
        values, own, *_ = switches.evaluate(point, arrays)
        offsets = jnp.where(np.arange(len(own)) == index, -2 * own, 0)
        return switches.evaluate(point, arrays, offsets=offsets).values - values

    nearest = points.T[jnp.argmax(inwards, axis=1)[indexes]]
    return _Flips(nearest[:, 1:], jax.vmap(change)(nearest, indexes), chances)
