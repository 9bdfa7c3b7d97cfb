"""The tolerance and the time limit of `estimate`."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.experimental import multihost_utils

from jpos._error.account import Entries, Errors, Flags
from jpos._run.loop.kernel import BLOCK_SECONDS

# Until there is a first value, the work may run this much longer than the time allows. So
# a limit that is shorter than the compilation still gives a value for a small problem.
_GRACE_SECONDS = 2.0
# The least tolerance that a search aims for, as a multiple of the rounding error.
_OVER_ROUNDING = 8


class OutOfTime(Exception):
    """Ends the work in hand when `max_seconds` has passed."""


class Deadline:
    """The time limit of a search, which also reports its progress.

    The progress is the larger of the share of the time that has passed, and `done`, the
    share of the work that the search believes to be finished. If the search
    `is_shared` by several processes, all read the clock of the first, and so stop together.
    """

    def __init__(
        self, max_seconds: float, report: Callable[[float], None], is_shared: bool = False
    ):
        self._is_shared = is_shared
        self._start = self._checked = self._now()
        self._max_seconds, self._report = max_seconds, report
        self._grace, self.done = _GRACE_SECONDS, 0.0

    @property
    def seconds_left(self) -> float:
        return self._start + self._max_seconds - self._now()

    def _now(self) -> float:
        if not self._is_shared:
            return time.monotonic()
        # As two integers, since float32 would round the time.
        parts = np.array(divmod(round(1e3 * time.monotonic()), 2**20), np.int32)
        high, low = map(int, multihost_utils.broadcast_one_to_all(parts))
        return (high * 2**20 + low) / 1e3

    def end_grace(self) -> None:
        """Enforce the limit strictly from now on, since there is a first value."""
        self._grace = 0.0

    def check(self, _: float = 0.0) -> None:
        """Report the progress, and raise `OutOfTime` if the work must end.

        This is called between blocks of work, also as the `report` of a `Monitor`, whose
        argument it ignores.
        """
        now = self._now()
        self._report(max(self.done, (now - self._start) / self._max_seconds))
        # A longer gap than a block was spent on compiling.
        running, self._checked = min(now - self._checked, BLOCK_SECONDS), now
        if now > self._start + self._max_seconds:
            self._grace -= running
            if self._grace <= 0:
                raise OutOfTime


class Goal(NamedTuple):
    """The accuracy to reach in each entry: `error <= tol + rtol * abs(value)`."""

    tol: float
    rtol: float

    def tolerance(self, errors: Errors) -> Entries:
        return self.tol + self.rtol * np.abs(errors.value)

    def reachable(self, errors: Errors) -> Entries:
        """Return the tolerance, raised to what rounding allows."""
        least = np.maximum(_OVER_ROUNDING * errors.rounding, np.finfo(float).tiny)
        return np.maximum(self.tolerance(errors), least)

    def hopeless(self, errors: Errors) -> Flags:
        """Return which entries miss a tolerance that rounding puts out of reach."""
        tolerance = self.tolerance(errors)
        return (errors.total > tolerance) & (tolerance < _OVER_ROUNDING * errors.rounding)

    def shortfall(self, errors: Errors) -> float:
        """Return the largest ratio of an error to its reachable tolerance."""
        worst = float(np.max(errors.total / self.reachable(errors)))
        return math.inf if math.isnan(worst) else worst
