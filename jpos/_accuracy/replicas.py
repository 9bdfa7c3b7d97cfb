"""The four runs of each replica, which all share their noise."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._audit.audit import Pushed, audit_steps, of_precision, of_rotation
from .._ensemble.random import replica_streams
from .._events.history import Fault
from .._loop.carry import Carry
from .._loop.pieces import begin, pieces
from .._problem.problem import Problem
from .._results.outcomes import refuse_bad_input
from .._step import Seeds
from .errors import SIZE_RATIO, Replicas
from .rare_jumps import RareJumps
from .runs import Summary, SummaryLoop, has_blown_up
from .schedule import Schedule, divisions
from .sizes import PILOT_REPLICAS, Sizes

# Given a name and a function, returns the function's array or one kept from earlier.
Memory = Callable[[str, Callable[[], np.ndarray]], np.ndarray]

# The states of two grids agree if they differ by less than the width of the ensemble or,
# should that be very narrow, than this share of their size.
_NARROW = 1e-3


@dataclasses.dataclass(frozen=True)
class Runner:
    """`damped_rate` is that of the fastest mode, if the scheme damps its variance away.
    If `strict`, a fault of the equation is an exception, and not just a failed run.
    `probed` holds the states of a `pilot`, if one was needed."""

    problem: Problem
    schedule: Schedule
    key: PRNGKeyArray
    memory: Memory
    strict: bool
    damped_rate: float = 0.0
    rare_jumps: RareJumps | None = None
    probed: np.ndarray | None = None

    def replicas(self, sizes: Sizes, deadline: float) -> Replicas | None:
        """As many as are done by the `deadline`; `None` if too few for an error."""
        tables = []
        for replica, stream in enumerate(self._streams(sizes)):
            name = f"runs/{sizes.fineness}-{sizes.num_samples}-{replica}"
            compute = functools.partial(self._table, sizes, stream, deadline)
            try:
                tables.append(self.memory(name, compute))
            except TimeoutError:
                break
            if not np.all(np.isfinite(tables[-1])):
                tables = [np.full_like(tables[-1], np.nan)] * PILOT_REPLICAS
                break
        return (
            Replicas.of(np.stack(tables, axis=1)) if len(tables) >= PILOT_REPLICAS else None
        )

    def rotation_doubts(self, dt: float) -> int:
        """Those about steps of this length, on which all three grids could agree."""
        if self.probed is None or self.problem.sde.linear is None:
            return 0
        return int(audit_steps(of_rotation, self.problem, self.probed, np.asarray(dt)))

    def precision_doubts(self, dt: float) -> int:
        """Those about steps of this length, which all three grids could lose alike."""
        if self.probed is None or self.probed.dtype == np.float64:
            return 0
        return int(audit_steps(of_precision, self.problem, self.probed, np.asarray(dt)))

    def pilot(self, sizes: Sizes, count: int) -> tuple[np.ndarray, Pushed]:
        """Up to `count` states from the start and the end of a short run, in rows, and the
        components that a wall pushed. The states are evenly spaced in their distance from
        the centre, and include the furthest."""
        stream, chosen = self._streams(sizes)[0], []
        small = self._sized(sizes.num_samples // SIZE_RATIO)
        begun = begin(SummaryLoop, small, stream)
        first, last = begun[1], self._finish(small, begun, sizes, 0, np.inf)
        for run in (first, last):
            rows = np.asarray(run.states).T
            # Paths that blew up give way to their starts.
            rows = np.where(np.isfinite(rows), rows, np.asarray(first.states).T)
            with np.errstate(all="ignore"):
                order = np.argsort(np.abs(rows - np.median(rows, axis=0)).sum(axis=1))
            chosen.append(rows[order[np.linspace(0, len(rows) - 1, count // 2, dtype=int)]])
        return np.concatenate(chosen[::-1]), last.history and last.history.pushed

    def _streams(self, sizes: Sizes) -> np.ndarray:
        # New sizes get new noise, so that a lucky pilot cannot carry over.
        key = functools.reduce(jax.random.fold_in, sizes[:2], self.key)
        # Each length of the array compiles again, so it is rounded up.
        count = max(64, 1 << sizes.num_replicas.bit_length())
        return np.asarray(replica_streams(key, count))[: sizes.num_replicas]

    def _sized(self, num_samples: int) -> Problem:
        return dataclasses.replace(self.problem, num_samples=num_samples)

    def _finish(
        self,
        problem: Problem,
        begun: tuple[Seeds, Carry],
        sizes: Sizes,
        grid: int,
        deadline: float,
    ) -> Carry:
        (seeds, run), count = begun, divisions(sizes.fineness)[grid]
        margin = np.asarray(problem.timeline.rounding(run.states.dtype))
        table = self.schedule.table(sizes.fineness, count, margin)
        for piece in pieces(SummaryLoop, problem, seeds, run, table):
            if time.monotonic() > deadline:
                raise TimeoutError
            if has_blown_up(run := piece):
                break
        if self.strict and run.history is not None:
            refuse_bad_input(Fault(int(run.history.fault)).name)
        return run

    def _table(self, sizes: Sizes, stream: Any, deadline: float) -> np.ndarray:
        """One row for each field of `Replicas`."""
        large, small = (self._sized(sizes.num_samples // n) for n in (1, SIZE_RATIO))
        first, slots = begin(SummaryLoop, large, stream), self.schedule.slots()
        runs = [(large, first, 2), (large, first, 1), (large, first, 0)]
        ends = []
        # The coarse grid comes first, because it is the first to blow up.
        for problem, begun, grid in [*runs, (small, begin(SummaryLoop, small, stream), 1)]:
            ends.append(self._finish(problem, begun, sizes, grid, deadline))
            if has_blown_up(ends[-1]):
                shape = (len(Replicas._fields), first[1].records.mean.size)
                return np.full(shape, np.nan)
        coarse, middle, fine, fewer = (
            Summary(*(np.asarray(field)[slots] for field in end.records)) for end in ends
        )
        mismatch = _mismatch(
            fine, middle, np.minimum(*(np.asarray(e.extent) for e in ends[1:3]))
        )
        row = Replicas(
            fine=fine.mean,
            middle=middle.mean,
            coarse=coarse.mean,
            fewer=fewer.mean,
            magnitude=fine.magnitude,
            spread=fine.spread,
            peak=fine.peak,
            rare=fine.rare,
            reach=fine.reach,
            mismatch=np.broadcast_to(mismatch[:, None], fine.mean.shape),
        )
        table = np.stack([field.ravel() for field in row])
        return table.astype(np.promote_types(table.dtype, np.float64))


def _mismatch(fine: Summary, middle: Summary, extent: np.ndarray) -> np.ndarray:
    """At each save time, how far apart two grids put the ensemble; up to one is near.

    Grids that all put it far from where it belongs can still agree on a measure, such as
    on a probability of zero.
    """
    limits = np.finfo(extent.dtype)
    near = np.minimum(fine.width, middle.width) + _NARROW * extent
    near += 1e3 * limits.eps * np.max(extent) + limits.tiny
    with np.errstate(over="ignore"):
        apart = np.abs(fine.centre - middle.centre) + np.abs(fine.width - middle.width)
        return np.max(apart / near, axis=1)
