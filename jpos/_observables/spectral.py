"""A bounded basis."""

import equinox as eqx

from .. import _checks
from .._state import Layout
from .base import AbstractObservables, Block, check_count, coordinates


class Spectral(AbstractObservables):
    """Polynomials of total degree up to `degree` in `u / sqrt(1 + u**2)`.

    Here `u` is each real coordinate, centred and scaled by the ensemble at each step.
    Being bounded, these functions do not depend on the far tail that a finite ensemble
    lacks, so the error keeps falling at degrees where `Moments` fails.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int):
        self.degree = _checks.count("degree", degree)

    def block(self, layout: Layout) -> Block:
        check_count("Spectral", layout.size, self.degree)
        return Block(coordinates, layout.size, self.degree, bounded=True)
