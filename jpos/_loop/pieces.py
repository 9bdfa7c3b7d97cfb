"""A run in pieces, driven from Python, which can write checkpoints or stop between them."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from .._ensemble.sums import Ensemble
from .._plan.plan import Plan
from .._problem.problem import Problem
from .._step import Seeds
from .carry import Carry
from .loop import Loop

# Python regains control about once in this many trajectory steps.
WORK_PER_PIECE = 2**21


@eqx.filter_jit
def begin(problem: Problem, stream: Any) -> tuple[Seeds, Carry]:
    plan, ensemble = Plan.of(problem), Ensemble(problem.num_samples)
    seeds = plan.source.seeds(stream, ensemble)
    return seeds, Loop(plan, ensemble, seeds).begin()


def pieces(problem: Problem, seeds: Seeds, carry: Carry) -> Iterator[Carry]:
    """The carry after each further piece, to the end of the grid."""
    most = max(1, WORK_PER_PIECE // problem.num_samples)
    while count := min(most, problem.timeline.num_left(carry.position)):
        carry = _run(problem, seeds, carry, np.array(count, np.int32))
        yield carry


@eqx.filter_jit
def _run(problem: Problem, seeds: Seeds, carry: Carry, count: Any) -> Carry:
    loop = Loop(Plan.of(problem), Ensemble(problem.num_samples), seeds)
    return loop.run(carry, problem.timeline, count)
