"""The size of a value of the measure that no path has had.

An entry that is the same on all paths may be a constant, whose mean is exact, or belong to
a rare event. The two are told apart by measuring states that the ensemble has not reached.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.state import State, States, Time
from jpos._run.plan.plan import Plan
from jpos._step.events.domain import Passage
from jpos._trace.switches.switches import switches_of

from .dormant import Dormant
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
    offsets = _beyond_rounding(states - centre[:, None], centre)

    def size(values: Inexact[Array, "entries _"]) -> Float[Array, " entries"]:
        deviations = jnp.abs(jnp.abs(values - mean[:, None]) - least[:, None])
        return ensemble.max(_beyond_rounding(finite(deviations), mean)).astype(least.dtype)

    def first_found(
        moved: Callable[[Array], States], power: int
    ) -> Float[Array, " entries"]:
        """Return the first deviation that a `factor` shows, over `factor**power`."""

        def stretch(reach: Array, factor: Array) -> tuple[Float[Array, " entries"], None]:
            discounted = size(entries(t, moved(factor))) / factor**power
            return jnp.where(reach > 0, reach, discounted.astype(reach.dtype)), None

        factors = jnp.asarray(_STRETCHES, states.dtype)
        return lax.scan(stretch, jnp.zeros_like(least), factors)[0]

    def stretched(factor: Array) -> States:
        moved = states + (factor - 1) * offsets
        if domain and domain.resets:
            return each(functools.partial(domain.settle, t))(Passage(states, moved))
        return moved

    # If the states have a variance, the chance of going far falls at least as a square.
    found = [first_found(stretched, 2)]
    if (dormant := Dormant.of(plan)) is not None:
        woken = functools.partial(dormant.woken, t, states, ensemble)
        found.append(first_found(lambda factor: woken(stretched(factor), factor), 2))
    # No stretch lands on a single value.
    if plan.measure_switches and (others := _if_equal(entries, t, states[:, 0])):
        found.append(size(jnp.concatenate(others, axis=1)))
    if domain and domain.stops:
        # Nor does one take a stopped ensemble off its wall. So its paths go back to their
        # start, and on towards any wall on the other side.
        starts = plan.problem.first_probes()[1]
        back = starts[ensemble.indices() % len(starts)].T - states
        is_stopped = each(functools.partial(domain.holds, t))(states)
        have_all_stopped = ensemble.max(~is_stopped[None] * jnp.ones_like(t)) == 0
        found.append(have_all_stopped * first_found(lambda f: states + f * back, 0))
    return functools.reduce(lambda first, then: jnp.where(first > 0, first, then), found)


def _beyond_rounding(deviations: Array, centre: Array) -> Array:
    """Return the `deviations` of each row from its `centre`, or zero for mere rounding."""
    rounding = 64 * jnp.finfo(centre.dtype).eps * jnp.abs(centre)[:, None]
    return jnp.where(jnp.abs(deviations) > rounding, deviations, 0)


def _if_equal(
    entries: EntriesFunction, t: Time, x: State
) -> list[Inexact[Array, "entries 1"]]:
    """Return the entries at `x` if the measure's tests of equality found equal values."""
    switches, arrays = switches_of(lambda t, x: entries(t, x[:, None]), t, x)
    return switches.values_if_equal(jnp.append(t, x), arrays)
