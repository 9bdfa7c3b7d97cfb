"""A run in pieces, driven from Python, which can write checkpoints or stop between them."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from .._ensemble.sums import Ensemble
from .._plan.plan import Plan
from .._problem.problem import Problem
from .._step import Seeds
from .._timeline import AbstractTimes
from .carry import Carry
from .loop import Loop

# Python regains control about once in this many trajectory steps.
WORK_PER_PIECE = 2**21


@eqx.filter_jit
def begin(kind: type[Loop], problem: Problem, stream: Any) -> tuple[Seeds, Carry]:
    plan, ensemble = Plan.of(problem), Ensemble(problem.num_samples)
    seeds = plan.source.seeds(stream, ensemble)
    return seeds, kind(plan, ensemble, seeds).begin()


def pieces(
    kind: type[Loop], problem: Problem, seeds: Seeds, carry: Carry, grid: AbstractTimes
) -> Iterator[Carry]:
    """The carry after each further piece, to the end of the grid."""
    most = max(1, WORK_PER_PIECE // problem.num_samples)
    while True:
        part, count = grid.piece(carry.position, most)
        if not count:
            return
        carry = _run(kind, problem, seeds, carry, part, np.array(count, np.int32))
        yield carry


@eqx.filter_jit
def _run(
    kind: type[Loop],
    problem: Problem,
    seeds: Seeds,
    carry: Carry,
    grid: AbstractTimes,
    count: Any,
) -> Carry:
    loop = kind(Plan.of(problem), Ensemble(problem.num_samples), seeds)
    return loop.run(carry, grid, count)
