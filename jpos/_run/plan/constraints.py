"""From `method` and `observables` to the constraints of the start and of the steps.

How the first ensemble is improved.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jpos._problem.initial import AbstractTransformed, layout_of
from jpos._problem.linear import LinearPart
from jpos._problem.observables import (
    AbstractObservables,
    Block,
    coordinates,
    highest_degree,
)
from jpos._run.setup.problem import Problem
from jpos._sampling import safeguards
from jpos._sampling.dense.basis import UNCONSTRAINED, Basis
from jpos._sampling.dense.undefined import zero_where_undefined
from jpos._sampling.methods import AbstractMethod, Combined
from jpos._sampling.start import MAX_QUADRATURE_DIM, Start
from jpos._sampling.wide import latent
from jpos._sampling.wide.antithetic import Antithetic
from jpos._sampling.wide.transform import NoiseTransform, Wide
from jpos._step.events.events import Events, Ranking
from jpos._trace.structure.degrees import Structure

from .events import ranking_for
from .facts import FEW_COORDINATES, Facts
from .observables import default_blocks, make_blocks
from .scheme import grid_of
from .stages import aimed_stages, antithetic_for, stages_for_measure, wide_moments

# With more noises than this the stages are most of a step's cost, and float32 halves it.
_MAX_FULL_PRECISION = 16
# Sobol points take a few kilobytes a path, which the defaults spend on no more paths.
MAX_ON_SOBOL_POINTS = 2**17


class Chosen(NamedTuple):
    """The `transforms` of a step's noise, which is drawn with this `dtype`, its `dense`
    constraints, those of the `start`, the `ranking` that balances events, and whether they
    work `on_sobol_points`."""

    dtype: Any
    start: Start = Start()
    transforms: Sequence[NoiseTransform] = ()
    dense: Basis = UNCONSTRAINED
    ranking: Ranking | None = None
    on_sobol_points: bool = False


def constraints_for(facts: Facts, events: Events | None) -> Chosen:
    if not facts.problem.method.has_constraints:
        return Chosen(facts.layout.dtype)
    chosen = _defaults(facts) if facts.problem.observables is None else _named(facts)
    if events is None:
        return chosen
    # Dense constraints expect a step that is smooth in its noise, and may move paths after
    # it. So they give way to ranks, and so do wide ones where ranks suffice.
    named = chosen.dense.blocks if chosen.dense.named else []
    ranking = ranking_for(facts, named, events.domain)
    is_many = facts.layout.size > FEW_COORDINATES
    if facts.problem.is_extrapolated:
        # The bias of constraints is measured on repeated paths, which cannot be ranked.
        if is_many and chosen.transforms:
            return chosen._replace(dense=UNCONSTRAINED)
        return Chosen(facts.layout.dtype, ranking=ranking)
    if is_many:
        return chosen._replace(dense=UNCONSTRAINED, ranking=ranking)
    # Ranks leave the error of the outermost paths, which have no close neighbours.
    aimed = aimed_stages(facts, min(2, safeguards.wide_powers(facts.num_samples)[1]))
    return Chosen(facts.layout.dtype, chosen.start, [Wide(aimed)], ranking=ranking)


def _defaults(facts: Facts) -> Chosen:
    problem, dtype = facts.problem, facts.layout.dtype
    budget = problem.method.max_default_constraints
    basis = _basis(default_blocks(facts, budget), named=False)
    if not _is_wide(facts):
        return Chosen(dtype, dense_start(facts, basis), dense=basis)
    stages, again = stages_for_measure(facts)
    if facts.layout.size <= FEW_COORDINATES and takes_sobol_points(problem):
        # These balance what the other stages would, but not the kink.
        aimed = aimed_stages(facts, safeguards.wide_powers(facts.num_samples)[1])
        start = dense_start(facts, basis)
        return Chosen(dtype, start, [Wide(aimed + again)], on_sobol_points=True)
    # Events undo what pairs and a repeated stage would gain.
    antithetic = None if problem.has_events else antithetic_for(facts)
    wide = Wide(stages if problem.has_events else stages + again)
    is_costly = facts.dynamics.num_noises > _MAX_FULL_PRECISION
    return Chosen(
        jnp.float32 if is_costly and not facts.equation.is_affine else dtype,
        wide_start(facts, basis, antithetic, grid_of(facts.dynamics)),
        [wide] if antithetic is None else [antithetic, wide],
        basis if _names_targets(problem.method) else UNCONSTRAINED,
    )


def _named(facts: Facts) -> Chosen:
    layout, items = facts.layout, facts.problem.observables or []
    degrees = [
        i.wide_degree(layout) if isinstance(i, AbstractObservables) else 0 for i in items
    ]
    others = [item for item, degree in zip(items, degrees, strict=True) if not degree]
    basis = _basis(make_blocks(others, layout) if others else [], True)
    if not any(degrees):
        return Chosen(layout.dtype, dense_start(facts, basis), dense=basis)
    wide = wide_moments(facts, max(degrees))
    return Chosen(layout.dtype, wide_start(facts, basis, None, None), [wide], basis)


def _basis(blocks: list[Block], named: bool) -> Basis:
    return Basis(list(map(zero_where_undefined, blocks)), named)


def _names_targets(method: AbstractMethod) -> bool:
    """Whether the user chose the targets, which only dense constraints have."""
    return isinstance(method, Combined) and method.targets != "auto"


def takes_sobol_points(problem: Problem) -> bool:
    """Events have ranks instead."""
    return not problem.has_events and problem.num_samples <= MAX_ON_SOBOL_POINTS


def _is_wide(facts: Facts) -> bool:
    """Dense defaults win in few dimensions, unless a kink lies across one direction of
    several: low moments cannot follow that."""
    if facts.layout.size > FEW_COORDINATES:
        return True
    if facts.measured.smooth or _names_targets(facts.problem.method):
        return False
    are_linear = all(Structure.of(index).degree <= 1 for index in facts.indexes)
    return 0 < len(facts.indexes) < facts.layout.size and are_linear


# The most moments of a start beyond quadrature, unless the user names them.
_MOMENT_BUDGET = 120


def dense_start(facts: Facts, basis: Basis) -> Start:
    """For steps that have only the constraints of `basis`."""
    return Start(
        basis=_moments(facts, basis) if _is_large(facts) and basis.blocks else basis
    )


def wide_start(
    facts: Facts, basis: Basis, antithetic: Antithetic | None, grid: LinearPart | None
) -> Start:
    """For steps with wide constraints, which may be on each mode of a `grid`."""
    initial, num_samples = facts.problem.initial, facts.num_samples
    if not (isinstance(initial, AbstractTransformed) and _is_large(facts)):
        return Start(basis=basis)
    own, (powers, _) = initial._layout(), safeguards.wide_powers(num_samples)
    if grid is not None:
        optimized = functools.partial(latent.by_modes, grid, own) if powers else None
    elif safeguards.affords_joint(1 + own.size, num_samples, eager=True):
        optimized = functools.partial(latent.jointly, powers)
    else:
        optimized = functools.partial(latent.by_rows, powers) if powers else None
    # Exact latent moments are exact moments of the state if the map is affine.
    basis = UNCONSTRAINED if initial._is_affine else _moments(facts, basis)
    return Start(antithetic, optimized, basis)


def _is_large(facts: Facts) -> bool:
    return layout_of(facts.problem.initial).size > MAX_QUADRATURE_DIM


def _moments(facts: Facts, basis: Basis) -> Basis:
    """These stand in for the observables: their means factorise over coordinates."""
    given, dim = (
        [block.degree for block in basis.blocks if block.is_moments],
        facts.layout.size,
    )
    affordable = highest_degree(dim, min(_MOMENT_BUDGET, facts.num_samples / 8), limit=2)
    degree = max([affordable, *given])
    return Basis([Block(coordinates, dim, degree)] if degree else [])
