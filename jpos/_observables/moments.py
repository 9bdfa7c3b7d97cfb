"""Polynomial moments."""

import equinox as eqx

from .. import _checks
from .._state import Layout
from .base import (
    MAX_CONSTRAINTS,
    AbstractObservables,
    Block,
    check_count,
    coordinates,
    num_monomials,
)

# Even the means alone then cost a hundred plain steps as dense constraints.
_MAX_DENSE_DIM = 64


class Moments(AbstractObservables):
    """All monomials of the real coordinates, of total degree 1 to `degree`.

    They are in graded lexicographic order: `x, y, x**2, x*y, y**2, ...`. A complex
    array counts as its real parts, then its imaginary parts.

    In `solve`, degree 1 beyond 64 coordinates and degree 2 beyond 26 are
    [wide constraints](method.md#many-dimensions), which have no limit on their number.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int):
        self.degree = _checks.count("degree", degree)

    def block(self, layout: Layout) -> Block:
        check_count("Moments", layout.size, self.degree)
        return Block(coordinates, layout.size, self.degree, affine=True)

    def wide_degree(self, layout: Layout) -> int:
        count = num_monomials(layout.size, self.degree)
        is_large = count > MAX_CONSTRAINTS or layout.size > _MAX_DENSE_DIM
        return self.degree if is_large and self.degree <= 2 else 0
