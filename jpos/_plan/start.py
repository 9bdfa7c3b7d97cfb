"""How the first ensemble is improved."""

import functools

from .. import _safeguards
from .._linear.part import LinearPart
from .._noise import latent
from .._noise.antithetic import Antithetic
from .._observables.base import Block, coordinates, highest_degree
from .._observables.basis import UNCONSTRAINED, Basis
from .._problem.initial import AbstractTransformed, layout_of
from .._start import MAX_QUADRATURE_DIM, Start
from .facts import Facts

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
    own, (powers, _) = initial._layout(), _safeguards.wide_powers(num_samples)
    if grid is not None:
        optimized = functools.partial(latent.by_modes, grid, own) if powers else None
    elif _safeguards.affords_joint(1 + own.size, num_samples, eager=True):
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
