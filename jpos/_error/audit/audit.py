"""Selection of the tests of a run's values, according to its equation and scheme.

Each test gives a flag for one `Doubt`, and the flags are packed into the bits of an
integer.
"""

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
from jpos._run.plan.scheme import resolves_motion
from jpos._run.setup.problem import Problem
from jpos._step.schemes.exponential import Exponential

from . import fast_noise, feedback, rotation, rounding, slopes, twins, walls
from .doubts import Doubt
from .probes import Probes, ProbeStates

# A sum of `Doubt` bits.
Doubts = Int[Array, ""]
# The components that a reflecting wall has turned back, if the run records them.
Pushed = Bool[Array, " dim"] | None


def audit(plan: Plan, states: ProbeStates, pushed: Pushed) -> Doubts:
    """Return all doubts about a run on the problem's grid, from some final `states`."""
    grid = plan.problem.timeline
    lengths = jnp.stack([grid.longest_dt(), grid.longest_dt(near_saves=True), grid.mean_dt])
    probes, (longest, near_saves, mean) = _probes(plan, states, lengths)
    flags = _of_equation(plan, probes, longest, pushed) | linear_doubts(
        plan, probes, longest
    )
    flags |= _of_fast_noise(plan, probes, near_saves) | precision_doubts(plan, probes, mean)
    return _combined(flags)


@program
def audit_equation(problem: Problem, states: Any, pushed: Pushed, dt: Any) -> Doubts:
    """Return only the doubts that steps shorter than `dt` are unlikely to lift."""
    plan = Plan.at_end(problem, states)
    return _combined(_of_equation(plan, *_probes(plan, states, dt), pushed))


@program
def audit_steps(
    tests: Callable[..., Any], problem: Problem, states: Any, dt: Any
) -> Doubts:
    """Return the doubts of `tests`, either `linear_doubts` or `precision_doubts`, for steps
    `dt`.

    Grids of several step sizes may share these errors, and so agree on a wrong value.
    """
    plan = Plan.at_end(problem, states)
    return _combined(tests(plan, *_probes(plan, states, dt)))


def _probes(plan: Plan, states: ProbeStates, dt: Time) -> tuple[Probes, Time]:
    """Return the probes of a run, and `dt` as a constant of their dtype."""
    probes = Probes.of(plan.problem, states)
    return probes, lax.stop_gradient(dt).astype(states.dtype)


def _combined(flags: dict[Doubt, Flag]) -> Doubts:
    """Pack the doubts whose flags are set into the bits of one integer."""
    return add([jnp.int32(0), *(flag * jnp.int32(doubt) for doubt, flag in flags.items())])


def _of_equation(plan: Plan, probes: Probes, dt: Time, pushed: Pushed) -> dict[Doubt, Flag]:
    """Test the functions that a step differentiates, walls, a support and jump sizes."""
    problem, dynamics, events = plan.problem, plan.equation.dynamics, plan.events
    flags: dict[Doubt, Flag] = {}
    # A diffusion that ignores the state has no Stratonovich correction to get wrong.
    if problem.sde.calculus == "stratonovich" and not plan.equation.is_additive:
        # The correction differentiates only along the noise.
        lines = slopes.lines_through(probes, probes.has_noise(dynamics))
        arguments = (dynamics.diffusion, probes, lines)
        widths = jnp.sqrt(dt) * probes.widths(dynamics)
        flags[Doubt.diffusion_jumps] = slopes.jumps(*arguments, widths)
        flags[Doubt.diffusion_misleads] = slopes.misleads(*arguments)
    lines = slopes.lines_through(probes)
    if problem.scheme.is_implicit:
        flags[Doubt.drift_misleads] = slopes.misleads(dynamics.drift, probes, lines)
    if events.domain is not None and (events.domain.stops or events.domain.resets):
        flags[Doubt.distance_misleads] = slopes.misleads(events.domain.gaps, probes, lines)
    if pushed is not None:
        flags[Doubt.wall_without_noise] = walls.holds_inertia(dynamics, probes, pushed)
    if events.support is not None:
        flags[Doubt.support_leaks] = walls.leaks(events.support, dynamics, probes)
    if events.jumps is not None:
        flags[Doubt.jumps_rounded] = rounding.rounds_jumps(events.jumps.channels, probes)
    return flags


def linear_doubts(plan: Plan, probes: Probes, dt: Time) -> dict[Doubt, Flag]:
    """Test whether steps of length `dt` mishandle fast modes, or a fast mean field."""
    problem, flags = plan.problem, _of_linear_part(plan, probes, dt)
    if problem.sde.mean_field is not None and not resolves_motion(problem):
        flags[Doubt.field_unresolved] = feedback.outruns_steps(problem, probes, dt)
    return flags


def _of_linear_part(plan: Plan, probes: Probes, dt: Time) -> dict[Doubt, Flag]:
    problem, dynamics = plan.problem, plan.equation.dynamics
    if (linear := dynamics.linear) is None:
        return {}
    duration = probes.times[-1] - probes.times[0]
    if problem.scheme.is_implicit:
        saves = lax.stop_gradient(problem.ts - problem.t0).astype(dt.dtype)
        first_save = jnp.maximum(jnp.min(jnp.where(saves > dt / 2, saves, duration)), dt)
        return {
            Doubt.rotation_damped: rotation.damps_rotation(linear, dt, duration, first_save)
        }
    flags = {Doubt.coupling_unresolved: twins.misses_coupling(plan, linear, probes, dt)}
    if linear.has_matrix and not linear.has_grid:
        missed = rotation.misses_drift(dynamics, linear, probes, dt, duration)
        flags[Doubt.rotation_unresolved] = missed
    return flags


def precision_doubts(plan: Plan, probes: Probes, dt: Time) -> dict[Doubt, Flag]:
    """Test whether steps of length `dt` are lost to rounding. Runs in float64 or with
    compensated summation are exempt.
    """
    problem, dynamics = plan.problem, plan.equation.dynamics
    if dynamics.layout.dtype == jnp.float64 or plan.compensates:
        return {}
    is_rounded = rounding.rounds_steps(dynamics, problem.measure, probes, dt)
    return {Doubt.steps_rounded: is_rounded}


def _of_fast_noise(plan: Plan, probes: Probes, dt: Time) -> dict[Doubt, Flag]:
    """Test whether a stiff scheme misrepresents the noise of modes too fast for `dt`."""
    problem, dynamics = plan.problem, plan.equation.dynamics
    measure, scheme = problem.measure, plan.scheme
    if problem.scheme.is_implicit:
        return {
            Doubt.variance_damped: fast_noise.damps_variance(dynamics, measure, probes, dt)
        }
    if not isinstance(scheme, Exponential) or scheme.passage.is_exact:
        return {}
    is_distorted = fast_noise.distorts_covariance(scheme, dynamics, measure, probes, dt)
    return {Doubt.covariance_distorted: is_distorted}
