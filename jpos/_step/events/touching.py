"""Which wall a path touched first in a step, when, and in what state.

Each wall is touched with the chance of its Brownian bridge, at a time drawn from that. The
rest of the state comes from a bridge too, since a path that goes on needs all its variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jpos._base.ensemble import finite
from jpos._base.random.streams import Stream, own_words, to_normal, to_uniform
from jpos._base.scaling import reciprocal
from jpos._base.state import Noise, State, Time
from jpos._base.types import Flag, Scalar
from jpos._step.dynamics import Dynamics
from jpos._trace.rounding import rounding

from . import bridge
from .absorbing import Approach, Entries, Region, chance_of_any, chosen, towards
from .domain import Interval, Passage
from .landing import land

Walls = Bool[Array, " entries"]

# A wall counts as one without noise if that is under this share of a step's drift.
_QUIET = 1e-3


class Touch(NamedTuple):
    """The `wall` that a path touched first, if any, after this `share` of its way."""

    wall: Walls
    share: Scalar
    point: State


class Contact(NamedTuple):
    """For each wall: the `gap`, the `rate` at which the drift changes that, and the
    `margin` by which a path that has landed on it may lie beyond."""

    gap: Entries
    rate: Entries
    margin: Entries

    @property
    def leaves(self) -> Walls:
        """The walls that the path lies on, and that its drift leads away from."""
        return (self.gap <= 0) & (self.gap >= -self.margin) & (self.rate > 0)


@dataclass(frozen=True)
class Touching:
    """For a `region`, in which these entries of the distance `absorb`."""

    region: Region
    absorb: Bool[np.ndarray, " entries"]
    dynamics: Dynamics

    def contact(self, t: Time, x: State) -> Contact:
        gaps, drift = self.region.gaps, self.dynamics.whole_drift(t, x)
        gap, rate = jax.jvp(gaps, (t, x), (jnp.ones_like(t), drift))
        return Contact(gap, rate, 16 * rounding(gaps, t, x))

    def first(
        self,
        step: Interval,
        rest: Scalar,
        passage: Passage,
        is_selected: Flag,
        stream: Stream,
    ) -> Touch:
        """On a `passage` over the `rest` of a `step`. If the path `is_selected`, that was
        by its risk, and is known."""
        interval, dtype = step.last(rest), rest.dtype
        noisy = self.region.approach(self.dynamics, interval, passage)
        approach = self._with_quiet_walls(noisy, interval, rest, passage)
        before, after, chances, width, *_ = approach
        sizes = 1, len(chances), len(chances), len(chances), self.dynamics.num_noises
        bits = jnp.split(own_words(stream, sum(sizes)), np.cumsum(sizes[:-1]))
        level, levels, uniform = (to_uniform(part, dtype) for part in bits[:3])
        normal, noise = (to_normal(part).astype(dtype) for part in bits[3:])

        level *= jnp.where(is_selected, chance_of_any(noisy.chance), 1)
        touches = _outcomes(chances, level[0], levels)
        shares = bridge.touching_time(before, after, width, normal, uniform)
        shares = jnp.where(before > 0, finite(shares), 0)
        # Of walls that are met together, one that stops the path comes first.
        order = jnp.where(touches, shares - 1e-6 * self.absorb, jnp.inf)
        met = first_of(touches & (order == jnp.min(order)))
        return self._landed(interval, passage, approach, met, chosen(met, shares), noise)

    def _landed(
        self,
        interval: Interval,
        passage: Passage,
        approach: Approach,
        met: Walls,
        share: Scalar,
        noise: Noise,
    ) -> Touch:
        dynamics, gaps, t, (old, new) = (
            self.dynamics,
            self.region.gaps,
            interval.at(share),
            passage,
        )
        before, after, _, width, way, _ = (chosen(met, values) for values in approach)
        aside = dynamics.diffusion.increment(t, share * (1 - share) * interval.dt, old)(
            noise
        )
        _, further = jax.jvp(lambda x: gaps(interval.start, x), (old,), (aside,))
        left = before + share * (after - before) + chosen(met, further)
        guess = old + share * (new - old) + aside - finite(left * reciprocal(width)) * way
        # A path may end where it began, as in a bounce.
        by_drift = interval.dt * dynamics.whole_drift(t, old)
        scale = jnp.abs(new - old) + jnp.abs(way) + jnp.abs(by_drift)
        distance, is_ahead = towards(gaps, approach, met), before > 0
        point, lands = land(distance, t, guess, scale, is_ahead, dynamics.surface)
        # Near a corner, the path may have landed on another wall.
        is_on = ~(gaps(t, point) > 0)
        wall = jnp.where(lands & ~jnp.any(met & is_on), first_of(is_on), met)
        # Without a point on the wall, an end that lies beyond it stands in.
        return Touch(
            wall & (~is_ahead | lands | (after <= 0)),
            jnp.where(is_ahead & ~lands, 1, share),
            jnp.where(is_ahead, jnp.where(lands, point, new), old),
        )

    def _with_quiet_walls(
        self, approach: Approach, interval: Interval, rest: Scalar, passage: Passage
    ) -> Approach:
        """Without noise, a distance follows a parabola, whose first slope the drift gives.
        A path can then leave a wall and return within a step. Such an entry becomes a line
        with the same zero."""
        before, after, chance, width, way, bend = approach
        contact = self.contact(interval.start, passage.old)
        slope, change = contact.rate * interval.dt, after - before
        leaves, size = contact.leaves & ~self.absorb, jnp.abs(slope) + jnp.abs(change)
        # As in a whole step, since a short one has hardly any drift beside its noise.
        is_quiet = width * jnp.sqrt(rest) <= _QUIET * size
        is_quiet &= ((before > 0) | leaves) & jnp.all(jnp.isfinite(passage.new))
        dips = (bridge.clearance(before, after, bend) == 0) & (slope < 0)
        meets = jnp.where(leaves, change < -contact.margin, (after <= 0) | dips)
        size += jnp.abs(before)
        terms = jnp.maximum(before, 0), slope, change - slope
        zero = bridge.first_zero(*(term * reciprocal(size) for term in terms))
        return Approach(
            jnp.where(is_quiet, zero * size, before),
            jnp.where(is_quiet, (zero - 1) * size, after),
            jnp.where(is_quiet, meets, chance),
            jnp.where(is_quiet, 0, width),
            way,
            bend,
        )


def first_of(flags: Walls) -> Walls:
    return flags & (jnp.arange(len(flags)) == jnp.argmax(flags))


def _outcomes(chances: Entries, level: Scalar, levels: Entries) -> Walls:
    """Independent ones. There is one if `level` is under the chance of any."""
    none_before = jnp.cumprod(jnp.append(1, 1 - chances[:-1]))
    is_reached = level < jnp.cumsum(chances * none_before)
    return first_of(is_reached) | (is_reached & (levels < chances))
