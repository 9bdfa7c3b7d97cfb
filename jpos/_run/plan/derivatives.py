"""What a plan needs so that its derivatives are right, and no noisier than plain ones."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jpos._base.state import StateFunction, as_arrays
from jpos._sampling import safeguards
from jpos._sampling.gates import Gate, IfConditioned, closed
from jpos._sampling.sources.points import haar
from jpos._sampling.start import Start
from jpos._sampling.wide.transform import Gated, Wide
from jpos._step.events.domain import Domain
from jpos._step.events.events import Events
from jpos._step.thresholds.probing import Jumping, Points
from jpos._trace.autodiff import flat_where_undefined
from jpos._trace.structure.degrees import Structure
from jpos._trace.switches.switches import switches_of
from jpos._trace.trace import trace

from .boundary import beyond
from .constraints import takes_sobol_points
from .facts import Facts
from .plan import Plan, Softening, point_paths
from .scheme import grid_of
from .targets import gated, unprojected


class Differentiable(NamedTuple):
    """The `plan` of the values. Its means take their derivatives from a run of `other`, if
    there is one. That run has the same noise unless it `is_independent`. It softens the
    thresholds of those functions that `have_steps`: the drift, and then each update."""

    plan: Plan
    other: Plan | None = None
    is_independent: bool = False
    have_steps: tuple[bool, ...] = ()

    def softened(self, points: Callable[[], Points]) -> Plan:
        """`other`, which knows where the functions jump from these `points` of a run."""
        assert self.other is not None
        if not any(self.have_steps):
            return self.other
        pairs, probes = zip(_maps(self.plan), self.have_steps, strict=True), points()
        drift, *updates = (Jumping.of(own, probes) if has else None for own, has in pairs)
        return replace(self.other, softening=Softening(drift, tuple(updates)))


def differentiable(plan: Plan) -> Differentiable:
    """The values are those of `plan`."""
    equation = plan.equation
    is_timed = equation.uses_time and not equation.is_kinkless
    plans = _apart_from_thresholds(replace(plan, follows_times=is_timed))
    are_smooth = [equation.is_kinkless, *(Structure.of(u).smooth for u in equation.updates)]
    have_steps = tuple(
        not is_smooth and switches_of(own, *plan.layout.example())[0].are_steps().any()
        for own, is_smooth in zip(_maps(plan), are_smooth, strict=True)
    )
    other = plans.other or (plans.plan if any(have_steps) else None)
    return plans._replace(other=other, have_steps=have_steps)


def _maps(plan: Plan) -> list[StateFunction]:
    equation = plan.equation
    return [equation.dynamics.drift, *(update.function for update in equation.updates)]


def _apart_from_thresholds(plan: Plan) -> Differentiable:
    problem = plan.problem
    facts = Facts(problem, plan.equation, plan.dynamics, plan.measure)
    plan = replace(plan, follows_switches=not facts.measured.smooth)
    if isinstance(events := plan.events, Events) and events.domain and events.domain.stops:
        plan = _with_weighted_stops(plan, events, events.domain)
    is_named = problem.observables is not None and not problem.has_events
    if is_named or not problem.method.has_constraints:
        return Differentiable(plan)
    if _constraints_pay(facts):
        linear = [
            t.with_powers_held() if isinstance(t, Wide) else t for t in plan.transforms
        ]
        return Differentiable(_behind(_gate(facts), replace(plan, transforms=linear)))
    # Held fixed, dense constraints cost much and leave most of a derivative's error.
    takes_other = plan.projection is not unprojected and takes_sobol_points(problem)
    other = _other(facts, plan) if takes_other else None
    return Differentiable(_behind(closed, plan), other, is_independent=takes_other)


def _with_weighted_stops(plan: Plan, events: Events, domain: Domain) -> Plan:
    """A step looks beyond the wall, where its functions need not be defined."""
    problem, equation, dynamics = plan.problem, plan.equation, plan.equation.dynamics
    start = plan.layout.flatten(as_arrays(problem.initial.sample(jax.random.key(0))))
    guard = functools.partial(flat_where_undefined, defined=lax.stop_gradient(start))
    if not equation.drift.total:
        dynamics = replace(dynamics, drift=guard(dynamics.drift))
    if not equation.diffusion.total:
        dynamics = replace(dynamics, diffusion=dynamics.diffusion.extended(guard))
    if not Structure.of(trace(domain.gaps, *plan.layout.example())).total:
        domain = domain.with_gaps(guard(domain.gaps))
    return replace(
        plan,
        dynamics=beyond(domain, problem, dynamics),
        events=replace(events, domain=domain, weighs_stops=True),
    )


def _constraints_pay(facts: Facts) -> bool:
    """Whether what they leave of the error is smooth and has light tails, so that its
    derivative is small too."""
    equation = facts.equation
    if facts.problem.has_events or not (facts.measured.smooth and equation.is_additive):
        return False
    # Sobol points are weak only where the noise of all times counts, as in a steady state.
    # Elsewhere they nearly match the dense constraints of several components, for less.
    return equation.is_affine or (equation.degree < math.inf and not facts.is_driven)


def _gate(facts: Facts) -> Gate:
    is_exact = facts.equation.is_affine and facts.measured.degree <= 2
    jointly = grid_of(facts.dynamics) is None and facts.layout.size < facts.num_samples
    return IfConditioned(safeguards.max_condition(is_exact, facts.layout.dtype), jointly)


def _behind(gate: Gate, plan: Plan) -> Plan:
    """The start's shift is held in any case, since it hardly depends on anything."""
    return replace(
        plan,
        start=replace(plan.start, gate=closed),
        transforms=[Gated(transform, gate) for transform in plan.transforms],
        projection=gated(plan.projection, gate),
    )


def _other(facts: Facts, plan: Plan) -> Plan:
    """A run on Sobol points. A derivative has a step where the measure has a kink, mostly
    across the sum of the noise, which the Haar basis puts on one coordinate."""
    dynamics, is_ito = plan.dynamics, facts.problem.sde.calculus == "ito"
    # Such a mean does not depend on the diffusion, whose derivative may have a heavy tail.
    if is_ito and max(facts.equation.degree, facts.measured.degree) <= 1:
        quiet = dynamics.diffusion.extended(
            lambda b: lambda *at: jax.tree.map(jnp.zeros_like, b(*at))
        )
        dynamics = replace(dynamics, diffusion=quiet)
    return replace(
        plan,
        dynamics=dynamics,
        start=Start(),
        source=replace(point_paths(facts), components=haar),
        transforms=(),
        projection=unprojected,
    )
