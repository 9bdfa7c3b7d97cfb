"""Which tests an equation and a scheme call for."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jpos._base.ensemble import add
from jpos._base.programs import program
from jpos._base.state import Time
from jpos._base.types import Flag
from jpos._run.plan.plan import Plan
from jpos._run.setup.problem import Problem
from jpos._step.schemes.exponential import Exponential

from . import derivatives, fast_noise, rotation, rounding, twins, walls
from .doubts import Doubt
from .probes import Probes, ProbeStates

Doubts = Int[Array, ""]
Pushed = Bool[Array, " dim"] | None


def audit(plan: Plan, states: ProbeStates, pushed: Pushed) -> Doubts:
    """For a run along the problem's own grid that ended at `states`, among others."""
    grid = plan.problem.timeline
    lengths = jnp.stack([grid.longest_dt(), grid.longest_dt(near_saves=True), grid.mean_dt])
    probes, (longest, last, mean) = _probes(plan, states, lengths)
    found = _of_equation(plan, probes, longest, pushed) | of_linear(plan, probes, longest)
    found |= _of_fast_noise(plan, probes, last) | of_precision(plan, probes, mean)
    return _combined(found)


@program
def audit_equation(problem: Problem, states: Any, pushed: Pushed, dt: Any) -> Doubts:
    """Only the doubts that shorter steps than `dt` are unlikely to lift."""
    plan = Plan.of(problem)
    return _combined(_of_equation(plan, *_probes(plan, states, dt), pushed))


@program
def audit_steps(
    tests: Callable[..., Any], problem: Problem, states: Any, dt: Any
) -> Doubts:
    """Only `of_linear` or `of_precision`, on which grids of several step sizes may
    agree."""
    plan = Plan.of(problem)
    return _combined(tests(plan, *_probes(plan, states, dt)))


def _probes(plan: Plan, states: ProbeStates, dt: Time) -> tuple[Probes, Time]:
    probes = Probes.of(plan.problem, plan.layout, states)
    return probes, lax.stop_gradient(dt).astype(states.dtype)


def _combined(found: dict[Doubt, Flag]) -> Doubts:
    return add([jnp.int32(0), *(flag * jnp.int32(doubt) for doubt, flag in found.items())])


def _of_equation(plan: Plan, probes: Probes, dt: Time, pushed: Pushed) -> dict[Doubt, Flag]:
    problem, dynamics, own = plan.problem, plan.equation.dynamics, plan.events
    found: dict[Doubt, Flag] = {}
    # A diffusion that ignores the state passes these, whatever it is.
    if problem.sde.calculus == "stratonovich" and not plan.equation.is_additive:
        # The correction differentiates only along the noise.
        lines = derivatives.lines_through(probes, probes.has_noise(dynamics))
        test = (dynamics.diffusion, probes, lines)
        widths = jnp.sqrt(dt) * probes.widths(dynamics)
        found[Doubt.diffusion_jumps] = derivatives.jumps(*test, widths)
        found[Doubt.diffusion_misleads] = derivatives.misleads(*test)
    lines = derivatives.lines_through(probes)
    if problem.scheme.is_implicit:
        found[Doubt.drift_misleads] = derivatives.misleads(dynamics.drift, probes, lines)
    if own.domain is not None and (own.domain.stops or own.domain.resets):
        found[Doubt.distance_misleads] = derivatives.misleads(
            own.domain.gaps, probes, lines
        )
    if pushed is not None:
        found[Doubt.wall_without_noise] = walls.holds_inertia(dynamics, probes, pushed)
    if own.jumps is not None:
        found[Doubt.jumps_rounded] = rounding.rounds_jumps(own.jumps.channels, probes)
    return found


def of_linear(plan: Plan, probes: Probes, dt: Time) -> dict[Doubt, Flag]:
    problem, dynamics = plan.problem, plan.equation.dynamics
    if (linear := dynamics.linear) is None:
        return {}
    duration = probes.times[-1] - probes.times[0]
    if problem.scheme.is_implicit:
        saves = lax.stop_gradient(problem.ts - problem.t0).astype(dt.dtype)
        first = jnp.maximum(jnp.min(jnp.where(saves > dt / 2, saves, duration)), dt)
        return {Doubt.rotation_damped: rotation.damps_rotation(linear, dt, duration, first)}
    found = {Doubt.coupling_unresolved: twins.misses_coupling(plan, linear, probes, dt)}
    if linear.has_matrix and not linear.has_grid:
        missed = rotation.misses_drift(dynamics, linear, probes, dt, duration)
        found[Doubt.rotation_unresolved] = missed
    return found


def of_precision(plan: Plan, probes: Probes, dt: Time) -> dict[Doubt, Flag]:
    problem, dynamics = plan.problem, plan.equation.dynamics
    if dynamics.layout.dtype == jnp.float64 or plan.compensates:
        return {}
    found = rounding.rounds_steps(dynamics, problem.measure, probes, dt)
    return {Doubt.steps_rounded: found}


def _of_fast_noise(plan: Plan, probes: Probes, dt: Time) -> dict[Doubt, Flag]:
    problem, dynamics = plan.problem, plan.equation.dynamics
    measure, scheme = problem.measure, plan.scheme
    if problem.scheme.is_implicit:
        return {
            Doubt.variance_damped: fast_noise.damps_variance(dynamics, measure, probes, dt)
        }
    if not isinstance(scheme, Exponential) or scheme.passage.is_exact:
        return {}
    found = fast_noise.distorts_covariance(scheme, dynamics, measure, probes, dt)
    return {Doubt.covariance_distorted: found}
