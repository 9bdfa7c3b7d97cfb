"""An absorbing boundary, at which paths stop.

A step treats the walls as flat and independent. A path touches each with the probability
that a Brownian bridge does, corrected for the curvature that the drift gives its distance.
It stops on the wall, at a time drawn from that bridge.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jpos._base.ensemble import column_sums, finite, or_one
from jpos._base.random.streams import Stream, pick, single_words, to_normal, to_uniform
from jpos._base.scaling import length, reciprocal
from jpos._base.state import State, Time
from jpos._base.types import Flag, Scalar
from jpos._base.xla import materialised
from jpos._step.diffusion.base import Coefficient
from jpos._step.dynamics import Dynamics
from jpos._step.support.box import Support
from jpos._trace.autodiff import held
from jpos._trace.rounding import rounding

from . import bridge
from .domain import Domain, Interval, Passage, Stop
from .landing import land

Entries = Float[Array, " entries"]

# Bounds how far from the path the diffusion is evaluated, in standard deviations.
_MAX_PROBE = 2
# The part of a bend that is put down to the noise and left out, in standard deviations.
_LEAST_BEND = 0.2


class Approach(NamedTuple):
    """How a path moves relative to each wall in one step.

    A wall is one entry of the distance function.

    Attributes:
        before: The distance at the start of the step.
        after: The distance at the end of the step.
        chance: The probability that the distance touched zero.
        width: The standard deviation of the distance's noise over the step.
        way: The likeliest move of the state by which noise adds `width` to the distance.
        bend: The drift takes the distance below its chord by `bend * s * (1 - s)` at the
            fraction `s` of the step.
    """

    before: Entries
    after: Entries
    chance: Entries
    width: Entries
    way: Float[Array, "entries dim"]
    bend: Entries


@dataclass(frozen=True)
class Region(Domain):
    """The domain in which every entry of `distance` is positive, with absorbing walls.

    Attributes:
        distance: The function that gives one entry for each wall.
        lenient: The walls beyond which a path may start.
        support: The box that the steps stay in, if there is one.
    """

    distance: Callable[[Time, State], Entries]
    lenient: Bool[np.ndarray, " entries"]
    support: Support | None = field(default=None, kw_only=True)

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
        """Pick a wall by its chance, draw the time of the touch, and land on the wall."""
        (old, new), approach = passage, self.approach(dynamics, interval, passage)
        wall_word, normal_word, uniform_word = single_words(stream, 3)
        met = pick(approach.chance, to_uniform(wall_word, old.dtype))
        before, after, chance, width, way, bend = materialised(
            [chosen(met, values) for values in approach]
        )
        # The boundary itself may have leapt past the path, at a breakpoint.
        is_passed = ~jnp.all(approach.before > 0)
        before = jnp.where(is_passed, 1, before)
        normal, uniform = to_normal(normal_word), to_uniform(uniform_word, old.dtype)
        share = bridge.touching_time(before, after, width, materialised(normal), uniform)
        dips = (after > 0) & (bridge.clearance(before, after, bend) == 0)
        unit = reciprocal(before + jnp.abs(after) + bend)
        terms = (unit * term for term in (before, after - before - bend, bend))
        share = jnp.where(dips, lax.stop_gradient(bridge.first_zero(*terms)), share)
        share = materialised(share)
        # The point on the chord is this many widths from the wall.
        widths_left = finite((before + share * (after - before)) * reciprocal(width))
        by_drift = interval.dt * jnp.abs(dynamics.whole_drift(interval.start, old))
        point, lands = land(
            towards(self.gaps, approach, met),
            interval.at(share),
            old + share * (new - old) - widths_left * way,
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
        """Return the Brownian bridge of the distance to each wall over `passage`."""
        old, new = passage
        before, after = self.gaps(interval.start, old), self.gaps(interval.end, new)
        # Outside, a distance such as a logarithm may be undefined.
        after = jnp.where(jnp.isnan(after), -before, after)
        noise = functools.partial(self._noise, dynamics, interval, (old + new) / 2)
        entries = jnp.eye(len(before), dtype=old.dtype)
        # XLA would compute the widths anew in each kernel that reads them.
        width, way = materialised(jax.vmap(noise)(entries, (before + after) / 2))
        bend = held(lambda: self._bend(dynamics, interval, passage, width))
        share = lax.stop_gradient(bridge.clearance(before, after, bend))
        chance = bridge.touching_chance(share * before, share * after, width)
        if self.support is not None:
            feet = old[None] - (2 * before * reciprocal(width))[:, None] * way
            traps = functools.partial(self._is_trap, self.support, dynamics, interval.start)
            chance = jnp.where(
                held(lambda: jax.vmap(traps)(entries, feet)), after <= 0, chance
            )
        # The boundary must not hide a step that blew up.
        chance = jnp.where(jnp.all(jnp.isfinite(new)), chance, 0)
        return Approach(before, after, chance, width, way, bend)

    def _is_trap(
        self, support: Support, dynamics: Dynamics, t: Time, entry: Entries, beyond: State
    ) -> Flag:
        """Return whether a wall lies on a face of the support that no drift leads off.

        A step lands on such a wall by itself, with the right probability, so a bridge would
        count touches twice. `beyond` is a point on the other side of the wall.
        """
        foot = support.clipped(beyond)
        gaps, rates = jax.jvp(
            lambda x: self.gaps(t, x), (foot,), (dynamics.drift(t, foot),)
        )
        return (chosen(entry > 0, gaps) == 0) & (chosen(entry > 0, rates) <= 0)

    def _bend(
        self, dynamics: Dynamics, interval: Interval, passage: Passage, width: Entries
    ) -> Entries:
        """Return how far the drift bends each distance below its chord.

        The bend comes from the rates at which the drift changes the distance at both ends
        of the step. A bend that is small beside the noise is left out, since the noise
        itself causes it.
        """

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
        """Return the `width` and the `way` of the wall that the one-hot `entry` selects.

        Both are evaluated halfway from `x` to the wall, which is `gap` away. Where the
        diffusion varies with the distance, that cancels the error of first order.
        """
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
    """Return the probability that at least one of several independent events occurs."""
    return functools.reduce(lambda a, b: a + b * (1 - a), chances)


def towards(
    gaps: Callable[[Time, State], Entries], approach: Approach, met: Bool[Array, " entries"]
) -> Callable[[Time, State], Scalar]:
    """Return the scaled distance from the wall that is `met`, for landing on it.

    Near a corner, the way to that wall may lead through another. At a point beyond any
    wall, the function is therefore the most negative of the distances.
    """
    sizes = lax.stop_gradient(jnp.abs(approach.before) + jnp.abs(approach.after))
    units = jnp.where(jnp.isfinite(sizes), finite(1 / sizes), 1)

    def distance(t: Time, x: State) -> Scalar:
        scaled = gaps(t, x) * units
        least = functools.reduce(lambda a, b: jnp.where(a < b, a, b), scaled)
        return jnp.where(least < 0, least, chosen(met, scaled))

    return distance


def chosen(is_chosen: Array, values: Array) -> Array:
    """Return the row of `values` that the one-hot mask selects, or zero if it is empty."""
    is_chosen = is_chosen.reshape(-1, *[1] * (values.ndim - 1))
    return column_sums(jnp.where(is_chosen, values, 0))
