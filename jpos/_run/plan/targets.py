"""The choice of how dense constraints are met, and of where their targets come from.

`Individual` shifts the noise before the step, and has targets of its own. `Combined` takes
the step, and then moves its ends until the observables have their target means. There are
two kinds of targets:

- The mean after the scheme's own step, by a cubature or from an antithetic step. This is
  always safe, and leaves the step error of plain Monte Carlo.
- The generator's, from Itô's formula. These have no step error in a steady state, but can
  be far off elsewhere.

`targets="cubature"` and `targets="generator"` get what they name, or an error if the
generator cannot be used. For `targets="auto"`, the first case that applies decides:

- Observables that have a kink or depend on the time get the cubature, which needs no
  expansion of them.
- More than 3 noises get the antithetic step, whose cost does not grow with their number.
- A run that `estimate` extrapolates gets the cubature, since its step error must be the
  scheme's own.
- A problem for which the generator is not valid gets the cubature: one with `linear` or
  `Implicit`, or one that needs derivatives that its coefficients do not have.
- Default observables with a scheme of second order get the cubature where the generator
  would not repay its compilation: in a long equation, or one with 2 to 4 coordinates that
  depends on the time.
- Every other problem computes both kinds. Each step then takes the generator's targets if
  they are too close to the cubature's to do harm.
"""

from collections.abc import Callable
from dataclasses import replace

import jax

from jpos._base.diagnostics import Diagnostics
from jpos._base.state import Noises
from jpos._problem.timeline import Timeline
from jpos._sampling import safeguards
from jpos._sampling.dense.basis import Basis
from jpos._sampling.dense.combined import ShiftEnds
from jpos._sampling.dense.generator_rule import AsChosen, Choices, GeneratorIfHarmless
from jpos._sampling.dense.individual import ShiftNoise
from jpos._sampling.dense.targets import (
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

# Takes a step with the given noise, and meets any dense constraints.
Projection = Callable[[Step, Noises], Taken]

# The generator takes about 15 ms to compile for each noise and each operation in the
# coefficients. This is the largest product of the two for which the defaults use it.
_MAX_EXPANDED = 256


def unprojected(step: Step, noise: Noises) -> Taken:
    """Take the scheme's step as it is, without dense constraints."""
    return Taken(*step.take_compensated(noise), Diagnostics.none(step.states.dtype))


def projection_for(facts: Facts, basis: Basis) -> Projection:
    """Return the function that takes a step and meets the dense constraints `basis`."""
    method = facts.problem.method
    if not basis.blocks:
        return unprojected
    # Ends that are moved after the step could leave a support.
    if not isinstance(method, Combined) or facts.problem.sde.support is not None:
        return ShiftNoise(basis)
    uses_state = facts.problem.scheme.is_implicit or not facts.equation.is_additive
    keeps_response = uses_state and facts.dynamics.surface is None
    return ShiftEnds(basis, _target_rule(facts, method, basis), keeps_response)


def gated(projection: Projection, gate: Gate) -> Projection:
    """Return `projection` with a `gate` on the derivative of its shift, if it has one."""
    is_dense = isinstance(projection, ShiftEnds | ShiftNoise)
    return replace(projection, gate=gate) if is_dense else projection


def has_choices(projection: Projection) -> bool:
    """Return whether each step chooses between the generator and the cubature."""
    return isinstance(getattr(projection, "targets", None), GeneratorIfHarmless)


def with_choices(
    projection: Projection, choices: Choices | None, grid: Timeline
) -> Projection:
    """Return a projection that repeats the `choices` of targets of an earlier run.

    `grid` is the time grid of that run. A projection that makes no choices is unchanged.
    """
    if choices is None or not has_choices(projection):
        return projection
    assert isinstance(projection, ShiftEnds)
    return replace(projection, targets=AsChosen(choices, grid))


def _target_rule(facts: Facts, method: Combined, basis: Basis) -> TargetRule:
    """Choose the targets of `Combined`, by the rule at the top of this module."""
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
    # Polynomials up to the fourth degree always pass the test for kinks, and a generator
    # of first order takes no derivatives of the coefficients. Neither needs the test.
    equation = facts.equation
    is_quartic = max(equation.drift.degree, equation.diffusion.degree) <= 4
    is_quartic &= equation.is_kinkless and not equation.uses_time
    may_cross_kinks = is_second_order and not is_quartic
    return GeneratorIfHarmless(safeguards.allowance(basis.named), may_cross_kinks)


def _repays_generator(facts: Facts) -> bool:
    """Return whether generator targets of second order are worth their compilation.

    They remove the step error of a steady state. Several components that are driven in time
    have no steady state, and the generator would double the time that they take to compile.
    """
    return not facts.is_driven and _generator_size(facts.dynamics) <= _MAX_EXPANDED


def _generator_size(dynamics: Dynamics) -> int:
    """Return the number of operations in the coefficients, times that of the noises."""
    trace_coefficients = jax.make_jaxpr(
        lambda *at: (dynamics.drift(*at), dynamics.diffusion(*at))
    )
    operations = nested(trace_coefficients(*dynamics.layout.example()).jaxpr.eqns)
    return dynamics.num_noises * sum(
        eqn.primitive.name != "stop_gradient" for eqn in operations
    )


def _against_generator(facts: Facts, basis: Basis) -> str | None:
    """Return why generator targets cannot be used, or `None` if they can.

    The reason completes an error message that begins with the name of the option.
    """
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
    needs_no_check = facts.problem.scheme.order == 1 or facts.equation.is_kinkless
    if needs_no_check or can_trace(slopes, *facts.layout.example()):
        return None
    return (
        "needs forward derivatives of `drift` and `diffusion`, which a callback or "
        "`custom_vjp` does not have"
    )
