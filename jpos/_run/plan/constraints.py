"""The choice between dense constraints, wide constraints, Sobol points and ranks.

*Dense* constraints give a few observables their target means, by an iteration in each step.
*Wide* constraints are many simpler ones, met by least squares on the noise before the step.
The first case that applies decides:

- A method without constraints, such as `Independent` or `Sobol`, gets none. Nor does a run
  that continues weighted paths, since constraints act on plain means.
- Observables that the user names become dense constraints. Only `Moments` of degree 1 or 2
  that are too many for that become wide ones.
- Up to 4 real coordinates get the dense defaults of `observables.py`, which win in few
  dimensions. The exception is a measure with a kink or a step that depends on fewer linear
  indexes than there are coordinates, such as an Asian option. Low moments cannot follow
  such a kink. The exception is not made if the user chose the `targets`,
  or if a mean field needs dense constraints.
- That exception gets the aimed stage on Sobol points, if there are no events and at most
  `MAX_ON_SOBOL_POINTS` paths.
- Every other problem gets the wide stages of `stages.py`. The dense defaults are added only
  if the user chose the `targets`, which wide constraints do not have. Otherwise the only
  dense constraints are the functions of a mean field, if those are not quadratic.

*Events* (a boundary, a support, jumps or stopped paths) then revise that choice, because no
small shift of the noise decides whether a path jumps or meets a wall. With a support alone,
a choice of `method` or `observables` by the user stands. Otherwise the dense constraints of
the steps are dropped, and the paths are ranked, so that neighbours get their share of each
outcome. Beyond 4 coordinates the wide stages stay. Up to 4, only an aimed stage of low
degree goes with the ranks. A run that `estimate` extrapolates cannot have both: it keeps
its wide stages beyond 4 coordinates, and otherwise has ranks alone.

A start that is a transform of normal numbers is constrained too. With up to 4 coordinates,
quadrature gives the exact means of the dense observables. With more, only moments are
matched.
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
from .observables import default_blocks, field_blocks, make_blocks
from .scheme import grid_of
from .stages import aimed_stages, antithetic_for, stages_for_measure, wide_moments

# The most noises for which wide stages keep the state's precision. With more, the stages
# are most of a step's cost, and float32 halves it.
_MAX_FULL_PRECISION = 16
# The most paths that the defaults put on Sobol points, which take a few kilobytes a path.
MAX_ON_SOBOL_POINTS = 2**17
# The most moments that are matched at a start with too many coordinates for quadrature,
# unless the user names more.
_MOMENT_BUDGET = 120


class Chosen(NamedTuple):
    """The variance reduction that was chosen for a run.

    Attributes:
        dtype: The precision in which a step's noise is drawn and transformed.
        start: How the first ensemble is improved.
        transforms: The antithetic pairs and wide constraints, which act on the noise before
            each step.
        dense: The dense constraints of each step.
        ranking: The order of the paths over which events are balanced, if any.
        on_sobol_points: Whether the constraints act on noise from Sobol points.
    """

    dtype: Any
    start: Start = Start()
    transforms: Sequence[NoiseTransform] = ()
    dense: Basis = UNCONSTRAINED
    ranking: Ranking | None = None
    on_sobol_points: bool = False


def constraints_for(facts: Facts, events: Events | None) -> Chosen:
    """Choose the variance reduction of a run, by the rule at the top of this module."""
    if facts.problem.is_weighted or not facts.problem.method.has_constraints:
        return Chosen(facts.layout.dtype)
    chosen = _defaults(facts) if facts.problem.observables is None else _named(facts)
    if events is None or not facts.problem.is_ranked:
        return chosen
    # Dense constraints expect a step that is smooth in its noise, and may move paths after
    # the step. So they give way to ranks, and so do wide constraints where ranks suffice.
    named = chosen.dense.blocks if chosen.dense.named else []
    ranking = ranking_for(facts, named, events.domain)
    has_many_coordinates = facts.layout.size > FEW_COORDINATES
    if facts.problem.is_extrapolated:
        # The bias of constraints is measured on repeated paths, which cannot be ranked.
        if has_many_coordinates and chosen.transforms:
            return chosen._replace(dense=UNCONSTRAINED)
        return Chosen(facts.layout.dtype, ranking=ranking)
    if has_many_coordinates:
        return chosen._replace(dense=UNCONSTRAINED, ranking=ranking)
    # The aimed stage is for the error that ranks leave: that of the outermost paths, which
    # have no close neighbours.
    aimed = aimed_stages(facts, min(2, safeguards.wide_powers(facts.num_samples)[1]))
    transforms = [Wide(aimed)] if aimed else []
    return Chosen(facts.layout.dtype, chosen.start, transforms, ranking=ranking)


def _defaults(facts: Facts) -> Chosen:
    """Choose the constraints for `observables=None`, before events revise them."""
    problem, dtype = facts.problem, facts.layout.dtype
    budget = problem.method.max_default_constraints
    basis = _basis(default_blocks(facts, budget), named=False)
    if not _is_wide(facts):
        return Chosen(dtype, dense_start(facts, basis), dense=basis)
    stages, repeated = stages_for_measure(facts)
    if facts.layout.size <= FEW_COORDINATES and takes_sobol_points(problem):
        # Sobol points balance what the other stages would, but not the kink.
        aimed = aimed_stages(facts, safeguards.wide_powers(facts.num_samples)[1])
        start = dense_start(facts, basis)
        return Chosen(dtype, start, [Wide(aimed + repeated)], on_sobol_points=True)
    # Events undo what antithetic pairs and a repeated stage would gain.
    antithetic = None if problem.has_events else antithetic_for(facts)
    wide = Wide(stages if problem.has_events else stages + repeated)
    is_costly = facts.dynamics.num_noises > _MAX_FULL_PRECISION
    return Chosen(
        jnp.float32 if is_costly and not facts.equation.is_affine else dtype,
        wide_start(facts, basis, antithetic, grid_of(facts.dynamics)),
        [wide] if antithetic is None else [antithetic, wide],
        basis if _names_targets(problem.method) else _basis(field_blocks(facts), False),
    )


def _named(facts: Facts) -> Chosen:
    """Choose the constraints for the user's observables, before events revise them."""
    layout, items = facts.layout, facts.problem.observables or []
    degrees = [
        i.wide_degree(layout) if isinstance(i, AbstractObservables) else 0 for i in items
    ]
    dense_items = [item for item, degree in zip(items, degrees, strict=True) if not degree]
    basis = _basis(make_blocks(dense_items, layout) if dense_items else [], True)
    if not any(degrees):
        return Chosen(layout.dtype, dense_start(facts, basis), dense=basis)
    wide = wide_moments(facts, max(degrees))
    return Chosen(layout.dtype, wide_start(facts, basis, None, None), [wide], basis)


def _basis(blocks: list[Block], named: bool) -> Basis:
    return Basis(list(map(zero_where_undefined, blocks)), named)


def _names_targets(method: AbstractMethod) -> bool:
    """Return whether the user chose the targets, which only dense constraints have."""
    return isinstance(method, Combined) and method.targets != "auto"


def takes_sobol_points(problem: Problem) -> bool:
    """Return whether the defaults may put this problem on Sobol points.

    A problem with events has ranks instead, and a very large ensemble cannot spare the
    memory.
    """
    return not problem.has_events and problem.num_samples <= MAX_ON_SOBOL_POINTS


def _is_wide(facts: Facts) -> bool:
    """Return whether the defaults are wide constraints.

    Dense constraints win in few dimensions, unless a kink of the measure lies across one
    direction of several: low moments cannot follow that.

    That exception raises the net gain 700-fold on an Asian option, and Sobol points give a
    factor of four of that.
    """
    if facts.layout.size > FEW_COORDINATES:
        return True
    if facts.measured.smooth or _names_targets(facts.problem.method) or field_blocks(facts):
        return False
    are_linear = all(Structure.of(index).degree <= 1 for index in facts.indexes)
    return 0 < len(facts.indexes) < facts.layout.size and are_linear


def dense_start(facts: Facts, basis: Basis) -> Start:
    """Return the start for a run whose steps have only the dense constraints `basis`.

    On a short run of the double well, matching the start is worth five orders of magnitude
    in net gain.
    """
    return Start(
        basis=_start_moments(facts, basis)
        if _is_beyond_quadrature(facts) and basis.blocks
        else basis
    )


def wide_start(
    facts: Facts, basis: Basis, antithetic: Antithetic | None, grid: LinearPart | None
) -> Start:
    """Return the start for a run whose steps have wide constraints.

    With up to 4 coordinates, the start matches `basis`. With more, the latent normal
    numbers get exact moments in closed form: mode by mode on a `grid`, jointly if there are
    enough samples, and otherwise row by row.

    On Lorenz-96, matching the start raises the net gain 240-fold.
    """
    initial, num_samples = facts.problem.initial, facts.num_samples
    if not (isinstance(initial, AbstractTransformed) and _is_beyond_quadrature(facts)):
        return Start(basis=basis)
    initial_layout, (powers, _) = initial._layout(), safeguards.wide_powers(num_samples)
    if grid is not None:
        optimized = (
            functools.partial(latent.by_modes, grid, initial_layout) if powers else None
        )
    elif safeguards.affords_joint(1 + initial_layout.size, num_samples, eager=True):
        optimized = functools.partial(latent.jointly, powers)
    else:
        optimized = functools.partial(latent.by_rows, powers) if powers else None
    # Exact latent moments are exact moments of the state if the map is affine.
    basis = UNCONSTRAINED if initial._is_affine else _start_moments(facts, basis)
    return Start(antithetic, optimized, basis)


def _is_beyond_quadrature(facts: Facts) -> bool:
    """Return whether the initial distribution has too many coordinates for quadrature."""
    return layout_of(facts.problem.initial).size > MAX_QUADRATURE_DIM


def _start_moments(facts: Facts, basis: Basis) -> Basis:
    """Return the moments that stand in for `basis` at a start beyond quadrature.

    Their exact means factorise over independent coordinates. The degree is the highest up
    to 2 that is affordable, or that of any higher moments in `basis`.
    """
    named_degrees, dim = (
        [block.degree for block in basis.blocks if block.is_moments],
        facts.layout.size,
    )
    affordable = highest_degree(dim, min(_MOMENT_BUDGET, facts.num_samples / 8), limit=2)
    degree = max([affordable, *named_degrees])
    return Basis([Block(coordinates, dim, degree)] if degree else [])
