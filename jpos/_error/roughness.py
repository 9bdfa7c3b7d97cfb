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
such as `x > a`, that switch it on and off.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.scaling import reciprocal
from jpos._base.state import State, States, Time
from jpos._base.xla import materialised
from jpos._problem.timeline import Position, Timeline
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
# The ends of a chord are taken this far inside, since a switch may lie on them.
_INSIDE = 1e-4
# Multiples of this number, modulo one, spread evenly over the unit interval.
GOLDEN = (5**0.5 - 1) / 2


def _assured_order(problem: Problem) -> int:
    """Return the weak order that can be relied on if the coefficients are smooth.

    The step error then has an expansion in powers of the step (Talay and Tubaro, 1990), but
    with events or stiff modes the expansion may not hold yet.
    """
    return problem.order if resolves_motion(problem) and not problem.has_events else 1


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
    """

    narrow: Float[Any, "2 dim"]
    wide: Float[Any, "2 dim"]
    peak: Float[Any, "2 dim"]
    change: Float[Any, " bins"]

    @property
    def is_unresolved(self) -> Any:
        """Whether a coefficient has a feature that is too narrow for the steps."""
        return (self.narrow + self.peak - _AT_A_JUMP * self.wide > _NEGLIGIBLE).any()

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

    def may_stall(self, problem: Problem) -> Any:
        """Return whether the step error may stay the same over several grids.

        That happens if the diffusion changes sharply beside a wall, as where the noise
        vanishes there.
        """
        is_large = (self.narrow[1] > _NEGLIGIBLE).any()
        return self.has_kink[1] & is_large & bool(problem.sde.boundary)

    def order(self, problem: Problem) -> Any:
        """Return the weak order to expect of the step error.

        A kink leaves order 1. A jump in the diffusion leaves 1/2. So does a kink in the
        diffusion beside a boundary, since a Brownian bridge takes the noise to be constant.
        """
        is_rough = (self.has_kink if problem.sde.boundary else self.has_jump)[1]
        smooth_order = _assured_order(problem)
        return smooth_order - (smooth_order - 1) * self.has_kink.any() - 0.5 * is_rough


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
        roughness = Roughness(zero, zero, zero, jnp.zeros(NUM_BINS, states.dtype))
        return cls(roughness, zero[0], elapsed, states)

    def extended(self, ensemble: Ensemble, states: States) -> "Survey":
        """Return the survey with its `extent` raised to cover `states`.

        One path suffices, since the extent matters only for a narrow ensemble.
        """
        size = ensemble.max(jnp.abs(states[:, :1]))
        return self._replace(extent=jnp.maximum(self.extent, size))

    def after(
        self,
        dynamics: Dynamics,
        ensemble: Ensemble,
        grid: Timeline,
        position: Position,
        states: States,
        has_steps: bool,
    ) -> "Survey":
        """Return the survey after the step that has taken the probes to `states`.

        `has_steps` says whether a coefficient may be discontinuous. The chords are then
        also searched for short pulses.
        """
        probes = _probes(ensemble, states)
        dtype, dt, moves = (
            states.dtype,
            position.elapsed - self.elapsed,
            states - self.states,
        )
        values = self._along(dynamics, grid.t0.astype(dtype), position, moves)
        # A sum over the paths takes long to compile, so three means share one sum.
        sizes = jnp.abs(jnp.stack([moves, self.states])), finite(jnp.ptp(values, axis=0))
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
        peaks = jnp.maximum(jnp.minimum(rise, fall), 0)
        if has_steps:
            pulses = self._pulses(dynamics, grid.t0.astype(dtype), position, states)
            peaks = jnp.maximum(peaks, pulses)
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
        old, weight = self.roughness, dt / (grid.t1 - grid.t0).astype(dtype)
        roughness = Roughness(
            old.narrow + weight * narrow,
            old.wide + weight * wide,
            old.peak + weight * peak,
            old.change.at[bin_index].add(jnp.minimum(by_drift + by_noise**2, 1)),
        )
        return Survey(roughness, self.extent, position.elapsed, states)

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
        It counts only if it is so short that the points of `_along` may miss it.
        """
        t, dt = t0 + self.elapsed, position.elapsed - self.elapsed
        increments = functools.partial(_increments, dynamics, dt)
        switches, arrays = switches_of(increments, t, states[:, 0])
        if not switches.are_comparisons().any():
            return jnp.zeros((2, *states.shape), states.dtype)

        def pulse(start: Point, end: Point) -> Array:
            every = np.ones_like(switches.are_steps())
            first, last = outermost_changes(switches, arrays, every, start, end)
            length = jnp.where(last - first < 1 / 8, jnp.maximum(last - first, 0), 0)
            shares = first + length * np.array([-0.5, 0.5, 1.5], length.dtype)
            points = start[None] + shares[:, None] * (end - start)[None]
            before, inside, after = jax.vmap(increments)(points[:, 0], points[:, 1:])
            excess = jnp.abs(inside - (before + after) / 2) - jnp.abs(after - before)
            return finite(excess * jnp.stack([length, jnp.sqrt(length)])[:, None])

        return each(pulse)(as_points(t, self.states), as_points(t + dt, states))


def _increments(dynamics: Dynamics, dt: Time, t: Time, x: State) -> Float[Array, "2 dim"]:
    """Return what the drift, and a fixed noise of random signs, add in a step from `x`."""
    signs = np.random.default_rng(0).choice([-1, 1], dynamics.num_noises).astype(x.dtype)
    by_noise = dynamics.diffusion.increment(t, dt, x)(jnp.asarray(signs))
    return jnp.stack([dt * dynamics.drift(t, x), by_noise])


def _probes(ensemble: Ensemble, states: States) -> Ensemble:
    """Return the ensemble of the probes alone, whose `states` each device holds."""
    return replace(ensemble, size=states.shape[1] * ensemble.num_devices)
