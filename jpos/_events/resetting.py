"""Walls at which a path takes a new state, and goes on.

The path is followed to the first wall that it touches, where the rest of its state is drawn
from the Brownian bridge. From the new state it takes the rest of the step with fresh noise,
which the strong Markov property allows, and may touch a wall again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._dynamics import Dynamics
from .._ensemble.random import Stream, substream, to_normal, to_uniform, words
from .._ensemble.scaling import reciprocal
from .._ensemble.sums import finite
from .._schemes.base import AbstractScheme
from .._state import State, Time
from .._tracing.derivatives import refused
from .._tracing.rounding import rounding
from .._types import Bits, Flag, Scalar
from . import bridge
from .absorbing import Approach, Entries, Region, chance_of_any, chosen, towards
from .domain import Domain, Interval, Passage, Stop
from .landing import land

# For one path in one step.
MAX_RESETS = 1024
# A wall counts as one without noise if that is under this share of a step's drift.
_QUIET = 1e-3

_NO_DERIVATIVE = (
    "With `boundary=Resetting(...)`, a derivative would miss the change in which paths are "
    "reset. Take a central difference of two solves with one key. What `measure` alone "
    "depends on has a derivative."
)

Walls = Bool[Array, " entries"]


class Reset(NamedTuple):
    """What to `apply` at these `entries` of the distance."""

    entries: Bool[np.ndarray, " entries"]
    apply: Callable[[Time, State], State]


class _Touch(NamedTuple):
    """The `wall` that a path touched first, if any, after this `share` of its way."""

    wall: Walls
    share: Scalar
    point: State


class _Progress(NamedTuple):
    """The `passage` over the last `share` of a step, after so many resets."""

    passage: Passage
    share: Scalar
    num_done: Int[Array, ""]
    has_stopped: Flag
    goes_on: Flag


@dataclass(frozen=True)
class ResettingRegion(Region):
    """Entries that none of the `maps` has stop a path. The explicit `scheme` takes the rest
    of a step, within the `box`."""

    maps: Sequence[Reset]
    scheme: AbstractScheme
    box: Domain

    @property
    def stops(self) -> bool:
        return bool(self._absorbs.any())

    @property
    def resets(self) -> bool:
        return True

    def holds(self, t: Time, x: State) -> Flag:
        return jnp.any(~(self.gaps(t, x) > 0) & self._absorbs) & jnp.all(jnp.isfinite(x))

    def signals(self, t: Time, x: State) -> Float[Array, " signals"]:
        return jnp.concatenate([self.gaps(t, x), *(own.apply(t, x) for own in self.maps)])

    def settle(self, t: Time, passage: Passage) -> State:
        def passed(passage: Passage) -> Walls:
            # A path that a bounce has left on a wall does not meet it again.
            before, after = (self.gaps(t, x) for x in passage)
            is_beyond = ~(after >= -self._margin(t, passage.new))
            is_moving = jnp.all(jnp.isfinite(passage.new)) & ~self.holds(t, passage.new)
            return (is_beyond | ((after <= 0) & (after < before))) & is_moving

        def reset(now: tuple[State, Walls, Array]) -> tuple[State, Walls, Array]:
            x, walls, num_done = now
            new = self._applied(t, x, _first(walls))
            return new, passed(Passage(x, new)), num_done + 1

        def settled() -> State:
            first = passage.new, passed(passage), jnp.int32(0)
            return lax.while_loop(
                lambda now: jnp.any(now[1]) & (now[2] < MAX_RESETS), reset, first
            )[0]

        return refused(_NO_DERIVATIVE, settled)

    def stop(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, stream: Stream
    ) -> Stop:
        # A linear part is slow here, and the rest of a step has a length for each path.
        dynamics = replace(dynamics, drift=dynamics.whole_drift, linear=None)

        def to_next_wall(now: _Progress) -> _Progress:
            own = substream(stream, now.num_done)
            touch = self._touch(dynamics, interval, now, substream(own, 0))
            share = now.share * (1 - touch.share)
            rest = _last(interval, share)
            x = dynamics.retracted(
                rest.start, self._applied(rest.start, touch.point, touch.wall)
            )
            end = self._stepped(dynamics, rest, x, substream(own, 1))
            stops = jnp.any(touch.wall & self._absorbs)
            goes_on = jnp.any(touch.wall) & ~stops
            end = jnp.where(goes_on, end, jnp.where(stops, touch.point, now.passage.new))
            return _Progress(Passage(x, end), share, now.num_done + 1, stops, goes_on)

        def stopped() -> Stop:
            one, no = jnp.ones_like(interval.dt), jnp.array(False)
            last = lax.while_loop(
                lambda now: now.goes_on & (now.num_done <= MAX_RESETS),
                to_next_wall,
                _Progress(passage, one, jnp.int32(0), no, ~no),
            )
            return Stop(last.passage.new, last.has_stopped, one, last.goes_on)

        return refused(_NO_DERIVATIVE, stopped)

    @property
    def _absorbs(self) -> Bool[np.ndarray, " entries"]:
        return ~np.any([own.entries for own in self.maps], axis=0)

    def _margin(self, t: Time, x: State) -> Entries:
        """How far beyond each wall a path may be that has landed on it."""
        return 16 * rounding(self.gaps, t, x)

    def _applied(self, t: Time, x: State, wall: Walls) -> State:
        new = x
        for own in self.maps:
            new = jnp.where(jnp.any(wall & own.entries), own.apply(t, x), new)
        return self.box.settle(t, Passage(x, new))

    def _stepped(
        self, dynamics: Dynamics, interval: Interval, x: State, stream: Stream
    ) -> State:
        counts = np.cumsum([dynamics.num_noises, self.scheme.num_auxiliary(dynamics)])
        *normal, others = jnp.split(_words(stream, counts[1] + self.box.num_words), counts)
        noise, auxiliary = (to_normal(part).astype(x.dtype) for part in normal)
        end = self.scheme.step(dynamics, interval.start, interval.dt, x, noise, auxiliary)
        end = dynamics.retracted(interval.end, end)
        return self.box.deflect(dynamics, interval, Passage(x, end), others)

    def _touch(
        self, dynamics: Dynamics, whole: Interval, now: _Progress, stream: Stream
    ) -> _Touch:
        (old, new), interval = now.passage, _last(whole, now.share)
        drawn = self._approach(dynamics, interval, now.passage)
        approach = self._with_quiet_walls(dynamics, interval, now, drawn)
        count = len(approach.chance)
        bits = _words(stream, 3 * count + 1 + dynamics.num_noises)
        level, levels, uniform = jnp.split(
            to_uniform(bits[: 2 * count + 1], old.dtype), [1, count + 1]
        )
        normal, noise = jnp.split(
            to_normal(bits[2 * count + 1 :]).astype(old.dtype), [count]
        )

        # At first it is known that the path was selected.
        known = jnp.where(now.num_done == 0, chance_of_any(drawn.chance), 1)
        touches = _touches(approach.chance, level[0] * known, levels)
        before, after, _, width, _ = approach
        shares = bridge.touching_time(before, after, width, normal, uniform)
        shares = jnp.where(before > 0, finite(shares), 0)
        # Of walls that are met together, one that stops the path comes first.
        order = jnp.where(touches, shares - 1e-6 * self._absorbs, jnp.inf)
        met = touches & (jnp.arange(count) == jnp.argmin(order))
        before, after, _, width, way = (chosen(met, values) for values in approach)
        share, is_ahead = chosen(met, shares), before > 0

        t = interval.at(share)
        aside = dynamics.diffusion.increment(t, share * (1 - share) * interval.dt, old)(
            noise
        )
        _, closer = jax.jvp(lambda x: self.gaps(interval.start, x), (old,), (aside,))
        left = before + share * (after - before) + chosen(met, closer)
        guess = old + share * (new - old) + aside - finite(left * reciprocal(width)) * way
        scale = (
            jnp.abs(new - old)
            + jnp.abs(way)
            + jnp.abs(interval.dt * dynamics.drift(t, old))
        )
        distance = towards(self.gaps, drawn, met)
        point, lands = land(distance, t, guess, scale, is_ahead, dynamics.surface)
        # Without a point on the wall, the end stands in if it lies beyond.
        is_found = ~is_ahead | lands | (after <= 0)
        point = jnp.where(is_ahead, jnp.where(lands, point, new), old)
        # Near a corner, the path may have landed on another wall.
        is_on = ~(self.gaps(t, point) > 0)
        wall = jnp.where(lands & ~jnp.any(met & is_on), _first(is_on), met)
        return _Touch(wall & is_found, jnp.where(is_ahead & ~lands, 1, share), point)

    def _with_quiet_walls(
        self, dynamics: Dynamics, interval: Interval, now: _Progress, approach: Approach
    ) -> Approach:
        """Without noise, a distance follows a parabola, whose first slope the drift gives.
        A path can then leave a wall and return within a step. Such an entry becomes the
        line with the same zero."""
        (t, _, dt), (old, new), (before, after, chance, width, way) = (
            interval,
            now.passage,
            approach,
        )
        _, rate = jax.jvp(self.gaps, (t, old), (jnp.ones_like(t), dynamics.drift(t, old)))
        slope, change, margin = rate * dt, after - before, self._margin(t, old)
        # As in a whole step, since a short one has hardly any drift beside its noise.
        is_quiet = width * jnp.sqrt(now.share) <= _QUIET * (
            jnp.abs(slope) + jnp.abs(change)
        )
        leaves = (before <= 0) & (before >= -margin) & (rate > 0) & ~self._absorbs
        is_quiet &= ((before > 0) | leaves) & jnp.all(jnp.isfinite(new))
        meets = jnp.where(leaves, change < -margin, after <= 0)

        size = jnp.abs(before) + jnp.abs(slope) + jnp.abs(change)
        c, b, a = (
            part * reciprocal(size)
            for part in (jnp.maximum(before, 0), slope, change - slope)
        )
        root = jnp.sqrt(jnp.maximum(b * b - 4 * a * c, 0))
        zero = jnp.where(b > 0, (b + root) / (-2 * a), 2 * c / (root - b))
        zero = jnp.clip(finite(zero), jnp.finfo(t.dtype).eps, 1)
        return Approach(
            jnp.where(is_quiet, zero * size, before),
            jnp.where(is_quiet, (zero - 1) * size, after),
            jnp.where(is_quiet, meets, chance),
            jnp.where(is_quiet, 0, width),
            way,
        )


def _touches(chances: Entries, level: Scalar, levels: Entries) -> Walls:
    """Independent outcomes. There is one if `level` is under the chance of any."""
    none_before = jnp.cumprod(jnp.append(1, 1 - chances[:-1]))
    is_reached = level < jnp.cumsum(chances * none_before)
    return _first(is_reached) | (is_reached & (levels < chances))


def _first(flags: Walls) -> Walls:
    return flags & (jnp.arange(len(flags)) == jnp.argmax(flags))


def _last(interval: Interval, share: Scalar) -> Interval:
    return Interval(interval.at(1 - share), interval.end, share * interval.dt)


def _words(stream: Stream, count: int) -> Bits:
    return words(stream, jnp.zeros(1, jnp.uint32), count)[:, 0]
