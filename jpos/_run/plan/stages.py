"""The choice of the stages of wide constraints, and of their order.

For `N` paths, `d` real coordinates and `k` noises, the defaults are:

- The *joint* stage gives the noises exact means and covariances, and decorrelates them from
  the state. It is used if `N >= 3 (1 + d + k)`, since with fewer paths it spoils too much
  of what the other stages gain. It is never used on a whole grid, where its matrices would
  be too large.
- The *local* stage decorrelates each noise from powers of the component that it moves. It
  is used if `N >= 16`. On a grid with a noise for each point, it works mode by mode.
- An *aimed* stage for each index of the measure, such as a basket's value, decorrelates the
  noise from powers of that index. It is used wherever the local stage is.

The joint stage leaves no sampling error in a linear equation with additive noise and a
measure of degree up to 2. Such a problem gets that stage alone, from
`N >= 1.25 (1 + d + k) + 8` on.

Each stage disturbs the earlier ones a little, so the one that matters most goes last. The
order is local, aimed, joint for a measure of degree up to 2, and local, joint, aimed for
any other. In a linear equation with additive noise, the stage that makes the first two
moments exact is repeated at the end, unless it is last already.

Antithetic pairs may come before the stages if the measure has a degree of at most 2 and the
equation is not affine. The error that the joint stage leaves may then be mostly of third
order in the noise, which pairs cancel. Each step tests whether it is. Pairs need twice the
paths of the joint stage, and an explicit scheme on an equation without kinks or events.
"""

import functools
from collections.abc import Callable

import jax

from jpos._sampling import safeguards
from jpos._sampling.wide import aimed
from jpos._sampling.wide.aimed import Aimed, ValueAndSlope
from jpos._sampling.wide.antithetic import Antithetic
from jpos._sampling.wide.joint import ByMode, Joint
from jpos._sampling.wide.local import Local
from jpos._sampling.wide.transform import Stage, Wide
from jpos._step.step import Step
from jpos._trace.structure.degrees import Structure
from jpos._trace.trace import Traced

from .facts import Facts
from .scheme import grid_of, resolves_motion


def stages_for_measure(facts: Facts) -> tuple[list[Stage], list[Stage]]:
    """Return the default stages in order, and a list of at most one stage to repeat.

    The repeated stage restores the exact moments of a linear equation, which later stages
    have disturbed.
    """
    is_affine, is_quadratic = facts.equation.is_affine, facts.measured.degree <= 2
    is_exact = is_affine and is_quadratic
    if grid_of(facts.dynamics) is not None:
        # The joint stage's matrices have an entry for each pair of points.
        local, joint = _local_stage(facts, alone=True), []
    else:
        local, joint = _general_stages(facts, is_exact, eager=is_exact)
    powers = safeguards.wide_powers(facts.num_samples)[1]
    aimed = aimed_stages(facts, powers) if local else []
    # Each stage disturbs the earlier ones a little, so the last place goes to the stage
    # that would suffice in a linear equation.
    stages = local + (aimed + joint if is_quadratic else joint + aimed)
    exact = joint or (local if _has_noise_by_mode(facts) else [])
    return stages, exact if is_affine and exact and stages[-1] is not exact[0] else []


def wide_moments(facts: Facts, degree: int) -> Wide:
    """Return the wide constraints that stand in for `Moments(degree)`, for degree 1 or 2.

    Second moments need the joint stage, and first moments either stage. If the ensemble is
    too small for that, every step reports a dropped constraint.
    """
    local, joint = _general_stages(facts, facts.equation.is_affine, eager=True)
    return Wide(local + joint, fall_short=not (joint or (local and degree == 1)))


def aimed_stages(facts: Facts, powers: int) -> list[Stage]:
    """Return an aimed stage for each index of the measure, or none if `powers` is zero.

    The stage raises the net gain tenfold on a basket of calls, and sixfold beside the ranks
    of a barrier option.
    """
    indexes = facts.indexes if powers else []
    return [Aimed(_index_predictor(facts, index), powers) for index in indexes]


def antithetic_for(facts: Facts) -> Antithetic | None:
    """Return the transform that forms antithetic pairs, or `None` if they cannot pay.

    Pairs triple the net gain on Lorenz-96 and on coupled cavities.
    """
    equation = facts.equation
    # Pairs halve the number of independent samples.
    has_enough_samples = safeguards.affords_joint(
        _joint_size(facts), facts.num_samples // 2, eager=False
    )
    # The test of whether pairs pay probes the drift where no path may go, and a check in
    # the drift might then raise.
    is_safe = equation.is_kinkless and resolves_motion(facts.problem)
    may_pay = facts.measured.degree <= 2 and not equation.is_affine
    return (
        Antithetic(facts.measure, facts.t1)
        if has_enough_samples and is_safe and may_pay
        else None
    )


def _index_predictor(facts: Facts, index: Traced) -> Callable[[Step], ValueAndSlope]:
    """Choose how the aimed stage predicts the value that `index` will have at `t1`.

    The matrices of the linearised flow serve a small state and an index of degree up to 2.
    Adjoint steps serve a linear index in any dimension. Otherwise the stage takes the index
    of the present state.

    Looking ahead raises the net gain fivefold on an Asian option, and sevenfold on a long
    chain.
    """
    structure, function = Structure.of(index), index.function
    # Looking ahead takes explicit steps.
    if resolves_motion(facts.problem):
        # For a larger state, the matrices of the flow cost more than the ensemble's step.
        is_small = facts.layout.size**2 <= 16 * facts.num_samples
        if is_small and structure.degree <= 2 and facts.has_derivative(jax.jacfwd):
            return functools.partial(aimed.by_matrices, function, structure.degree <= 1)
        if structure.degree <= 1 and facts.has_derivative(jax.jacrev):
            return functools.partial(aimed.by_steps, function)
    return functools.partial(aimed.at_present, function, structure.total)


def _joint_size(facts: Facts) -> int:
    """Return how many rows the joint stage makes orthogonal: `1 + d + k`."""
    return 1 + facts.layout.size + facts.dynamics.num_noises


def _has_noise_by_mode(facts: Facts) -> bool:
    """Return whether the state is a field on a grid, with a noise for each point."""
    dynamics = facts.dynamics
    return grid_of(dynamics) is not None and dynamics.diffusion.noise_layout is not None


def _general_stages(
    facts: Facts, is_exact: bool, eager: bool
) -> tuple[list[Stage], list[Stage]]:
    """Return the local and the joint stage, each in a list that is empty unless it pays.

    If `is_exact`, the joint stage would leave no error, and then it needs no local stage.
    `eager` is as for `safeguards.affords_joint`.

    The joint stage raises the net gain a thousandfold on coupled cavities.
    """
    has_joint = safeguards.affords_joint(_joint_size(facts), facts.num_samples, eager)
    if has_joint and is_exact:
        return [], [Joint()]
    return _local_stage(facts, alone=not has_joint), [Joint()] * has_joint


def _local_stage(facts: Facts, alone: bool) -> list[Stage]:
    """Return the local stage in a list, which is empty if the ensemble is too small.

    The stage is `alone` if the plan has no joint stage.

    The stage raises the net gain fourfold on a ring of double wells, and by mode a
    thousandfold on a field.
    """
    if not (powers := safeguards.wide_powers(facts.num_samples)[0]):
        return []
    if _has_noise_by_mode(facts):
        return [
            ByMode(safeguards.joint_modes(facts.dynamics.num_noises, facts.num_samples))
        ]
    return [Local(powers, alone)]
