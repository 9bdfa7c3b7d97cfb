"""What the ensembles of one term have given so far."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jpos._error.account import Measured, Tail, mismatch_of, shares_of
from jpos._error.roughness import Roughness
from jpos._error.runs import Run, Summary

# Group `n` joins replica `n % NUM_REPLICAS`, so a tally does not grow.
NUM_REPLICAS = 32
# Sampling stops when no path has gone far out, so all paths count as so many samples.
_NUM_POOLS = 4
# So many of a term's first ensembles measure the roughness.
NUM_SURVEYED = 2


class Tally(NamedTuple):
    """Sums over `count` ensembles, which make up `num_groups` independent groups of paths.
    The first two are by replica, and the others total.

    Attributes:
        value: The mean, less that on the coarser grid if there are two.
        mismatch: How far apart two grids put the ensemble.
        peak: The largest deviation of a path from the mean, not a sum.
        size: The absolute value of the mean itself.
        shares: `spread / peak` of each ensemble.
        reach: The largest, not a sum.
        roughness: That of the coarser grid, and that of the finer.
        unflipped: The largest, not a sum.
        grain: The largest, not a sum.
    """

    count: Any = 0
    num_groups: Any = 0
    value: Any = 0
    mismatch: Any = 0
    peak: Any = 0
    size: Any = 0
    spread: Any = 0
    shares: Any = 0
    rare: Any = 0
    reach: Any = 0
    roughness: tuple[Roughness, Roughness] = (Roughness(0, 0, 0, 0), Roughness(0, 0, 0, 0))
    unflipped: Any = 0
    grain: Any = 0

    def added(self, runs: Sequence[Run], num_groups: int) -> "Tally":
        """With one ensemble's `runs`: on a grid, any coarser one, and the first again."""
        fine, coarse = runs[0], runs[min(1, len(runs) - 1)]
        own, roughness = fine.summary, self.roughness
        if self.count < NUM_SURVEYED:
            roughness = jax.tree.map(np.add, roughness, (coarse.roughness, fine.roughness))
        means = [_group_means(run.summary, num_groups) for run in runs]
        values = np.mean(means[::2], axis=0) - (means[1] if len(runs) > 1 else 0)
        # An ensemble that blew up must not pass, whatever its measure makes of it.
        is_finite = np.all(np.isfinite([run.summary.width for run in runs]))
        return Tally(
            self.count + 1,
            self.num_groups + num_groups,
            self._with(self.value, np.where(is_finite, values, np.nan)),
            self._with(self.mismatch, np.stack([mismatch_of(fine, coarse)] * num_groups)),
            np.maximum(self.peak, own.peak),
            self.size + np.abs(own.mean).astype(float),
            self.spread + own.spread.astype(float),
            self.shares + shares_of(own.spread, own.peak).astype(float),
            self.rare + own.rare,
            np.maximum(self.reach, own.reach),
            roughness,
            self.unflipped
            if own.unflipped is None
            else np.maximum(self.unflipped, own.unflipped),
            self.grain if own.grain is None else np.maximum(self.grain, own.grain),
        )

    def _with(self, rows: Any, new: np.ndarray) -> np.ndarray:
        if self.num_groups < NUM_REPLICAS:
            return np.concatenate([rows, new]) if self.count else new
        rows, place = rows.copy(), self.num_groups % NUM_REPLICAS
        rows[place : place + len(new)] += new
        return rows

    @property
    def is_finite(self) -> bool:
        return bool(np.all(np.isfinite(self.value)))

    @property
    def sizes(self) -> np.ndarray:
        """The groups in each replica."""
        return -((np.arange(len(self.value)) - self.num_groups) // NUM_REPLICAS)

    @property
    def freedom(self) -> int:
        """Sampling stops when the spread looks small, which one degree less makes up
        for."""
        return len(self.value) - 2

    @property
    def measured(self) -> Measured:
        return Measured.of(self._means(self.value), self.sizes, self.freedom)

    @property
    def magnitude(self) -> np.ndarray:
        """A bound on the mean absolute value of the measure."""
        return (self.size + self.spread) / self.count

    @property
    def usual_mismatch(self) -> np.ndarray:
        return np.median(self._means(self.mismatch), axis=0)

    def usual_roughness(self, grid: int) -> Roughness:
        count = min(self.count, NUM_SURVEYED)
        return jax.tree.map(lambda total: total / count, self.roughness[grid])

    def tail(self, size: int, rounding: np.ndarray, pooled: bool) -> tuple[Tail, float]:
        """That of the ensembles, which have this `size`, or else of their `pooled` paths.
        Also how many such samples there are."""
        spread = self.spread / self.count
        number = min(self.count, _NUM_POOLS) if pooled else self.count
        shares = shares_of(spread, self.peak) if pooled else self.shares / self.count
        rare, varies = self.rare > self.count / 2, spread > rounding
        return Tail.of(shares, size * self.count / number, rare, self.reach, varies), number

    def _means(self, rows: np.ndarray) -> np.ndarray:
        return rows / self.sizes[:, None, None]


def _group_means(summary: Summary, num_groups: int) -> np.ndarray:
    means = summary.by_group.swapaxes(0, 1) if num_groups > 1 else summary.mean[None]
    return means.astype(np.promote_types(means.dtype, float))
