"""Which wide constraints an equation, a measure and an ensemble get, and in which order."""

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
    """The stages, and one that may follow again to leave a linear equation exact."""
    is_affine, is_quadratic = facts.equation.is_affine, facts.measured.degree <= 2
    is_exact = is_affine and is_quadratic
    if grid_of(facts.dynamics) is not None:
        # The joint stage's matrices have an entry for each pair of points.
        local, joint = _local_stage(facts, alone=True), []
    else:
        local, joint = _general_stages(facts, is_exact, eager=is_exact)
    powers = safeguards.wide_powers(facts.num_samples)[1]
    aimed = aimed_stages(facts, powers) if local else []
    # Each stage disturbs the earlier ones a little, so the one goes last that would suffice
    # in a linear equation.
    stages = local + (aimed + joint if is_quadratic else joint + aimed)
    exact = joint or (local if _has_noise_by_mode(facts) else [])
    return stages, exact if is_affine and exact and stages[-1] is not exact[0] else []


def wide_moments(facts: Facts, degree: int) -> Wide:
    local, joint = _general_stages(facts, facts.equation.is_affine, eager=True)
    return Wide(local + joint, fall_short=not (joint or (local and degree == 1)))


def aimed_stages(facts: Facts, powers: int) -> list[Stage]:
    indexes = facts.indexes if powers else []
    return [Aimed(_ahead(facts, index), powers) for index in indexes]


def antithetic_for(facts: Facts) -> Antithetic | None:
    equation = facts.equation
    # Pairs halve the number of independent samples.
    has_room = safeguards.affords_joint(_size(facts), facts.num_samples // 2, eager=False)
    # They probe the drift where no path may go, and a check in it might then raise.
    is_safe = equation.is_kinkless and resolves_motion(facts.problem)
    may_pay = facts.measured.degree <= 2 and not equation.is_affine
    return Antithetic(facts.measure, facts.t1) if has_room and is_safe and may_pay else None


def _ahead(facts: Facts, index: Traced) -> Callable[[Step], ValueAndSlope]:
    structure, function = Structure.of(index), index.function
    # Looking ahead takes explicit steps.
    if resolves_motion(facts.problem):
        # Beyond this, the matrices of the flow cost more than the ensemble's step.
        is_small = facts.layout.size**2 <= 16 * facts.num_samples
        if is_small and structure.degree <= 2 and facts.has_derivative(jax.jacfwd):
            return functools.partial(aimed.by_matrices, function, structure.degree <= 1)
        if structure.degree <= 1 and facts.has_derivative(jax.jacrev):
            return functools.partial(aimed.by_steps, function)
    return functools.partial(aimed.as_it_is, function, structure.total)


def _size(facts: Facts) -> int:
    """How many rows the joint stage makes orthogonal."""
    return 1 + facts.layout.size + facts.dynamics.num_noises


def _has_noise_by_mode(facts: Facts) -> bool:
    dynamics = facts.dynamics
    return grid_of(dynamics) is not None and dynamics.diffusion.noise_layout is not None


def _general_stages(
    facts: Facts, is_exact: bool, eager: bool
) -> tuple[list[Stage], list[Stage]]:
    """The local and the joint stage, each if it pays. `is_exact`: the latter suffices."""
    has_joint = safeguards.affords_joint(_size(facts), facts.num_samples, eager)
    if has_joint and is_exact:
        return [], [Joint()]
    return _local_stage(facts, alone=not has_joint), [Joint()] * has_joint


def _local_stage(facts: Facts, alone: bool) -> list[Stage]:
    if not (powers := safeguards.wide_powers(facts.num_samples)[0]):
        return []
    if _has_noise_by_mode(facts):
        return [
            ByMode(safeguards.joint_modes(facts.dynamics.num_noises, facts.num_samples))
        ]
    return [Local(powers, alone, alone and facts.has_derivative(jax.jacrev))]
