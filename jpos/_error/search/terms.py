"""The terms of which the value of `estimate` is a weighted sum."""

import enum
from typing import NamedTuple


class TermKind(enum.IntEnum):
    """The kinds of term in the multilevel estimate.

    Attributes:
        mean: The mean on one grid.
        difference: The mean on one grid, less that on the next coarser grid.
        small: The mean on one grid in smaller ensembles, which shows the ensemble bias.
    """

    mean = 0
    difference = 1
    small = 2


class Term(NamedTuple):
    """A term of the multilevel estimate: its `kind`, and the `level` of its finest grid."""

    kind: TermKind
    level: int

    @property
    def levels(self) -> list[int]:
        """The levels of the term's grids, from fine to coarse."""
        return [self.level, self.level - 1][: 1 + (self.kind == TermKind.difference)]
