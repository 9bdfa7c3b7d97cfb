"""Which tests a derivative calls for. Nothing of them is compiled without one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .. import _checks
from .._events.domain import Domain
from .._plan.plan import Plan
from .._problem.correlated import MultivariateNormal, is_singular
from .._tracing.derivatives import noticing_derivatives
from .._types import Flag
from .atoms import with_atoms_tested
from .corners import with_corners_tested
from .probes import Probes, ProbeStates
from .roots import with_roots_tested
from .thresholds import Run, warn_if, with_thresholds_tested

_WALL_WITHOUT_NOISE = (
    "No noise leads to a wall of `Absorbing`, so a derivative misses the paths that only "
    "just reach it. Give the components in `distance` some noise, or take a difference of "
    "two solves."
)
_BOUNCES = (
    "With `Reflecting`, a second derivative misses the change in which paths meet a wall. "
    "Take a difference of two first derivatives."
)
_SINGULAR = (
    "The start's `covariance` is singular, so a derivative misses any change that raises "
    "its rank. Add a small multiple of the identity."
)


def guarded(means: PyTree, plan: Plan, states: ProbeStates) -> PyTree:
    """`means`, whose derivatives warn or are infinite where they miss a discontinuity.
    Their run ended at `states`, among others."""
    problem, equation, events = plan.problem, plan.equation, plan.events
    probes, breakpoints = Probes.of(problem, plan.layout, states), problem.breakpoints
    times = problem.t0, problem.t1
    listed = jnp.zeros(0) if breakpoints is None else breakpoints
    run = Run(states, times, probes, listed, are_typical=jnp.array(True))
    traces = [*equation.traces, *equation.updates]
    if not equation.is_kinkless:
        means = with_thresholds_tested(means, "`drift`", equation.dynamics.drift, run)
        means = with_thresholds_tested(
            means, "`diffusion`", equation.dynamics.diffusion, run
        )
    maps = [update.function for update in equation.updates]
    # An update can leave every path on one side of its kink, as a running maximum does.
    after = run._replace(are_typical=jnp.array(False))
    for apply in maps:
        means = with_thresholds_tested(means, "The `apply` of an update", apply, after)
    points = jnp.column_stack([probes.times, probes.last])
    means = with_corners_tested(means, plan.packed_measure, points, states)
    if isinstance(start := problem.initial, MultivariateNormal):
        means = noticing_derivatives(_warn_of_singular, means, start.covariance)
    if events.jumps is not None:
        channels = events.jumps.channels
        words = jnp.zeros(channels.num_words, jnp.uint32)
        means = with_thresholds_tested(means, "A `rate`", channels.rates, run)
        means = with_thresholds_tested(means, "A `change`", channels.changes, run, words)
        traces.append(channels.traced_rates)
        maps.append(lambda t, x: channels.changes(t, x, words))
    means = with_atoms_tested(
        means, plan.packed_measure, maps, equation.is_kinkless, probes, states
    )
    if events.domain is not None and events.domain.stops:
        is_quiet = _has_quiet_wall(plan, events.domain, probes)
        means = noticing_derivatives(_warn_of_quiet_wall, means, (states, is_quiet))
    if events.domain is not None and events.domain.pushes:
        means = noticing_derivatives(_warn_of_bounces, means, states)
    return functools.reduce(
        lambda means, traced: with_roots_tested(means, traced, probes), traces, means
    )


def _has_quiet_wall(plan: Plan, domain: Domain, probes: Probes) -> Flag:
    """Counts do not come just short of a wall, so theirs needs no noise."""
    times, states = probes.both()
    slopes = jax.vmap(jax.jacrev(domain.gaps, 1))(times, states)
    has_noise = probes.has_noise(plan.dynamics)
    moves, is_count = jnp.any(slopes != 0, axis=0), jnp.all(states % 1 == 0, axis=0)
    is_quiet = ~jnp.any(moves & has_noise[None], 1) & jnp.any(moves & ~is_count[None], 1)
    return lax.stop_gradient(jnp.any(is_quiet))


def _warn_of_quiet_wall(order: int, inputs: tuple[Array, Flag], _: Any) -> None:
    warn_if(inputs[1], _WALL_WITHOUT_NOISE)


def _warn_of_singular(order: int, covariance: Array, _: Any) -> None:
    warn_if(is_singular(lax.stop_gradient(covariance)), _SINGULAR)


def _warn_of_bounces(order: int, states: Array, _: Any) -> None:
    if order == 2:
        _checks.warn(_BOUNCES)
