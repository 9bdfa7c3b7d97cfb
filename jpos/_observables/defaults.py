"""The dense constraints of `observables=None`."""

from dataclasses import replace

from .. import _safeguards
from .._equation.dynamics import Dynamics
from .._equation.tracing import Traced
from .base import Block, coordinates, highest_degree
from .function import function_block
from .undefined import zero_where_undefined

# Up to this many coordinates, all of them are constrained alike.
FEW_COORDINATES = 4


def default_blocks(
    dynamics: Dynamics, measure: Traced, num_samples: int, budget: int
) -> list[Block]:
    """At most `budget` constraints that suit the dimension, size, dtype and measure."""
    layout = dynamics.layout
    dim, budget = layout.size, min(budget, _safeguards.affordable(num_samples, named=False))
    bounded_degree = _safeguards.bounded_degree(num_samples, layout.dtype)
    measured = zero_where_undefined(function_block(measure, layout))
    usable = measured.expandable and measure.structure.uses_state
    blocks: list[Block] = []

    def add(block: Block, limit: int) -> None:
        left = budget - sum(block.count for block in blocks)
        if degree := highest_degree(block.size, left, limit):
            blocks.append(replace(block, degree=degree))

    moments = Block(coordinates, dim, affine=True)
    if dim == 1:
        # The two moments cover the tails, and make linear equations exact.
        add(moments, 2)
        add(Block(coordinates, dim, bounded=True), bounded_degree)
    elif dim <= FEW_COORDINATES:
        if usable and measured.size == 1:
            add(moments, 2)
            add(replace(measured, bounded=True), bounded_degree)
        else:
            add(moments, 6 - dim)
    elif usable:
        add(measured, 1)
    return blocks
