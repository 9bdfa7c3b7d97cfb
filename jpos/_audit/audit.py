"""Which tests an equation and a scheme call for."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._ensemble.sums import add
from .._equation.dynamics import Dynamics
from .._equation.linear import LinearPart
from .._equation.state import Time
from .._events.events import Events
from .._run.problem import Problem, dynamics_of, measure_of
from .._schemes.covariance import needs_covariance, shares_noise
from .._types import Flag
from . import derivatives, fast_noise, rotation, rounding, walls
from .doubts import Doubt
from .probes import Probes, Rows

Doubts = Int[Array, ""]
Pushed = Bool[Array, " dim"] | None


def audit(problem: Problem, states: Rows, pushed: Pushed, dt: Time) -> Doubts:
    """For a run with steps of `dt` that ended at `states`, among others."""
    probes, dt = _probes(problem, states, dt)
    dynamics = dynamics_of(problem)
    found = _of_equation(problem, dynamics, probes, pushed, dt)
    found |= _of_rotation(problem, dynamics, probes, dt)
    found |= _of_fast_noise(problem, dynamics, probes, dt)
    found |= _of_precision(problem, dynamics, probes, dt)
    return _combined(found)


@eqx.filter_jit
def audit_equation(problem: Problem, states: Any, pushed: Pushed, dt: Any) -> Doubts:
    """Only the doubts that shorter steps than `dt` are unlikely to lift."""
    probes, dt = _probes(problem, states, dt)
    return _combined(_of_equation(problem, dynamics_of(problem), probes, pushed, dt))


@eqx.filter_jit
def audit_rotation(problem: Problem, states: Any, dt: Any) -> Doubts:
    """Only those on which grids of several step sizes may agree."""
    return _combined(
        _of_rotation(problem, dynamics_of(problem), *_probes(problem, states, dt))
    )


@eqx.filter_jit
def audit_precision(problem: Problem, states: Any, dt: Any) -> Doubts:
    """Only those that shorter steps would deepen."""
    probes, dt = _probes(problem, states, dt)
    return _combined(_of_precision(problem, dynamics_of(problem), probes, dt))


def _probes(problem: Problem, states: Rows, dt: Time) -> tuple[Probes, Time]:
    probes = Probes.of(problem, dynamics_of(problem), states)
    return probes, lax.stop_gradient(dt).astype(states.dtype)


def _combined(found: dict[Doubt, Flag]) -> Doubts:
    return add([jnp.int32(0), *(flag * jnp.int32(doubt) for doubt, flag in found.items())])


def _of_equation(
    problem: Problem, dynamics: Dynamics, probes: Probes, pushed: Pushed, dt: Time
) -> dict[Doubt, Flag]:
    found: dict[Doubt, Flag] = {}
    # A diffusion that ignores the state passes these, whatever it is.
    if problem.sde.calculus == "stratonovich" and not dynamics.additive:
        # The correction differentiates only along the noise.
        lines = derivatives.lines_through(probes, probes.has_noise(dynamics))
        test = (dynamics.diffusion, probes, lines)
        kicks = jnp.sqrt(dt) * probes.kicks(dynamics)
        found[Doubt.diffusion_jumps] = derivatives.jumps(*test, kicks)
        found[Doubt.diffusion_misleads] = derivatives.misleads(*test)
    lines = derivatives.lines_through(probes)
    if problem.scheme.is_implicit:
        found[Doubt.drift_misleads] = derivatives.misleads(dynamics.drift, probes, lines)
    if (own := Events.of(problem.sde, dynamics, problem.args)) is None:
        return found
    if own.domain is not None and own.domain.stops:
        found[Doubt.distance_misleads] = derivatives.misleads(
            own.domain.gaps, probes, lines
        )
    if pushed is not None:
        found[Doubt.wall_without_noise] = walls.holds_inertia(dynamics, probes, pushed)
    if own.leaps is not None:
        found[Doubt.jumps_rounded] = rounding.rounds_jumps(own.leaps.channels, probes)
    return found


def _of_rotation(
    problem: Problem, dynamics: Dynamics, probes: Probes, dt: Time
) -> dict[Doubt, Flag]:
    if (linear := dynamics.linear) is None:
        return {}
    duration = probes.times[-1] - probes.times[0]
    if problem.scheme.is_implicit:
        saves = lax.stop_gradient(problem.ts - problem.t0).astype(dt.dtype)
        first = jnp.maximum(jnp.min(jnp.where(saves > dt / 2, saves, duration)), dt)
        return {Doubt.rotation_damped: rotation.damps_rotation(linear, dt, duration, first)}
    found: dict[Doubt, Flag] = {}
    if linear.has_matrix and not linear.has_grid:
        missed = rotation.misses_drift(dynamics, linear, probes, dt, duration)
        found[Doubt.rotation_unresolved] = missed
    if linear.has_complex_rates:
        missed = rotation.misses_coupling(problem, dynamics, linear, probes, dt)
        found[Doubt.off_resonance] = missed
    return found


def _of_precision(
    problem: Problem, dynamics: Dynamics, probes: Probes, dt: Time
) -> dict[Doubt, Flag]:
    if dynamics.layout.dtype == jnp.float64:
        return {}
    measure = measure_of(problem, dynamics.layout)
    return {Doubt.steps_rounded: rounding.rounds_steps(dynamics, measure, probes, dt)}


def _of_fast_noise(
    problem: Problem, dynamics: Dynamics, probes: Probes, dt: Time
) -> dict[Doubt, Flag]:
    layout, linear = dynamics.layout, dynamics.linear
    measure = measure_of(problem, layout)
    if problem.scheme.is_implicit:
        return {
            Doubt.variance_damped: fast_noise.damps_variance(dynamics, measure, probes, dt)
        }
    if linear is None or _has_exact_noise(dynamics, linear):
        return {}
    scheme, _ = problem.scheme.fitted(dynamics)
    found = fast_noise.distorts_covariance(scheme, dynamics, linear, measure, probes, dt)
    return {Doubt.covariance_distorted: found}


def _has_exact_noise(dynamics: Dynamics, linear: LinearPart) -> bool:
    """On a grid, the modes have noises of their own only if all points have the same."""
    if shares_noise(dynamics, linear):
        return dynamics.additive and needs_covariance(dynamics, linear)
    leaves = jax.eval_shape(dynamics.diffusion, *dynamics.layout.example())
    return not (linear.has_grid and any(leaf.ndim for leaf in leaves))
