"""Polynomial moments."""

import equinox as eqx
from jaxtyping import PyTree

from .. import _checks
from .._equation.state import Layout
from .base import AbstractObservables, Block, check_count, coordinates


class Moments(AbstractObservables):
    """All monomials of the real coordinates, of total degree 1 to `degree`.

    They are in graded lexicographic order: `x, y, x**2, x*y, y**2, ...`. A complex
    array counts as its real parts, then its imaginary parts.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int):
        self.degree = _checks.count("degree", degree)

    def block(self, layout: Layout, args: PyTree) -> Block:
        check_count("Moments", layout.size, self.degree)
        return Block(coordinates, layout.size, self.degree, affine=True)
