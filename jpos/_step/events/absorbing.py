"""A boundary at which paths stop."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jpos._base.ensemble import column_sums, finite, or_one
from jpos._base.random.streams import Stream, own_words, pick, to_normal, to_uniform
from jpos._base.scaling import length, reciprocal
from jpos._base.state import State, Time
from jpos._base.types import Flag, Scalar
from jpos._step.diffusion.base import Coefficient
from jpos._step.dynamics import Dynamics
from jpos._trace.autodiff import held
from jpos._trace.rounding import rounding

from . import bridge
from .domain import Domain, Interval, Passage, Stop
from .landing import land

Entries = Float[Array, " entries"]

# The noise is probed at most this many of its standard deviations from the path.
_MAX_PROBE = 2
# The part of a bend that is left out, in standard deviations of the noise.
_LEAST_BEND = 0.2


class Approach(NamedTuple):
    """For each entry of the distance: its values at both ends of a step, the chance that it
    touched zero, the size of its noise, and the likeliest move that adds as much to it. The
    drift takes it below its chord by `bend * s * (1 - s)` after the share `s` of the
    step."""

    before: Entries
    after: Entries
    chance: Entries
    width: Entries
    way: Float[Array, "entries dim"]
    bend: Entries


@dataclass(frozen=True)
class Region(Domain):
    """Where every entry of `distance` is positive. A path may start beyond those entries
    that are `lenient`."""

    distance: Callable[[Time, State], Entries]
    lenient: Bool[np.ndarray, " entries"]

    @property
    def stops(self) -> bool:
        return True

    def gaps(self, t: Time, x: State) -> Entries:
        return self.distance(t, x)

    def with_gaps(self, gaps: Coefficient) -> Self:
        return replace(self, distance=gaps)

    def excludes(self, t: Time, x: State, continued: bool) -> Flag:
        t, x = lax.stop_gradient((t, x))
        gaps = jnp.where(self.lenient, jnp.inf, self.gaps(t, x))
        nearest = jnp.arange(len(gaps)) == jnp.argmin(gaps)
        slack = rounding(lambda t, x: chosen(nearest, self.gaps(t, x)), t, x)
        is_inside = jnp.all(gaps >= -4 * slack)
        return ~(is_inside | continued) & jnp.all(jnp.isfinite(x))

    def holds(self, t: Time, x: State) -> Flag:
        return self._is_outside(t, x)

    def risk(self, dynamics: Dynamics, interval: Interval, passage: Passage) -> Scalar:
        return chance_of_any(self.approach(dynamics, interval, passage).chance)

    def stop(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, stream: Stream
    ) -> Stop:
        (old, new), approach = passage, self.approach(dynamics, interval, passage)
        first, second, third = own_words(stream, 3)
        met = pick(approach.chance, to_uniform(first, old.dtype))
        before, after, chance, width, way, bend = (
            chosen(met, values) for values in approach
        )
        # The boundary itself may have leapt past the path, at a breakpoint.
        is_passed = ~jnp.all(approach.before > 0)
        before = jnp.where(is_passed, 1, before)
        normal, uniform = to_normal(second), to_uniform(third, old.dtype)
        share = bridge.touching_time(before, after, width, normal, uniform)
        dips = (after > 0) & (bridge.clearance(before, after, bend) == 0)
        unit = reciprocal(before + jnp.abs(after) + bend)
        terms = (unit * term for term in (before, after - before - bend, bend))
        share = jnp.where(dips, lax.stop_gradient(bridge.first_zero(*terms)), share)
        left = finite((before + share * (after - before)) * reciprocal(width))
        by_drift = interval.dt * jnp.abs(dynamics.whole_drift(interval.start, old))
        point, lands = land(
            towards(self.gaps, approach, met),
            interval.at(share),
            old + share * (new - old) - left * way,
            scale=jnp.abs(new - old) + jnp.abs(way) + jnp.where(dips, by_drift, 0),
            wanted=~is_passed,
            surface=dynamics.surface,
        )
        return Stop(
            jnp.where(is_passed, old, jnp.where(lands, point, new)),
            is_passed | lands | jnp.any(approach.after <= 0),
            chance / or_one(column_sums(approach.chance)),
        )

    def extended(self, coefficient: Coefficient) -> Coefficient:
        def guarded(t: Time, x: State) -> PyTree[Array]:
            is_outside = self._is_outside(t, x)
            return jax.tree.map(
                lambda leaf: jnp.where(is_outside, finite(leaf), leaf), coefficient(t, x)
            )

        return guarded

    def _is_outside(self, t: Time, x: State) -> Flag:
        return ~jnp.all(self.gaps(t, x) > 0) & jnp.all(jnp.isfinite(x))

    def approach(
        self, dynamics: Dynamics, interval: Interval, passage: Passage
    ) -> Approach:
        old, new = passage
        before, after = self.gaps(interval.start, old), self.gaps(interval.end, new)
        # Outside, a distance such as a logarithm may be undefined.
        after = jnp.where(jnp.isnan(after), -before, after)
        noise = functools.partial(self._noise, dynamics, interval, (old + new) / 2)
        entries = jnp.eye(len(before), dtype=old.dtype)
        width, way = jax.vmap(noise)(entries, (before + after) / 2)
        bend = held(lambda: self._bend(dynamics, interval, passage, width))
        share = lax.stop_gradient(bridge.clearance(before, after, bend))
        chance = bridge.touching_chance(share * before, share * after, width)
        # The boundary must not hide a step that blew up.
        chance = jnp.where(jnp.all(jnp.isfinite(new)), chance, 0)
        return Approach(before, after, chance, width, way, bend)

    def _bend(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, width: Entries
    ) -> Entries:
        """From the rates at which the drift changes the distance at both ends of a step. A
        bend that is small beside the noise is left out, since the noise itself causes
        it."""

        def rate(t: Time, x: State) -> Entries:
            return jax.jvp(
                self.gaps, (t, x), (jnp.ones_like(t), dynamics.whole_drift(t, x))
            )[1]

        first, last = rate(interval.start, passage.old), rate(interval.end, passage.new)
        return jnp.maximum(
            finite(interval.dt * (last - first) / 2) - _LEAST_BEND * width, 0
        )

    def _noise(
        self, dynamics: Dynamics, interval: Interval, x: State, entry: Entries, gap: Array
    ) -> tuple[Array, State]:
        """One entry's `width` and `way`, taken halfway from `x` to the boundary. Where the
        noise varies with the distance, that cancels the error of first order."""
        t = interval.at(0.5)

        def at(x: State) -> tuple[Array, State]:
            increment = dynamics.diffusion.increment(t, interval.dt, x)
            (slope,) = jax.vjp(lambda x: self.gaps(t, x), x)[1](entry)
            pull = dynamics.diffusion.transposed(increment, finite(slope))
            width = finite(length(pull))
            return width, finite(increment(pull * reciprocal(width)))

        width, way = at(x)
        is_near = jnp.abs(gap) < 2 * _MAX_PROBE * width
        probe = jnp.where(is_near, gap, 0) / jnp.where(is_near, 2 * width, 1)
        return at(
            x - jnp.maximum(jnp.where(is_near, probe, _MAX_PROBE * (gap > 0)), 0) * way
        )


def chance_of_any(chances: Entries) -> Scalar:
    return functools.reduce(lambda a, b: a + b * (1 - a), chances)


def towards(
    gaps: Callable[[Time, State], Entries], approach: Approach, met: Bool[Array, " entries"]
) -> Callable[[Time, State], Scalar]:
    """The distance from the wall that is `met`. Near a corner, the way to it may lead
    through another, and then it is the distance from that."""
    sizes = lax.stop_gradient(jnp.abs(approach.before) + jnp.abs(approach.after))
    units = jnp.where(jnp.isfinite(sizes), finite(1 / sizes), 1)

    def distance(t: Time, x: State) -> Scalar:
        scaled = gaps(t, x) * units
        least = functools.reduce(lambda a, b: jnp.where(a < b, a, b), scaled)
        return jnp.where(least < 0, least, chosen(met, scaled))

    return distance


def chosen(is_chosen: Array, values: Array) -> Array:
    is_chosen = is_chosen.reshape(-1, *[1] * (values.ndim - 1))
    return column_sums(jnp.where(is_chosen, values, 0))
