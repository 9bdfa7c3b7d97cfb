"""Which wall a path touched first in a step, when, and in what state.

Each wall is touched with the probability that its Brownian bridge gives, at a time drawn
from that bridge. The rest of the state is drawn from a bridge too, since a path that goes
on after a reset needs all its variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jpos._base.ensemble import finite
from jpos._base.random.streams import Stream, single_words, to_normal, to_uniform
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

# A wall is quiet if the noise of its distance is under this fraction of a step's drift.
_QUIET = 1e-3


class Touch(NamedTuple):
    """The first contact of a path with a wall during a passage.

    Attributes:
        wall: A one-hot mask of the wall, which is empty if the path touched none.
        share: The fraction of the passage at which the path touched the wall.
        point: The state at that time.
    """

    wall: Walls
    share: Scalar
    point: State


class Contact(NamedTuple):
    """How a path lies relative to each wall at one instant.

    Attributes:
        gap: The distance from the wall.
        rate: The rate at which the drift and the time change that distance.
        margin: How far beyond the wall rounding may leave a path that has landed on it.
    """

    gap: Entries
    rate: Entries
    margin: Entries

    @property
    def leaves(self) -> Walls:
        """The walls that the path lies on, and that its drift leads away from."""
        return (self.gap <= 0) & (self.gap >= -self.margin) & (self.rate > 0)


@dataclass(frozen=True)
class Touching:
    """The search for the first wall that a path touches.

    Attributes:
        region: The domain whose walls are searched.
        absorb: The walls that stop a path. The others reset it.
        dynamics: The equation that moves the path.
    """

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
        """Return the first touch on a `passage` over the last fraction `rest` of `step`.

        If the path `is_selected`, the ensemble has already chosen it by its risk, so the
        draw is conditioned on a touch.
        """
        interval, dtype = step.last(rest), rest.dtype
        noisy = self.region.approach(self.dynamics, interval, passage)
        approach = self._with_quiet_walls(noisy, interval, rest, passage)
        before, after, chances, width, *_ = approach
        sizes = 1, len(chances), len(chances), len(chances), self.dynamics.num_noises
        bits = jnp.split(single_words(stream, sum(sizes)), np.cumsum(sizes[:-1]))
        level, levels, uniform = (to_uniform(part, dtype) for part in bits[:3])
        normal, noise = (to_normal(part).astype(dtype) for part in bits[3:])

        level *= jnp.where(is_selected, chance_of_any(noisy.chance), 1)
        touches = _independent_touches(chances, level[0], levels)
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
        """Return the touch of the wall `met` at the fraction `share` of `passage`.

        The standard normal `noise` draws the state from the Brownian bridge at that time,
        and Newton's method then puts the state on the wall.
        """
        dynamics, gaps, t, (old, new) = (
            self.dynamics,
            self.region.gaps,
            interval.at(share),
            passage,
        )
        before, after, _, width, way, _ = (chosen(met, values) for values in approach)
        bridge_noise = dynamics.diffusion.increment(
            t, share * (1 - share) * interval.dt, old
        )(noise)
        _, gap_change = jax.jvp(lambda x: gaps(interval.start, x), (old,), (bridge_noise,))
        gap_left = before + share * (after - before) + chosen(met, gap_change)
        guess = (
            old
            + share * (new - old)
            + bridge_noise
            - finite(gap_left * reciprocal(width)) * way
        )
        # A path may end where it began, as in a bounce.
        by_drift = interval.dt * dynamics.whole_drift(t, old)
        scale = jnp.abs(new - old) + jnp.abs(way) + jnp.abs(by_drift)
        distance, is_ahead = towards(gaps, approach, met), before > 0
        point, lands = land(distance, t, guess, scale, is_ahead, dynamics.surface)
        # Near a corner, the path may have landed on another wall.
        is_on = ~(gaps(t, point) > 0)
        wall = jnp.where(lands & ~jnp.any(met & is_on), first_of(is_on), met)
        # If the landing failed, the end of the passage stands in, if it is beyond the wall.
        return Touch(
            wall & (~is_ahead | lands | (after <= 0)),
            jnp.where(is_ahead & ~lands, 1, share),
            jnp.where(is_ahead, jnp.where(lands, point, new), old),
        )

    def _with_quiet_walls(
        self, approach: Approach, interval: Interval, rest: Scalar, passage: Passage
    ) -> Approach:
        """Return `approach` with exact crossings for the walls that have almost no noise.

        Without noise, a distance follows a parabola, whose initial slope the drift gives. A
        path can then leave a wall and return within a step. The bridge of such a wall is
        replaced by a line with the same root as the parabola.
        """
        before, after, chance, width, way, bend = approach
        contact = self.contact(interval.start, passage.old)
        slope, change = contact.rate * interval.dt, after - before
        leaves, size = contact.leaves & ~self.absorb, jnp.abs(slope) + jnp.abs(change)
        # Compare noise and drift as over a whole step. Over a short part of a step, the
        # noise would always dominate.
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
    """Return a mask of the first true entry of `flags`, if there is one."""
    return flags & (jnp.arange(len(flags)) == jnp.argmax(flags))


def _independent_touches(chances: Entries, level: Scalar, levels: Entries) -> Walls:
    """Return which walls are touched, each independently with its entry of `chances`.

    The uniform `level` picks the lowest touched wall, and the uniform `levels` decide the
    later walls. So a wall is touched exactly if `level` is below the chance of any touch.
    """
    none_before = jnp.cumprod(jnp.append(1, 1 - chances[:-1]))
    is_reached = level < jnp.cumsum(chances * none_before)
    return first_of(is_reached) | (is_reached & (levels < chances))
