"""The save times of a run for a steady state, and the two averages over them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jpos._error.runs import RunRecord, Summary
from jpos._run.setup.problem import Problem

# The save times as shares of the run. The early window is its second quarter, and the late
# window its second half.
SAVES = np.arange(9, 33) / 32
_EARLY, _LATE = slice(8), slice(8, None)
# The fields of a `Summary` that are maxima. The others are averaged.
_MAXIMA = ("peak", "reach", "unflipped", "grain")
# A window spans at least this many relaxation times, so an excursion of a path moves its
# average by at most the reciprocal share.
_INDEPENDENT_SAVES = 4


def lasting(problem: Problem, duration: float) -> Problem:
    """Return the problem for a run of this `duration`, with the saves of both windows."""
    times = (np.asarray(duration * shares, problem.t0.dtype) for shares in (1, SAVES))
    t1, ts = jax.device_put(tuple(times))
    return dataclasses.replace(problem, t1=t1, ts=ts)


def late(run: RunRecord) -> RunRecord:
    """Return the record of the late window, as if that were a single save time."""
    return _over(_LATE, run)


def early(run: RunRecord) -> RunRecord:
    return _over(_EARLY, run)


def _over(window: slice, run: RunRecord) -> RunRecord:
    def reduced(name: str, rows: Any) -> Any:
        if rows is None:
            return None
        if name in _MAXIMA:
            return rows[window].max(axis=0, keepdims=True)
        mean = rows[window].mean(axis=0, keepdims=True)
        return mean > 0.5 if name == "rare" else mean

    summary = Summary(*map(reduced, Summary._fields, run.summary))
    return run._replace(summary=summary._replace(peak=summary.peak / _INDEPENDENT_SAVES))
