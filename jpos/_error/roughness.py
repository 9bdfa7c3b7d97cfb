"""The smoothness of the drift and the diffusion between the two ends of a step.

Grids that all step over a narrow feature agree with each other, so no comparison of grids
shows it. The coefficients are therefore evaluated at five evenly spaced points on the
*chord* of a step, the straight line between its ends in time and state. From double to
single spacing, the mean square of their second differences

- falls by 16 or more if the coefficients are smooth,
- falls by 2 at a jump, and
- does not fall at a feature that is narrower than the spacing.

A feature that is narrower than the chord also makes the coefficients both rise and fall
steeply. A pulse that is too narrow for any of the points is found from the comparisons,
such as `x > a`, that switch it on and off. The rates of jumps are surveyed as a part of the
drift.

A wall is too narrow for the steps if it comes out to meet the chords, as a small target or
a thin slab does: its distance is then far less in the middle of a chord than at the ends.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.scaling import reciprocal
from jpos._base.state import State, States, Time
from jpos._base.xla import materialised
from jpos._problem.timeline import Position, Timeline
from jpos._run.plan.plan import Plan
from jpos._run.plan.scheme import resolves_motion
from jpos._run.setup.problem import Problem
from jpos._step.dynamics import Dynamics
from jpos._trace.switches.signatures import outermost_changes
from jpos._trace.switches.switches import Point, as_points, switches_of

# The length of `Roughness.change`. With more steps than this, neighbours share a bin.
NUM_BINS = 1024
# The largest ratio `narrow / wide` that a single jump on a chord gives.
_AT_A_JUMP = 2 / 3
# The largest ratios `narrow / wide` that count as smooth and as continuous. Smooth
# coefficients give 1/16, a kink 1/8, and a jump 1/2.
_SMOOTH, _CONTINUOUS = 0.09, 0.25
# The shares of the steps' variance below which a feature is negligible, and below which it
# is mere rounding. For ripples, the share is about the error that they cause.
_NEGLIGIBLE, _ROUNDING = 1e-5, 1e-10
# The share of the chords near a wall that it may come out to meet, and a number of chords
# that is put down to chance.
_MOST_MET, _BY_CHANCE = 0.03, 2
# A pulse counts as short if it fills less than this share of the stretch that is searched.
_SHORT = 1 / 8
# The ends of a chord are taken this far inside, since a switch may lie on them.
_INSIDE = 1e-4
# Multiples of this number, modulo one, spread evenly over the unit interval.
GOLDEN = (5**0.5 - 1) / 2


def assured_order(problem: Problem) -> float:
    """Return the weak order that can be relied on if the coefficients are smooth.

    The step error then has an expansion in powers of the step (Talay and Tubaro, 1990), but
    with events or stiff modes the expansion may not hold yet. Beside the faces of a
    support, the orders that published problems show lie between 1 and 2.
    """
    if problem.has_outcomes or not resolves_motion(problem):
        return 1
    return problem.order if problem.sde.support is None else min(problem.order, 1.5)


class Roughness(NamedTuple):
    """How far the coefficients are from smooth along the steps of a run.

    `narrow`, `wide` and `peak` are mean squares over the time, as shares of a step's
    variance. Each has one row for the drift and one for the diffusion.

    Attributes:
        narrow: The second differences at single spacing.
        wide: The second differences at double spacing.
        peak: The lesser of the steepest rise and the steepest fall along a chord.
        change: Each step's length times the rate at which the coefficients change, summed
            in at most `NUM_BINS` bins of consecutive steps.
        near_wall: The number of chords that come near an absorbing or resetting wall.
        met_wall: The number of chords that a wall comes out to meet.
    """

    narrow: Float[Any, "2 dim"]
    wide: Float[Any, "2 dim"]
    peak: Float[Any, "2 dim"]
    change: Float[Any, " bins"]
    near_wall: Any = 0
    met_wall: Any = 0

    @property
    def is_unresolved(self) -> Any:
        """Whether a coefficient or a wall has a feature too narrow for the steps."""
        is_narrow = self.narrow + self.peak - _AT_A_JUMP * self.wide > _NEGLIGIBLE
        return is_narrow.any() | (self.met_wall > _MOST_MET * self.near_wall + _BY_CHANCE)

    @property
    def has_jump(self) -> Any:
        """Whether the drift, and whether the diffusion, is discontinuous."""
        return (self.narrow - _ROUNDING > _CONTINUOUS * self.wide).any(axis=1)

    @property
    def has_kink(self) -> Any:
        """Whether the drift, and whether the diffusion, has a kink or a pole.

        Only a kink or a pole that shows beside the curvature counts.
        """
        return (self.narrow - _ROUNDING > _SMOOTH * self.wide).any(axis=1)

    def is_clipped(self, problem: Problem) -> Any:
        """Return whether the paths meet a sharp change of the diffusion, as where a root is
        clipped at zero, and no support provides for that.
        """
        is_large = (self.narrow[1] > _NEGLIGIBLE).any()
        return self.has_kink[1] & is_large & (problem.sde.support is None)

    def may_stall(self, problem: Problem) -> Any:
        """Return whether the step error may stay the same over several grids.

        That happens if the diffusion is clipped beside a wall.
        """
        return self.is_clipped(problem) & bool(problem.sde.boundary)

    def order(self, problem: Problem, clips_root: bool) -> Any:
        """Return the weak order to expect of the step error.

        A kink leaves order 1. A jump in the diffusion leaves 1/2. So does a kink in the
        diffusion beside a boundary, since a Brownian bridge takes the noise to be constant.
        An equation that `clips_root` has about 3/4, if the paths meet that kink. With a
        support, a kink in the diffusion is taken to be the root at a face.
        """
        has_kink = self.has_kink & np.array([True, problem.sde.support is None])
        is_rough = self.has_jump[1] | (has_kink[1] & bool(problem.sde.boundary))
        is_clipped = self.is_clipped(problem) & clips_root & ~is_rough
        smooth_order = assured_order(problem)
        order = smooth_order - (smooth_order - 1) * (has_kink.any() | is_rough)
        return order - is_rough / 2 - is_clipped / 4


class Survey(NamedTuple):
    """The running measurement of the roughness on the first few paths, the probes.

    Attributes:
        roughness: The sum over the steps so far.
        extent: The largest absolute value so far of each coordinate of one path.
        elapsed: The time from `t0` at which the last surveyed step ended.
        states: The states of the probes at that time.
    """

    roughness: Roughness
    extent: State
    elapsed: Time
    states: States

    @classmethod
    def of(cls, elapsed: Time, states: States) -> "Survey":
        zero = jnp.zeros((2, len(states)), states.dtype)
        change, none = jnp.zeros(NUM_BINS, states.dtype), jnp.zeros((), states.dtype)
        roughness = Roughness(zero, zero, zero, change, none, none)
        return cls(roughness, zero[0], elapsed, states)

    def extended(self, ensemble: Ensemble, states: States) -> "Survey":
        """Return the survey with its `extent` raised to cover `states`.

        One path suffices, since the extent matters only for a narrow ensemble.
        """
        size = ensemble.max(jnp.abs(states[:, :1]))
        return self._replace(extent=jnp.maximum(self.extent, size))

    def after(
        self,
        plan: Plan,
        ensemble: Ensemble,
        grid: Timeline,
        position: Position,
        states: States,
        stride: Any,
    ) -> "Survey":
        """Return the survey after the step that has taken the probes to `states`.

        The step stands for `stride` steps, of which the others are not surveyed.
        """
        probes, dtype, dynamics = _probes(ensemble, states), states.dtype, _surveyed(plan)
        t0, dt = grid.t0.astype(dtype), position.elapsed - self.elapsed
        moves = states - self.states
        if plan.events.jumps or (plan.events.domain and plan.events.domain.resets):
            # A path does not pass through the states that it leaps over.
            reach = each(functools.partial(_reach, plan, t0 + self.elapsed, dt))(
                self.states
            )
            moves = jnp.clip(moves, -reach, reach)
        values = self._along(dynamics, t0, position, moves)
        pulses = jnp.zeros_like(values[0])
        if plan.equation.has_steps or plan.events.jumps:
            pulses = jnp.maximum(
                self._pulses(dynamics, t0, position, self.states + moves), 0
            )
        # A sum over the paths takes long to compile, so three means share one sum.
        changes = finite(jnp.ptp(values, axis=0)) + pulses
        sizes = jnp.abs(jnp.stack([moves, self.states])), changes
        (step, size), change = jnp.split(probes.mean(jnp.concatenate(sizes)), 2)
        # A stiff drift changes by far more than a step, and must not saturate the
        # bound in `share`.
        unit = reciprocal(
            step[None] + 8 * change + 1e3 * jnp.finfo(dtype).eps * size[None]
        )[..., None]

        def share(difference: Array) -> Array:
            # Bounded, so that a few paths near a pole do not decide.
            square = (difference * jnp.expand_dims(unit, range(difference.ndim - 3))) ** 2
            return finite(square / (1 + square))

        f, rises = values[1:-1], jnp.diff(values, axis=0)
        rise, fall = jnp.max(rises, axis=0), -jnp.min(rises, axis=0)
        peaks = jnp.maximum(jnp.minimum(rise, fall), pulses)
        narrow, wide, peak = probes.mean(
            jnp.stack(
                [
                    jnp.mean(share(f[:-2] - 2 * f[1:-1] + f[2:]), axis=0),
                    share(f[0] - 2 * f[2] + f[4]),
                    share(peaks),
                ]
            )
        )
        by_drift, by_noise = jnp.sum(change, axis=1) * reciprocal(jnp.sum(step))
        number = jnp.maximum(position.num_done - 1, 0)
        bin_index = number * NUM_BINS // jnp.maximum(grid.num_steps, NUM_BINS)
        old, weight = self.roughness, stride * dt / (grid.t1 - grid.t0).astype(dtype)
        near_wall, met_wall = self._at_walls(plan, probes, t0 + self.elapsed, dt, moves)
        roughness = Roughness(
            old.narrow + weight * narrow,
            old.wide + weight * wide,
            old.peak + weight * peak,
            old.change.at[bin_index].add(jnp.minimum(by_drift + by_noise**2, 1)),
            old.near_wall + near_wall,
            old.met_wall + met_wall,
        )
        return Survey(roughness, self.extent, position.elapsed, states)

    def _at_walls(
        self, plan: Plan, probes: Ensemble, t: Time, dt: Time, moves: States
    ) -> Float[Array, "2"]:
        """Count the chords that come near a wall, and those that a wall comes out to meet.

        The chords are doubled in length, so that a wall cannot hide by stopping the paths.
        """
        domain = plan.events.domain
        if domain is None or not (domain.stops or domain.resets):
            return jnp.zeros(2, moves.dtype)
        first, middle, last = (
            each(functools.partial(domain.gaps, t + dt / 2))(self.states + n * moves)
            for n in range(3)
        )
        is_inside = first > 0
        is_met = is_inside & (last > 0) & (middle < (first + last) / 4)
        is_near = is_met | (is_inside & (jnp.minimum(middle, last) < first / 2))
        flags = jnp.stack([is_near, is_met]).any(axis=1)
        return probes.size * probes.mean(flags.astype(moves.dtype))

    def _along(
        self, dynamics: Dynamics, t0: Time, position: Position, moves: States
    ) -> Float[Array, "7 2 dim probes"]:
        """Return `_increments` at both ends of each chord, and at five points between.

        Each path has the five points at another offset. So if all paths share a chord, as
        for a component that acts as a clock, together they cover it finely.
        """
        (dim, count), dtype = moves.shape, moves.dtype
        dt = position.elapsed - self.elapsed
        offset = (position.num_done.astype(dtype) * GOLDEN) % 1
        places = np.arange(5 * count).reshape(5, 1, count).astype(dtype)
        shares = (places + (0.5 + offset) / 2) / (5 * count)
        shares = jnp.concatenate(
            [0 * shares[:1] + _INSIDE, shares, 0 * shares[:1] + 1 - _INSIDE]
        )
        points = (self.states[None] + shares * moves[None]).swapaxes(0, 1).reshape(dim, -1)
        values = each(functools.partial(_increments, dynamics, dt))(
            t0 + self.elapsed + shares.ravel() * dt, points
        )
        return jnp.moveaxis(materialised(values).reshape(2, dim, 7, count), 2, 0)

    def _pulses(
        self, dynamics: Dynamics, t0: Time, position: Position, states: States
    ) -> Float[Array, "2 dim probes"]:
        """Return what a short pulse in a coefficient would add in the step.

        The pulse lies between the first and the last flip of a comparison along the chord.
        It counts only if it is so short that the points of `_along` may miss it. If the
        flips are spread over the chord, the search zooms in on the first until a single
        pulse is left, which then stands for a train of them.
        """
        t, dt = t0 + self.elapsed, position.elapsed - self.elapsed
        increments = functools.partial(_increments, dynamics, dt)
        switches, arrays = switches_of(increments, t, states[:, 0])
        if not switches.are_comparisons().any():
            return jnp.zeros((2, *states.shape), states.dtype)

        def pulse(start: Point, end: Point) -> Array:
            every = np.ones_like(switches.are_steps())

            def zoomed(search: tuple[Array, ...]) -> tuple[Array, ...]:
                first, _, window = search
                # The window begins a little before the first flip that is known.
                low, window = jnp.maximum(first - window * _SHORT**2, 0), window * _SHORT
                ends = (start + share * (end - start) for share in (low, low + window))
                return *(
                    low + window * outermost_changes(switches, arrays, every, *ends)
                ), window

            def is_crowded(search: tuple[Array, ...]) -> Array:
                first, last, window = search
                return (last - first >= _SHORT * window) & (window > _SHORT**5)

            whole = tuple(jnp.asarray([0, 1, 1], start.dtype) / _SHORT)
            first, last, window = lax.while_loop(is_crowded, zoomed, whole)
            length = jnp.where(
                last - first < _SHORT * window, jnp.maximum(last - first, 0), 0
            )
            shares = first + length * np.array([-0.5, 0.5, 1.5], length.dtype)
            points = start[None] + shares[:, None] * (end - start)[None]
            before, inside, after = jax.vmap(increments)(points[:, 0], points[:, 1:])
            excess = jnp.abs(inside - (before + after) / 2) - jnp.abs(after - before)
            duty = length / window
            return finite(excess * jnp.stack([duty, jnp.sqrt(duty)])[:, None])

        return each(pulse)(as_points(t, self.states), as_points(t + dt, states))


def _surveyed(plan: Plan) -> Dynamics:
    """Return the equation, with the mean effect of any jumps added to its drift."""
    dynamics, jumps = plan.equation.dynamics, plan.events.jumps
    if jumps is None:
        return dynamics
    return jumps.channels.added_to(dynamics, jumps.channels.typical_words)


def _reach(plan: Plan, t: Time, dt: Time, x: State) -> State:
    """Return about the furthest that drift and noise take each component in a step."""
    dynamics = plan.equation.dynamics
    by_noise = _increments(dynamics, dt, t, x)[1]
    return 2 * dt * jnp.abs(dynamics.whole_drift(t, x)) + 4 * jnp.abs(by_noise)


def _increments(dynamics: Dynamics, dt: Time, t: Time, x: State) -> Float[Array, "2 dim"]:
    """Return what the drift, and a fixed noise of random signs, add in a step from `x`."""
    signs = np.random.default_rng(0).choice([-1, 1], dynamics.num_noises).astype(x.dtype)
    by_noise = dynamics.diffusion.increment(t, dt, x)(jnp.asarray(signs))
    return jnp.stack([dt * dynamics.drift(t, x), by_noise])


def _probes(ensemble: Ensemble, states: States) -> Ensemble:
    """Return the ensemble of the probes alone, whose `states` each device holds."""
    return replace(ensemble, size=states.shape[1] * ensemble.num_devices)
