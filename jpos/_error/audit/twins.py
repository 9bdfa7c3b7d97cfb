"""A test of whether the drift sees enough of a mode of `linear` too fast for the step.

A step evaluates the drift only at its ends. A term that is off resonance then does not
average out, and what the start or an update puts into a fast mode seems to last for half of
the step. So the test runs pairs of *twin* paths with the same noise, one in whole steps and
the other in substeps, and compares their measures.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PyTree

from jpos._base.random.streams import normals
from jpos._base.state import State, Time
from jpos._base.types import Flag, Scalar
from jpos._error.aftermath import with_updates
from jpos._problem.linear import LinearPart
from jpos._run.plan.plan import Plan
from jpos._step.schemes.exponential import Exponential

from .probes import MAX_ERROR, Probes, entries, margins

# Each path's state after whole steps, and after the same steps cut into substeps.
Twins = Float[Array, "2 paths dim"]

_NUM_TWINS = 8
# Lengths and starts, as fractions of a step: the whole step, and then its substeps. Equal
# substeps would alias some of the same frequencies as the whole step.
_SHARES, _STARTS = np.array([1, 0.27, 0.31, 0.42]), np.array([0, 0, 0.27, 0.58])


class _TwinState(NamedTuple):
    """The state of the loop that advances the twins.

    Attributes:
        number: The number of steps taken.
        twins: The states of both twins of each pair.
        are_apart: Whether the twins' states differed markedly after the last step.
        margins: For each leaf of the measure, its `margins` summed over the save times so
            far. A positive entry raises the doubt.
    """

    number: Int[Array, ""]
    twins: Twins
    are_apart: Flag
    margins: Float[Array, " leaves"]


def misses_coupling(plan: Plan, linear: LinearPart, probes: Probes, dt: Time) -> Flag:
    """Return whether the measure changes markedly if each step `dt` is cut into substeps.

    The twins take no steps at all if `dt` resolves the fastest rate of `linear`.
    """
    problem = plan.problem
    t0, duration = probes.times[0], probes.times[-1] - probes.times[0]
    rate = lax.stop_gradient(plan.scheme.fastest_rate(plan.dynamics, t0, probes.first[0]))
    num_steps = jnp.where(dt * rate > 1, jnp.round(duration / dt), 0).astype(jnp.int32)
    # Rotations and updates can separate the twins at any step, the start only at the first.
    may_part = (dt * _fastest_turn(linear) > 1) | bool(plan.equation.updates)
    saves = jnp.ceil(lax.stop_gradient(problem.ts - t0) / dt - 0.5)
    advance = _twin_step(plan, t0, dt)
    measure = problem.measure
    example = jax.eval_shape(measure, *linear.layout.example())

    def goes_on(old: _TwinState) -> Flag:
        return (old.number < num_steps) & (may_part | old.are_apart)

    def step(old: _TwinState) -> _TwinState:
        number = old.number + 1
        twins, t = advance(old.number, old.twins), t0 + number * dt
        values, states = (
            jax.vmap(functools.partial(entries, function, t))(twins)
            for function in (measure, lambda t, x: linear.layout.unflatten(x))
        )
        # Chaos separates twins too, but in random directions, which `margins` discounts. A
        # measure that cancels to zero differs by all of its size even between twins that
        # stay together, so it counts only if the states differ too.
        new_margins = margins(example, values[0] - values[1], values[1])
        are_apart = _are_apart(states)
        new_margins = jnp.where(are_apart, new_margins, jnp.minimum(new_margins, 0))
        total = old.margins + jnp.where(jnp.any(saves == number), new_margins, 0).astype(
            dt.dtype
        )
        return lax.stop_gradient(_TwinState(number, twins, are_apart, total))

    # The twins do not jump, so they start where jumps have been.
    start = (probes.last if problem.sde.jumps else probes.first)[:_NUM_TWINS]
    zeros = jnp.zeros(len(jax.tree.leaves(example)), dt.dtype)
    first = _TwinState(jnp.int32(0), jnp.stack([start, start]), jnp.bool_(True), zeros)
    return jnp.any(lax.while_loop(goes_on, step, first).margins > 0)


def _fastest_turn(linear: LinearPart) -> Scalar:
    """Return the largest angular frequency among the rates that are not matrices."""
    angles = [jnp.max(jnp.abs(b.values.imag)) for b in linear.blocks if not b.is_matrix]
    return lax.stop_gradient(jnp.max(jnp.asarray([0.0, *angles])))


def _twin_step(plan: Plan, t0: Time, dt: Time) -> Callable[[Int[Array, ""], Twins], Twins]:
    """Return a function that takes the twins through the step with a given number.

    Both twins first move without noise, one in a whole step and the other in substeps, and
    then get their increments from the same noise.
    """
    problem, scheme, dynamics = plan.problem, plan.scheme, plan.dynamics
    assert isinstance(scheme, Exponential)
    shares, starts = (jnp.asarray(table, dt.dtype) for table in (_SHARES, _STARTS))
    # Under `vmap`, a matrix exponential would take every doubling, needed or not.
    propagators = lax.map(
        lambda h: scheme.prepared(dynamics, t0, h).propagator, shares * dt
    )
    whole = replace(scheme, propagator=jax.tree.map(lambda leaf: leaf[0], propagators))
    counts = dynamics.num_noises, scheme.num_auxiliary(dynamics)
    noise, auxiliary = (jnp.zeros(count, dt.dtype) for count in counts)
    breakpoints = problem.breakpoints

    def advance(number: Int[Array, ""], twins: Twins) -> Twins:
        t, windowed = t0 + number * dt, dynamics
        if breakpoints is not None:
            # The run splits a step at a breakpoint. Near one, the twins freeze the time
            # at the step's middle instead.
            reach = jnp.where(jnp.any(jnp.abs(breakpoints - t - dt / 2) < dt), 0, dt)
            windowed = dynamics.within((t + dt / 2 - reach, t + dt / 2 + reach))

        def part(twins: Twins, row: PyTree) -> tuple[Twins, None]:
            propagator, share, start = row
            which = jnp.int32(share < 1)
            step = functools.partial(
                replace(scheme, propagator=propagator).step,
                windowed,
                t + start * dt,
                share * dt,
            )
            new = jax.vmap(lambda x: step(x, noise, auxiliary))(twins[which])
            return twins.at[which].set(new), None

        def with_noise(x: State, noise: Array) -> State:
            return x + whole.increment(
                windowed, whole.response(windowed, t + dt / 2, dt, x), noise
            )

        twins, _ = lax.scan(
            part, with_updates(plan, t, dt, twins), (propagators, shares, starts)
        )
        stream, paths = jnp.full(2, number, jnp.uint32), jnp.arange(_NUM_TWINS)
        noises = normals(stream, paths, dynamics.num_noises, dt.dtype)
        return jax.vmap(jax.vmap(with_noise), (0, None))(twins, noises.T)

    return advance


def _are_apart(twins: Inexact[Array, "2 paths entries"]) -> Flag:
    """Return whether the twins differ markedly in some entry of the state."""
    gap, size = (jnp.sum(jnp.abs(x), axis=0) for x in (twins[0] - twins[1], twins[1]))
    return jnp.any(gap > MAX_ERROR / 5 * size)
