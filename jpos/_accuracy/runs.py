"""What the errors need to know of one ensemble's run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._ensemble.packing import joined
from .._loop.carry import Carry
from .._loop.loop import Loop
from .._plan.plan import Plan
from .._state import States, Time

# How much the ensemble is stretched, in turn, to find a measure that no path has reached.
_STRETCHES = 1.5 ** np.arange(8)


class Summary(NamedTuple):
    """An ensemble at a save time. The first six fields are by entry of the measure.

    Attributes:
        mean: The mean.
        magnitude: The mean absolute value.
        spread: The mean absolute deviation from `mean`.
        peak: The largest deviation.
        rare: Whether most paths have one and the same value, as for a rare event.
        reach: If so, the size of a deviation from that value, seen or not.
        centre: The mean of each coordinate.
        width: Its mean absolute deviation.
    """

    mean: Any
    magnitude: Any
    spread: Any
    peak: Any
    rare: Any
    reach: Any
    centre: Any
    width: Any


class SummaryLoop(Loop):
    """It records a `Summary`. Its `extent` is the largest mean absolute value that each
    coordinate has had."""

    def record(self, t: Time, carry: Carry) -> Summary:
        return _summarise(self.plan, t, carry.states)

    def watch(self, t: Time, carry: Carry) -> Carry:
        size = jnp.mean(jnp.abs(carry.states), axis=1)
        old = size if carry.extent is None else carry.extent
        # The second term keeps a NaN, which a maximum may drop.
        return carry._replace(extent=jnp.maximum(old, size) + 0 * (old + size))


def has_blown_up(carry: Carry) -> bool:
    return not np.all(np.isfinite(np.asarray(carry.extent)))


def _summarise(plan: Plan, t: Time, states: States) -> Summary:
    def entries(states: States) -> Inexact[Array, "entries samples"]:
        leaves = jax.tree.leaves(plan.values(t, states))
        return joined([leaf.reshape(-1, states.shape[1]) for leaf in leaves])

    values, centre = entries(states), jnp.mean(states, axis=1, keepdims=True)
    mean = jnp.mean(values, axis=1, keepdims=True)
    deviations = jnp.abs(values - mean)
    usual = jnp.take_along_axis(values, jnp.argmin(deviations, axis=1)[:, None], axis=1)
    rare: Bool[Array, " entries"] = 2 * jnp.sum(values == usual, axis=1) > values.shape[1]

    def stretched(reach: Array, factor: Array) -> tuple[Float[Array, " entries"], None]:
        # The first stretch that finds a deviation gives its size. If the states have a
        # variance, the chance of going that far falls at least as the square.
        far = jnp.abs(entries(centre + factor * (states - centre)) - usual)
        found = jnp.max(jnp.where(jnp.isfinite(far), far, 0), axis=1) / factor**2
        return jnp.where(reach > 0, reach, found.astype(reach.dtype)), None

    nothing, factors = (
        jnp.zeros_like(deviations[:, 0]),
        jnp.asarray(_STRETCHES, states.dtype),
    )
    return Summary(
        mean=mean[:, 0],
        magnitude=jnp.mean(jnp.abs(values), axis=1),
        spread=jnp.mean(deviations, axis=1),
        peak=jnp.max(deviations, axis=1),
        rare=rare,
        reach=lax.cond(
            jnp.any(rare), lambda: lax.scan(stretched, nothing, factors)[0], lambda: nothing
        ),
        centre=centre[:, 0],
        width=jnp.mean(jnp.abs(states - centre), axis=1),
    )
