"""The step error of a stiff scheme that shorter steps do not reduce.

If a mode is much too fast for the steps of two grids, both lose the same part of it, and
their difference shows nothing of that loss. `audit/` refuses a result in which such a loss
is large. This module estimates its size, so that the stated error covers a smaller one.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import add, finite, matmul
from jpos._base.programs import program
from jpos._base.random.streams import Stream, normals, substream
from jpos._base.state import State, Time
from jpos._run.plan.plan import Plan
from jpos._run.setup.problem import Problem
from jpos._step.dynamics import Dynamics
from jpos._step.schemes.exponential import Exponential

from .aftermath import followed
from .audit import fast_noise, rotation
from .audit.probes import Probes, ProbeStates, entries

# The states at which the lost noise is found, each of which costs a matrix exponential, and
# the paths that are followed from each.
_NUM_STATES, _NUM_REPEATS = 8, 32
# The safety factor on the estimate of a loss.
_SAFETY = 1.5
# A step resolves a mode if its length times the mode's rate is below this.
_RESOLVED = 1.0


@program
def stalled_error(
    problem: Problem, states: Any, dt: Any, num_steps: Any
) -> Float[Array, "times entries"]:
    """Return the size of the error at each save time, from early to late.

    `states` are some final states of a run with `num_steps` steps, whose steps before a
    save time are up to `dt` long.
    """
    plan, probes, dt = (
        Plan.at_end(problem, states),
        Probes.of(problem, states),
        dt.astype(states.dtype),
    )
    dynamics, scheme = plan.equation.dynamics, plan.scheme
    duration = probes.times[-1] - probes.times[0]
    if scheme.is_implicit:
        changes = [_by_damped_noise(plan, probes, dt, num_steps)]
    else:
        assert isinstance(scheme, Exponential)
        distorted = functools.partial(
            fast_noise.covariance_changes, scheme, dynamics, problem.measure, probes, dt
        )
        changes = [] if scheme.passage.is_exact else [lambda t: distorted(t)[0]]
        if plan.turns_by_matrix:
            lost = rotation.lost_drift(dynamics, scheme.linear, probes, dt, duration)
            changes.append(functools.partial(_by_shift, problem, probes.last, lost))

    def at(t: Time) -> Array:
        return add(_size(finite(change(t))) for change in changes)

    # Once the steps resolve every mode, the difference of two grids shows the error.
    fastest = functools.partial(scheme.fastest_rate, plan.dynamics, probes.times[-1])
    is_resolved = dt * jnp.max(lax.map(fastest, probes.last[:_NUM_STATES])) < _RESOLVED
    errors = lax.map(at, jnp.sort(problem.ts).astype(dt.dtype))
    return jnp.where(is_resolved, 0, _SAFETY * errors)


def _size(changes: Array) -> Float[Array, " entries"]:
    """Return the modulus of the mean of the sampled `changes`, plus its standard error."""
    return jnp.abs(changes.mean(axis=0)) + changes.std(axis=0) / len(changes) ** 0.5


def _by_shift(problem: Problem, states: ProbeStates, shifts: ProbeStates, t: Time) -> Array:
    """Return how much the entries of the measure change if the `states` are shifted."""
    shifted, unshifted = (entries(problem.measure, t, x) for x in (states + shifts, states))
    return jnp.abs(shifted - unshifted)


def _by_damped_noise(plan: Plan, probes: Probes, dt: Time, num_steps: Any) -> Any:
    """Return a function of the time that samples the measure's loss under `Implicit`.

    The scheme leaves out a jitter of the fast modes. The measure may depend on that jitter,
    and so may the drift and the diffusion of slow components. So copies of some paths are
    followed in an equation whose coefficients are evaluated with the jitter put back.
    """
    dynamics, t0, t1 = plan.dynamics, probes.times[0], probes.times[-1]
    root_at = functools.partial(fast_noise.root_of_increment, dynamics, t1, dt)
    roots = lax.map(root_at, probes.last[:_NUM_STATES])[..., dynamics.num_noises :]
    paths = jnp.arange(_NUM_STATES * _NUM_REPEATS, dtype=jnp.uint32)

    def jitter(stream: Stream, path: Array) -> State:
        draws = normals(substream(stream, 2), path[None], roots.shape[-1], dt.dtype)
        return finite(matmul(roots[path % _NUM_STATES], draws[:, 0]))

    def variant(stream: Stream, copy: Array, path: Array) -> Dynamics:
        shift = copy.astype(dt.dtype) * jitter(stream, path)
        return replace(
            dynamics,
            drift=lambda t, x: (
                (dynamics.drift(t, x + shift) + dynamics.drift(t, x - shift)) / 2
            ),
            diffusion=dynamics.diffusion.extended(lambda b: lambda t, x: b(t, x + shift)),
        )

    starts = jnp.stack([probes.first[paths % len(probes.first)]] * 2)
    plain, varied = followed(plan, starts, jnp.full(len(paths), t0), t1, num_steps, variant)
    shifts = jax.vmap(jitter, (None, 0))(jnp.full(2, 2**31, jnp.uint32), paths)

    def changes(t: Time) -> Array:
        measured = functools.partial(entries, plan.problem.measure, t)
        return (measured(varied + shifts) + measured(varied - shifts)) / 2 - measured(plain)

    return changes
