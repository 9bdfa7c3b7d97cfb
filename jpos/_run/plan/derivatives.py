"""The choice of how the means of a run are differentiated.

Derivatives are to be right, and no noisier than those of plain Monte Carlo. A derivative
that passes through the constraints shares their variance reduction. But constraints divide
by the ensemble's width in every direction, so they can also amplify a derivative without
bound. The first case that applies decides:

- With a method that has no constraints, or with named observables and no events, the
  derivative passes through everything.
- With additive noise, a polynomial drift and updates, a smooth measure and no events, the
  error that the constraints leave is smooth and has light tails. The derivative then passes
  through the constraints in each step whose ensemble is well conditioned, except for the
  wide stages that fit powers. A nonlinear equation with 2 to 4 coordinates that depends on
  the time is left to the next case, which does nearly as well for less.
- With dense constraints, no events and at most `MAX_ON_SOBOL_POINTS` paths, the derivative
  comes from a second, independent run on Sobol points, without constraints.
- Otherwise the shifted noise is held fixed, which gives the pathwise derivative on the
  optimized ensemble.

In all but the first case, the shift of the start is held fixed.

Autodiff misses the terms that come from discontinuities, so the plan also asks for those
that apply: for steps and kinks of the measure, for times at which the drift jumps, and for
stops at an absorbing wall. A threshold in the drift or in an update has to be softened,
which changes the paths. Its derivative therefore comes from a second run too.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jpos._base.state import StateFunction
from jpos._run.setup.fields import traced_field
from jpos._run.setup.problem import Problem
from jpos._sampling import safeguards
from jpos._sampling.gates import Gate, IfConditioned, closed
from jpos._sampling.sources.points import haar
from jpos._sampling.start import Start
from jpos._sampling.wide.transform import Gated, Wide
from jpos._step.events.domain import Domain
from jpos._step.events.events import Events
from jpos._step.thresholds.probing import Discontinuities, ProbePoints
from jpos._trace.autodiff import (
    first_order_only,
    flat_where_undefined,
    refusing_derivatives,
)
from jpos._trace.structure.degrees import Structure
from jpos._trace.switches.flattening import has_kinks, has_steps
from jpos._trace.switches.switches import switches_of
from jpos._trace.trace import trace

from .boundary import extended_beyond
from .constraints import takes_sobol_points
from .equation import equation_of
from .facts import Facts
from .plan import Plan, Softening, point_paths
from .scheme import grid_of
from .targets import gated, unprojected

_WEIGHTED = (
    "A run with `Splitting` has no derivative, nor has a run that continues it: which "
    "paths are copied changes with the parameters. Take a difference of two solves, or use "
    "another `method`."
)
_FIELD_WITH_STEPS = (
    "With `mean_field`, a derivative would miss the paths that cross a step of that "
    "function, of `drift`, of `diffusion` or of an update. Smooth the step, as with a "
    "sigmoid, or take a difference of two solves."
)
_FIELD_WITH_KINKS = (
    "With `mean_field`, a second derivative would miss the curvature at a kink of that "
    "function or of the equation. Smooth it, or take a difference of two first derivatives."
)


class Differentiable(NamedTuple):
    """The plans for the values of a run and for the derivatives of its means.

    Attributes:
        plan: The plan of the run that gives the values.
        other: The plan of a second run from which the means take their derivatives, if any.
        is_independent: Whether the second run draws its own noise, or that of the first.
        have_steps: For the drift and then each update, whether it has a threshold that the
            second run is to soften.
    """

    plan: Plan
    other: Plan | None = None
    is_independent: bool = False
    have_steps: tuple[bool, ...] = ()

    def softened(self, points: Callable[[], ProbePoints]) -> Plan:
        """Return the plan of the second run, with its thresholds softened.

        `points` gives times and states of the first run, at which the functions are probed
        to find where they really jump.
        """
        assert self.other is not None
        if not any(self.have_steps):
            return self.other
        pairs, probes = (
            zip(_drift_and_updates(self.plan), self.have_steps, strict=True),
            points(),
        )
        drift, *updates = (
            Discontinuities.of(function, probes) if has_steps else None
            for function, has_steps in pairs
        )
        return replace(self.other, softening=Softening(drift, tuple(updates)))


def with_refusals(problem: Problem) -> Problem:
    """Return the problem, made to raise for derivatives that no plan would get right."""
    arrays, rest = eqx.partition(problem, eqx.is_inexact_array)
    if problem.is_weighted:
        return eqx.combine(refusing_derivatives(_WEIGHTED, arrays), rest)
    if problem.sde.mean_field is None:
        return problem
    equation = equation_of(problem)
    field = traced_field(problem)
    eqns = [
        eqn for f in (field, *equation.traces, *equation.updates) for eqn in f.closed.eqns
    ]
    if has_steps(eqns):
        arrays = refusing_derivatives(_FIELD_WITH_STEPS, arrays)
    elif has_kinks(eqns):
        arrays = jax.tree.map(
            functools.partial(first_order_only, _FIELD_WITH_KINKS), arrays
        )
    return eqx.combine(arrays, rest)


def differentiable(plan: Plan) -> Differentiable:
    """Return plans that give the values of `plan`, and sound derivatives of them."""
    if plan.problem.is_weighted:
        return Differentiable(plan)  # `with_refusals` leaves it no derivative.
    equation = plan.equation
    is_timed = equation.uses_time and not equation.is_kinkless
    plans = _apart_from_thresholds(replace(plan, follows_times=is_timed))
    are_smooth = [equation.is_kinkless, *(Structure.of(u).smooth for u in equation.updates)]
    have_steps = tuple(
        not is_smooth and switches_of(function, *plan.layout.example())[0].are_steps().any()
        for function, is_smooth in zip(_drift_and_updates(plan), are_smooth, strict=True)
    )
    second = plans.other or (plans.plan if any(have_steps) else None)
    return plans._replace(other=second, have_steps=have_steps)


def _drift_and_updates(plan: Plan) -> list[StateFunction]:
    """Return the functions whose thresholds can be softened: the drift and the updates."""
    equation = plan.equation
    return [equation.dynamics.drift, *(update.function for update in equation.updates)]


def _apart_from_thresholds(plan: Plan) -> Differentiable:
    """Apply the rule at the top of this module, but for thresholds in the equation."""
    problem = plan.problem
    facts = Facts(problem, plan.equation, plan.dynamics, plan.measure)
    plan = replace(plan, follows_switches=plan.measure_switches)
    if isinstance(events := plan.events, Events) and events.domain and events.domain.stops:
        plan = _with_weighted_stops(plan, events, events.domain)
    is_named = problem.observables is not None and not problem.has_outcomes
    if is_named or not problem.method.has_constraints:
        return Differentiable(plan)
    if _constraints_pay(facts):
        transforms = [
            t.with_powers_held() if isinstance(t, Wide) else t for t in plan.transforms
        ]
        return Differentiable(
            _with_gate(_gate(facts), replace(plan, transforms=transforms))
        )
    # Held fixed, dense constraints cost much and leave most of a derivative's error.
    takes_second_run = plan.projection is not unprojected and takes_sobol_points(problem)
    second = _second_run(facts, plan) if takes_second_run else None
    return Differentiable(_with_gate(closed, plan), second, is_independent=takes_second_run)


def _with_weighted_stops(plan: Plan, events: Events, domain: Domain) -> Plan:
    """Return the plan with likelihood-ratio weights for stops at an absorbing wall.

    A step looks beyond the wall, where the user's functions need not be defined. A function
    that is not known to be defined everywhere gets zero derivatives where it is not finite.
    """
    problem, equation, dynamics = plan.problem, plan.equation, plan.equation.dynamics
    start = problem.sampled_start(jax.random.key(0))
    guard = functools.partial(flat_where_undefined, defined=lax.stop_gradient(start))
    if not equation.drift.total:
        dynamics = replace(dynamics, drift=guard(dynamics.drift))
    if not equation.diffusion.total:
        dynamics = replace(dynamics, diffusion=dynamics.diffusion.extended(guard))
    if not Structure.of(trace(domain.gaps, *plan.layout.example())).total:
        domain = domain.with_gaps(guard(domain.gaps))
    return replace(
        plan,
        dynamics=extended_beyond(domain, problem, dynamics),
        events=replace(events, domain=domain, weighs_stops=True),
    )


def _constraints_pay(facts: Facts) -> bool:
    """Return whether to differentiate through the constraints.

    That pays if the error that they leave is smooth and has light tails, so that its
    derivative is small too.

    It raises the net gain of a gradient 18-fold on coupled cavities, and 60-fold on the
    double well.
    """
    equation = facts.equation
    if facts.problem.has_events or not (facts.measured.smooth and equation.is_additive):
        return False
    # The alternative, a run on Sobol points, is weak only where the noise of all times
    # counts, as in a steady state. Elsewhere it nearly matches the dense constraints of
    # several components, at a lower cost.
    return equation.is_affine or (equation.degree < math.inf and not facts.is_driven)


def _gate(facts: Facts) -> Gate:
    """Return the gate that lets derivatives through in well-conditioned ensembles.

    Without the gate, the variance of a gradient is 20,000 times larger where components
    nearly coincide.
    """
    is_exact = facts.equation.is_affine and facts.measured.degree <= 2
    jointly = grid_of(facts.dynamics) is None and facts.layout.size < facts.num_samples
    return IfConditioned(safeguards.max_condition(is_exact, facts.layout.dtype), jointly)


def _with_gate(gate: Gate, plan: Plan) -> Plan:
    """Return the plan with `gate` on the derivatives of the constraints of its steps.

    The shift of the start is held fixed in any case, since it hardly depends on anything.
    """
    return replace(
        plan,
        start=replace(plan.start, gate=closed),
        transforms=[Gated(transform, gate) for transform in plan.transforms],
        projection=gated(plan.projection, gate),
    )


def _second_run(facts: Facts, plan: Plan) -> Plan:
    """Return the plan of a second run, on Sobol points and without constraints.

    A derivative has a step where the measure has a kink. That step lies mostly across the
    sum of the noise over time, which the Haar basis puts on one coordinate of the points.

    The second run raises the net gain of a hedge's gradient eightfold, and the Haar basis
    that of a call's delta 190-fold.
    """
    dynamics, is_ito = plan.dynamics, facts.problem.sde.calculus == "ito"
    # With a linear drift and measure, the mean does not depend on the diffusion, whose
    # derivative may have a heavy tail. So noise that depends on the state is set to zero.
    is_linear = max(facts.equation.degree, facts.measured.degree) <= 1
    if is_ito and is_linear and facts.field is None:
        zero_diffusion = dynamics.diffusion.extended(
            lambda b: lambda *at: jax.tree.map(jnp.zeros_like, b(*at))
        )
        dynamics = replace(dynamics, diffusion=zero_diffusion)
    return replace(
        plan,
        dynamics=dynamics,
        start=Start(),
        source=replace(point_paths(facts), components=haar),
        transforms=(),
        projection=unprojected,
    )
