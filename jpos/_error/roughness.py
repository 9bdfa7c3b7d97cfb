"""What the drift and the diffusion do between the two ends of a step.

Grids that all step over a narrow feature agree with each other, so no comparison shows it.
The coefficients are therefore evaluated at five evenly spaced points on the chord of a
step. Their second differences, at single and at double spacing, fall by 16 or more in the
mean square from the wider to the narrower if they are smooth, and by 2 at a jump. They do
not fall at a feature that is narrower than the spacing. And a feature that is narrower than
the chord makes them both rise and fall steeply. One that is too narrow for any of the
points is found by the comparisons that make it.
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

# The changes of so many steps are kept apart, and those of more in groups.
NUM_BINS = 1024
# One jump on a chord gives at most this ratio of the two second differences.
_AT_A_JUMP = 2 / 3
# Smooth coefficients give 1/16, a kink 1/8, and a jump 1/2.
_SMOOTH, _CONTINUOUS = 0.09, 0.25
# Features count if they make up this share of the steps' variance. For ripples, that is
# about the error which they cause.
_NEGLIGIBLE, _ROUNDING = 1e-5, 1e-10
# The ends of a chord are taken this far inside, since a switch may lie on them.
_INSIDE = 1e-4
GOLDEN = (5**0.5 - 1) / 2


def _assured_order(problem: Problem) -> int:
    """With smooth coefficients. The step error then has an expansion in powers of the step
    (Talay and Tubaro, 1990), but with events or stiff modes that may not hold yet."""
    return problem.order if resolves_motion(problem) and not problem.has_events else 1


class Roughness(NamedTuple):
    """The first three are means over the time, for the drift and for the diffusion.

    Attributes:
        narrow: Second differences at single spacing, as a share of a step's variance.
        wide: Those at double spacing.
        peak: The lesser of the steepest rise and the steepest fall along a chord.
        change: Each step's length, times the rate at which the coefficients change.
    """

    narrow: Float[Any, "2 dim"]
    wide: Float[Any, "2 dim"]
    peak: Float[Any, "2 dim"]
    change: Float[Any, " bins"]

    @property
    def is_unresolved(self) -> Any:
        """Whether the steps are too long for a feature."""
        return (self.narrow + self.peak - _AT_A_JUMP * self.wide > _NEGLIGIBLE).any()

    @property
    def has_jump(self) -> Any:
        """In the drift, and in the diffusion."""
        return (self.narrow - _ROUNDING > _CONTINUOUS * self.wide).any(axis=1)

    @property
    def has_kink(self) -> Any:
        """In the drift, and in the diffusion: a kink or a pole that shows beside the
        curvature."""
        return (self.narrow - _ROUNDING > _SMOOTH * self.wide).any(axis=1)

    def may_stall(self, problem: Problem) -> Any:
        """Whether the noise changes so much beside a wall that the step error may stay the
        same over several grids, as it does where the noise vanishes there."""
        is_large = (self.narrow[1] > _NEGLIGIBLE).any()
        return self.has_kink[1] & is_large & bool(problem.sde.boundary)

    def order(self, problem: Problem) -> Any:
        """The weak order to expect. A kink leaves order 1. A jump in the diffusion leaves
        1/2, and so does a kink in it beside a boundary, since a bridge takes the noise to
        be constant."""
        is_rough = (self.has_kink if problem.sde.boundary else self.has_jump)[1]
        most = _assured_order(problem)
        return most - (most - 1) * self.has_kink.any() - 0.5 * is_rough


class Survey(NamedTuple):
    """The `roughness` and the `extent` so far, and where the probed paths are."""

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
        """One path shows the extent, since that matters only for a narrow ensemble."""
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
        """With the step that has led to these `states`. If a coefficient `has_steps`, they
        are searched for pulses."""
        probes = _probes(ensemble, states)
        dtype, dt, moves = (
            states.dtype,
            position.elapsed - self.elapsed,
            states - self.states,
        )
        values = self._along(dynamics, grid.t0.astype(dtype), position, moves)
        # A sum takes long to compile, so these share one.
        sizes = jnp.abs(jnp.stack([moves, self.states])), finite(jnp.ptp(values, axis=0))
        (step, size), change = jnp.split(probes.mean(jnp.concatenate(sizes)), 2)
        # A stiff drift changes by far more than a step, and must stay within the bound
        # below.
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
        place = number * NUM_BINS // jnp.maximum(grid.num_steps, NUM_BINS)
        old, weight = self.roughness, dt / (grid.t1 - grid.t0).astype(dtype)
        roughness = Roughness(
            old.narrow + weight * narrow,
            old.wide + weight * wide,
            old.peak + weight * peak,
            old.change.at[place].add(jnp.minimum(by_drift + by_noise**2, 1)),
        )
        return Survey(roughness, self.extent, position.elapsed, states)

    def _along(
        self, dynamics: Dynamics, t0: Time, position: Position, moves: States
    ) -> Float[Array, "7 2 dim probes"]:
        """What drift and noise would add in the step, at the ends of each chord and five
        points between. Each path has those at another offset, so that together they cover a
        clock's chord."""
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
        """What a pulse between two comparisons would add in the step, if it is so short
        that the points on the chord may miss it."""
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
    """What the drift and the noise would add in a step from `x`."""
    signs = np.random.default_rng(0).choice([-1, 1], dynamics.num_noises).astype(x.dtype)
    by_noise = dynamics.diffusion.increment(t, dt, x)(jnp.asarray(signs))
    return jnp.stack([dt * dynamics.drift(t, x), by_noise])


def _probes(ensemble: Ensemble, states: States) -> Ensemble:
    return replace(ensemble, size=states.shape[1] * ensemble.num_devices)
