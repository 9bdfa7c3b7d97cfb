"""Whether `drift` sees enough of a mode of `linear` that is too fast for the step.

A step evaluates it only at its ends. A term that is off resonance then does not average
out, and what the start or an update puts into a fast mode seems to last for half of the
step. So twin paths take whole steps and shorter ones, and their measures are compared.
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
from jpos._problem.linear import LinearPart
from jpos._run.plan.plan import Plan
from jpos._step.schemes.exponential import Exponential

from .probes import MAX_ERROR, Probes, entries, margins

# Each path's state after whole steps, and after the same in parts.
Twins = Float[Array, "2 paths dim"]

_NUM_TWINS = 8
# Shares of a step: the whole, and then its parts. Equal parts would share its aliases.
_SHARES, _STARTS = np.array([1, 0.27, 0.31, 0.42]), np.array([0, 0, 0.27, 0.58])


class _Progress(NamedTuple):
    number: Int[Array, ""]
    twins: Twins
    are_apart: Flag
    margins: Float[Array, " leaves"]


def misses_coupling(plan: Plan, linear: LinearPart, probes: Probes, dt: Time) -> Flag:
    problem = plan.problem
    t0, duration = probes.times[0], probes.times[-1] - probes.times[0]
    rate = lax.stop_gradient(plan.scheme.fastest_rate(plan.dynamics, t0, probes.first[0]))
    count = jnp.where(dt * rate > 1, jnp.round(duration / dt), 0).astype(jnp.int32)
    # Turns and updates can part the twins at any step, but the start only at the first.
    may_part = (dt * _fastest_turn(linear) > 1) | bool(plan.equation.updates)
    saves = jnp.ceil(lax.stop_gradient(problem.ts - t0) / dt - 0.5)
    advance = _twin_step(plan, t0, dt)
    measure = problem.measure
    example = jax.eval_shape(measure, *linear.layout.example())

    def goes_on(old: _Progress) -> Flag:
        return (old.number < count) & (may_part | old.are_apart)

    def step(old: _Progress) -> _Progress:
        number = old.number + 1
        twins, t = advance(old.number, old.twins), t0 + number * dt
        values, states = (
            jax.vmap(functools.partial(entries, function, t))(twins)
            for function in (measure, lambda t, x: linear.layout.unflatten(x))
        )
        # Chaos parts twins too, but not all the same way. A measure that cancels to zero
        # differs by all of its size, even between twins that stay together.
        own = margins(example, values[0] - values[1], values[1])
        are_apart = _are_apart(states)
        own = jnp.where(are_apart, own, jnp.minimum(own, 0))
        total = old.margins + jnp.where(jnp.any(saves == number), own, 0).astype(dt.dtype)
        return lax.stop_gradient(_Progress(number, twins, are_apart, total))

    # The twins do not jump, so they start where jumps have been.
    start = (probes.last if problem.sde.jumps else probes.first)[:_NUM_TWINS]
    zeros = jnp.zeros(len(jax.tree.leaves(example)), dt.dtype)
    first = _Progress(jnp.int32(0), jnp.stack([start, start]), jnp.bool_(True), zeros)
    return jnp.any(lax.while_loop(goes_on, step, first).margins > 0)


def _fastest_turn(linear: LinearPart) -> Scalar:
    angles = [jnp.max(jnp.abs(b.values.imag)) for b in linear.blocks if not b.is_matrix]
    return lax.stop_gradient(jnp.max(jnp.asarray([0.0, *angles])))


def _updated(plan: Plan, t: Time, dt: Time, twins: Twins) -> Twins:
    """With the updates of a step made at its start."""
    if (dates := plan.problem.timeline.dates) is None:
        return twins
    maps = [own.function for own in plan.equation.updates]

    def update(number: Int[Array, ""], twins: Twins) -> Twins:
        own = dates.owners[number], maps, dates.times[number].astype(t.dtype)
        return jax.vmap(jax.vmap(functools.partial(lax.switch, *own)))(twins)

    first, last = (jnp.sum(dates.times < end) for end in (t, t + dt))
    return lax.fori_loop(first, last, update, twins)


def _twin_step(plan: Plan, t0: Time, dt: Time) -> Callable[[Int[Array, ""], Twins], Twins]:
    """Both twins move without noise, and then get the same increment."""
    problem, scheme, dynamics = plan.problem, plan.scheme, plan.dynamics
    assert isinstance(scheme, Exponential)
    shares, starts = (jnp.asarray(own, dt.dtype) for own in (_SHARES, _STARTS))
    # Under `vmap` a matrix would take every doubling, and not only those that it needs.
    weights = lax.map(lambda h: scheme.prepared(dynamics, t0, h).propagator, shares * dt)
    whole = replace(scheme, propagator=jax.tree.map(lambda leaf: leaf[0], weights))
    counts = dynamics.num_noises, scheme.num_auxiliary(dynamics)
    noise, auxiliary = (jnp.zeros(count, dt.dtype) for count in counts)
    breakpoints = problem.breakpoints

    def advance(number: Int[Array, ""], twins: Twins) -> Twins:
        t, seen = t0 + number * dt, dynamics
        if breakpoints is not None:
            # The run splits such a step, which a frozen time stands in for.
            reach = jnp.where(jnp.any(jnp.abs(breakpoints - t - dt / 2) < dt), 0, dt)
            seen = dynamics.within((t + dt / 2 - reach, t + dt / 2 + reach))

        def part(twins: Twins, row: PyTree) -> tuple[Twins, None]:
            own, share, start = row
            which = jnp.int32(share < 1)
            step = functools.partial(
                replace(scheme, propagator=own).step, seen, t + start * dt, share * dt
            )
            new = jax.vmap(lambda x: step(x, noise, auxiliary))(twins[which])
            return twins.at[which].set(new), None

        def with_noise(x: State, noise: Array) -> State:
            return x + whole.increment(seen, whole.response(seen, t + dt / 2, dt, x), noise)

        twins, _ = lax.scan(part, _updated(plan, t, dt, twins), (weights, shares, starts))
        stream, paths = jnp.full(2, number, jnp.uint32), jnp.arange(_NUM_TWINS)
        noises = normals(stream, paths, dynamics.num_noises, dt.dtype)
        return jax.vmap(jax.vmap(with_noise), (0, None))(twins, noises.T)

    return advance


def _are_apart(twins: Inexact[Array, "2 paths entries"]) -> Flag:
    gap, size = (jnp.sum(jnp.abs(x), axis=0) for x in (twins[0] - twins[1], twins[1]))
    return jnp.any(gap > MAX_ERROR / 5 * size)
