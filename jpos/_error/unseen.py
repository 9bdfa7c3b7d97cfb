"""What a switch may add to a mean if no path has flipped it.

A *switch* is a step or a kink in a function, such as a comparison, and its *gap* changes
sign where it flips. The jaxpr shows a switch even if no sample does, as for a large loss
far out in a tail. So the switch is flipped by force on the path that is nearest to it. The
change of the measure is weighted by a probability that extrapolates the tail of the gaps as
a power law.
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
from jpos._base.state import Layout, State, States, Time
from jpos._problem.mean_field import Field
from jpos._run.plan.equation import dynamics_of
from jpos._run.plan.plan import Plan
from jpos._run.setup.fields import field_of, in_field, traced_field
from jpos._trace.switches.switches import Point, as_points, switches_of

from .aftermath import Copies, followed

EntriesFunction = Callable[[Time, States], Inexact[Array, "entries samples"]]

# The most switches of one function that are flipped. The likeliest are chosen.
_MAX_FLIPPED = 32


class _Flips(NamedTuple):
    """The forced flips of a function's switches, with one row for each switch.

    Attributes:
        state: The state of the path that is nearest to the switch.
        change: The change of the function at that state when the switch flips.
        chance: The probability of a flip, relative to that of going as far as that path. It
            is zero for a switch that some path has flipped.
    """

    state: Float[Array, "flipped dim"]
    change: Inexact[Array, "flipped values"]
    chance: Float[Array, " flipped"]


def unseen_effects(
    plan: Plan,
    entries: EntriesFunction,
    t: Time,
    states: States,
    ensemble: Ensemble,
    num_steps: Any,
) -> Float[Array, " entries"] | None:
    """Return each entry's largest change by a flip, times the flip's relative chance.

    The switches are those of the measure, the updates, the drift and a mean field. A jump
    of the last two counts as if it had acted since `t0`. A flip in the equation is measured
    both at once, and after the `num_steps` that the run has taken since `t0`. Without
    switches the result is `None`.
    """
    equation, effects = plan.equation, []

    def measure(t: Time, x: State) -> Array:
        return entries(t, x[:, None])[:, 0]

    if plan.measure_switches and (flips := _flips(measure, t, states, ensemble, True)):
        effects.append(jnp.abs(flips.change) * flips.chance[:, None])
    maps: list[tuple[Any, Any]] = [(update.function, 1) for update in equation.updates]
    if not equation.is_kinkless:
        maps.append((equation.dynamics.drift, t - plan.problem.t0.astype(t.dtype)))
    copies, chances = [], []
    for function, duration in maps:
        if flips := _flips(function, t, states, ensemble, False):
            moved = flips.state + duration * finite(flips.change)
            copies.append(jnp.stack([flips.state, moved]))
            chances.append(flips.chance)
    if (of_field := _of_field(plan, t, states, ensemble)) is not None:
        copies.append(of_field[0])
        chances.append(of_field[1])
    if copies:
        now, chance = jnp.concatenate(copies, axis=1), jnp.concatenate(chances)
        count = jnp.where(jnp.any(chance > 0), num_steps, 0)
        later = followed(plan, now, jnp.full_like(chance, -jnp.inf), t, count)
        both = jnp.concatenate([now, later], axis=1)
        before, after = jnp.split(entries(t, jnp.concatenate(both).T).T, 2)
        effects.append(jnp.abs(after - before) * jnp.tile(chance, 2)[:, None])
    return ensemble.max(finite(jnp.concatenate(effects)).T) if effects else None


def _of_field(
    plan: Plan, t: Time, states: States, ensemble: Ensemble
) -> tuple[Copies, Float[Array, " flipped"]] | None:
    """Return states before and after a flip in the mean field, and the flips' chances.

    A flip on one of `N` paths changes the field by an `N`-th, but that moves all `N` paths.
    """
    problem, size = plan.problem, ensemble.size
    if problem.sde.mean_field is None:
        return None
    function = traced_field(problem).function
    field = field_of(problem, t, states, ensemble)
    layout, duration = Layout.of(field, states.dtype), t - problem.t0.astype(t.dtype)

    def flat(t: Time, x: State) -> Array:
        return layout.flatten(function(t, x))

    def move(x: State, change: Array) -> State:
        changed = layout.unflatten(layout.flatten(field) + change / size)
        dynamics = dynamics_of(in_field(problem, Field.constant(changed, t.dtype)))
        return duration * dynamics.drift(t, x) + duration**0.5 * dynamics.diffusion.probed(
            t, x
        )

    if not (flips := _flips(flat, t, states, ensemble, False)):
        return None
    changes = jnp.stack([0 * flips.change, flips.change])
    before, after = jax.vmap(jax.vmap(move), (None, 0))(flips.state, finite(changes))
    return jnp.stack(
        [flips.state, flips.state + finite(after - before)]
    ), size * flips.chance


def _flips(
    function: Callable[[Time, State], Array],
    t: Time,
    states: States,
    ensemble: Ensemble,
    with_kinks: bool,
) -> _Flips | None:
    """Flip the switches that no path has crossed, each on the path that is nearest to it.

    For up to `_MAX_FLIPPED` switches, return that path's state, the change if it flipped,
    and a guess of the chance of a flip, from the ensemble's tail as a power law.
    """
    switches, arrays = switches_of(function, t, states[:, 0])
    if not (chosen := switches.are_steps() | with_kinks).any():
        return None
    points = as_points(t, states)
    gaps = each(lambda point: switches.gaps(point, arrays))(points)
    centre = ensemble.mean(gaps)
    inwards = jnp.sign(centre)[:, None] * (centre[:, None] - gaps)
    furthest, width = ensemble.max(inwards), ensemble.mean(jnp.abs(inwards))
    # The tail probability falls from one to 1 / N between the mean deviation and the
    # largest.
    power = math.log(ensemble.size) / jnp.log(jnp.maximum(furthest / width, 2))
    is_unseen = chosen & (furthest < jnp.abs(centre)) & (width > 0)
    # On a mesh, only the device that holds the nearest path flips it.
    is_unseen &= jnp.max(inwards, axis=1) == furthest
    chances = jnp.where(is_unseen, finite((furthest / jnp.abs(centre)) ** power), 0)
    chances, indexes = lax.top_k(chances, min(len(chances), _MAX_FLIPPED))

    def change(point: Point, index: Array) -> Array:
        values, path_gaps, *_ = switches.evaluate(point, arrays)
        offsets = jnp.where(np.arange(len(path_gaps)) == index, -2 * path_gaps, 0)
        return switches.evaluate(point, arrays, offsets=offsets).values - values

    nearest = points.T[jnp.argmax(inwards, axis=1)[indexes]]
    return _Flips(nearest[:, 1:], jax.vmap(change)(nearest, indexes), chances)
