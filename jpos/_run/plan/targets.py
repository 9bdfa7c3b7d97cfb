"""How dense constraints are met, and where their targets come from."""

from collections.abc import Callable
from dataclasses import replace

import jax

from jpos._base.diagnostics import Diagnostics
from jpos._base.state import Noises
from jpos._problem.timeline import Timeline
from jpos._sampling import safeguards
from jpos._sampling.dense.basis import Basis
from jpos._sampling.dense.choices import AsChosen, Choices
from jpos._sampling.dense.combined import ShiftEnds
from jpos._sampling.dense.individual import ShiftNoise
from jpos._sampling.dense.targets import (
    GeneratorIfHarmless,
    TargetRule,
    by_antithetic_step,
    by_cubature,
    by_generator,
)
from jpos._sampling.gates import Gate
from jpos._sampling.methods import Combined
from jpos._step.dynamics import Dynamics
from jpos._step.step import Step, Taken
from jpos._trace.interpreter import can_trace, nested

from .facts import Facts
from .scheme import resolves_motion

# From a step and its noise to the states at its end.
Projection = Callable[[Step, Noises], Taken]

# The generator takes about 15 ms to compile for each noise and each operation in the
# coefficients. The defaults do without it beyond so many.
_MAX_EXPANDED = 256


def unprojected(step: Step, noise: Noises) -> Taken:
    return Taken(*step.take_compensated(noise), Diagnostics.none(step.states.dtype))


def projection_for(facts: Facts, basis: Basis) -> Projection:
    method = facts.problem.method
    if not basis.blocks:
        return unprojected
    if not isinstance(method, Combined):
        return ShiftNoise(basis)
    uses_state = facts.problem.scheme.is_implicit or not facts.equation.is_additive
    keeps_response = uses_state and facts.dynamics.surface is None
    return ShiftEnds(basis, _rule(facts, method, basis), keeps_response)


def gated(projection: Projection, gate: Gate) -> Projection:
    is_dense = isinstance(projection, ShiftEnds | ShiftNoise)
    return replace(projection, gate=gate) if is_dense else projection


def has_choices(projection: Projection) -> bool:
    """Whether each step chooses its kind of targets."""
    return isinstance(getattr(projection, "targets", None), GeneratorIfHarmless)


def following(
    projection: Projection, choices: Choices | None, grid: Timeline
) -> Projection:
    """With the `choices` of a run on this `grid` in place of its own."""
    if choices is None or not has_choices(projection):
        return projection
    assert isinstance(projection, ShiftEnds)
    return replace(projection, targets=AsChosen(choices, grid))


def _rule(facts: Facts, method: Combined, basis: Basis) -> TargetRule:
    if method.targets == "generator":
        if reason := _against_generator(facts, basis):
            raise ValueError(f'`targets="generator"` {reason}. Use `targets="auto"`.')
        return by_generator
    if method.targets == "cubature" or not basis.expandable:
        return by_cubature
    if facts.dynamics.num_noises > safeguards.FEW_NOISES:
        return by_antithetic_step
    if facts.problem.is_extrapolated or _against_generator(facts, basis):
        return by_cubature
    is_second_order = facts.problem.scheme.order > 1
    if is_second_order and not basis.named and not _repays_generator(facts):
        return by_cubature
    # The test for kinks is exact for these, and the first order takes no derivatives.
    equation = facts.equation
    is_quartic = max(equation.drift.degree, equation.diffusion.degree) <= 4
    is_quartic &= equation.is_kinkless and not equation.uses_time
    may_cross_kinks = is_second_order and not is_quartic
    return GeneratorIfHarmless(safeguards.allowance(basis.named), may_cross_kinks)


def _repays_generator(facts: Facts) -> bool:
    """It removes the step error of a steady state. Several driven components have none,
    and it would double the time that they take to compile."""
    return not facts.is_driven and _size(facts.dynamics) <= _MAX_EXPANDED


def _size(dynamics: Dynamics) -> int:
    both = jax.make_jaxpr(lambda *at: (dynamics.drift(*at), dynamics.diffusion(*at)))
    operations = nested(both(*dynamics.layout.example()).jaxpr.eqns)
    return dynamics.num_noises * sum(
        eqn.primitive.name != "stop_gradient" for eqn in operations
    )


def _against_generator(facts: Facts, basis: Basis) -> str | None:
    if not resolves_motion(facts.problem):
        return "is an explicit step, so it cannot go with `linear` or `Implicit`"
    if not basis.expandable:
        return (
            "needs observables that are smooth and do not depend on the time: autodiff "
            "misses the curvature at a kink such as that of `abs` or `maximum`"
        )
    # Beyond first order, the generator differentiates the coefficients.
    dynamics = facts.dynamics
    slopes = jax.jacfwd(lambda *at: (dynamics.drift(*at), dynamics.diffusion(*at)), (0, 1))
    is_known = facts.problem.scheme.order == 1 or facts.equation.is_kinkless
    if is_known or can_trace(slopes, *facts.layout.example()):
        return None
    return (
        "needs forward derivatives of `drift` and `diffusion`, which a callback or "
        "`custom_vjp` does not have"
    )
