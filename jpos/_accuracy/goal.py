"""What `estimate` is asked for, and how far its errors are from that."""

import math
import time
from typing import NamedTuple

import numpy as np

from .errors import Entries, Errors, Flags


class Goal(NamedTuple):
    tol: float
    rtol: float
    deadline: float

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def tolerance(self, errors: Errors) -> Entries:
        return self.tol + self.rtol * np.abs(errors.value)

    def reachable(self, errors: Errors) -> Entries:
        """The tolerance, or as near to it as rounding allows."""
        least = np.maximum(8 * errors.rounding, np.finfo(float).tiny)
        return np.maximum(self.tolerance(errors), least)

    def hopeless(self, errors: Errors) -> Flags:
        tolerance = self.tolerance(errors)
        return (errors.total > tolerance) & (tolerance < 8 * errors.rounding)

    def shortfall(self, errors: Errors) -> float:
        """The largest error in units of its reachable tolerance."""
        worst = float(np.max(errors.total / self.reachable(errors)))
        return math.inf if math.isnan(worst) else worst
