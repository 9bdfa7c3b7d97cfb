"""The size of a value of the measure that no path has had.

An entry that is the same on all paths may be a constant, whose mean is exact, or belong to
a rare event. The two are told apart by measuring states that the ensemble has not reached.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.state import State, States, Time
from jpos._run.plan.plan import Plan
from jpos._step.events.domain import Passage
from jpos._trace.switches.switches import switches_of

from .unseen import EntriesFunction

# The factors by which the ensemble is stretched, in turn. The last is about 440, which
# takes a normal ensemble beyond any probability that counts.
_STRETCHES = 1.5 ** np.arange(16)


def reach_of(
    plan: Plan,
    entries: EntriesFunction,
    t: Time,
    states: States,
    ensemble: Ensemble,
    centres: tuple[State, Inexact[Array, " entries"]],
    least: Float[Array, " entries"],
) -> Float[Array, " entries"]:
    """Return by how much each entry can deviate from its usual value, or zero.

    `centres` holds the means of the states and of the entries, and the usual value of an
    entry lies at the distance `least` from its mean.
    """
    (centre, mean), domain = centres, plan.events.domain

    def size(values: Inexact[Array, "entries _"]) -> Float[Array, " entries"]:
        return ensemble.max(
            finite(jnp.abs(jnp.abs(values - mean[:, None]) - least[:, None]))
        )

    def stretched(reach: Array, factor: Array) -> tuple[Float[Array, " entries"], None]:
        # The first stretch that finds a deviation gives its size. If the states have a
        # variance, the chance of going that far falls at least as `1 / factor**2`.
        moved = states + (factor - 1) * (states - centre[:, None])
        if domain and domain.resets:
            moved = each(functools.partial(domain.settle, t))(Passage(states, moved))
        discounted = size(entries(t, moved)) / factor**2
        return jnp.where(reach > 0, reach, discounted.astype(reach.dtype)), None

    factors = jnp.asarray(_STRETCHES, states.dtype)
    reach = lax.scan(stretched, jnp.zeros_like(least), factors)[0]
    # No stretch lands on a single value, or takes a stopped ensemble off its wall.
    others = _if_equal(entries, t, states[:, 0]) if plan.measure_switches else []
    if domain and domain.stops:
        starts = entries(t, plan.problem.first_probes()[1].T)
        is_stopped = each(functools.partial(domain.holds, t))(states)
        have_all_stopped = ensemble.max(~is_stopped[None] * jnp.ones_like(t)) == 0
        others.append(jnp.where(have_all_stopped, starts, jnp.nan))
    if not others:
        return reach
    of_others = size(jnp.concatenate(others, axis=1)).astype(reach.dtype)
    return jnp.where(reach > 0, reach, of_others)


def _if_equal(
    entries: EntriesFunction, t: Time, x: State
) -> list[Inexact[Array, "entries 1"]]:
    """Return the entries at `x` if the measure's tests of equality found equal values."""
    switches, arrays = switches_of(lambda t, x: entries(t, x[:, None]), t, x)
    return switches.values_if_equal(jnp.append(t, x), arrays)
