"""Seeded problems with known answers, on which the two guarantees are checked.

The equations of a family differ only in `args`, so each family compiles once.
"""

from . import answers
from .catalogue import ALL, FAMILIES, FOR_DERIVATIVES, FOR_ESTIMATE, draw
from .trials import doubted, error_ratios, estimate, gradients, means, slope_ratios

__all__ = [
    "ALL",
    "FAMILIES",
    "FOR_DERIVATIVES",
    "FOR_ESTIMATE",
    "answers",
    "doubted",
    "draw",
    "error_ratios",
    "estimate",
    "gradients",
    "means",
    "slope_ratios",
]
