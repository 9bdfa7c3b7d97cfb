"""The running statistics of the ensembles of one term, in a record of bounded size."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jpos._error.account import Measured, Tail, mismatch_of, shares_of
from jpos._error.roughness import Roughness
from jpos._error.runs import Place, RunRecord, Summary
from jpos._error.tails import Stages

# Group `n` joins replica `n % NUM_REPLICAS`, so a tally does not grow.
NUM_REPLICAS = 32
# Sampling tends to stop when no path has gone far out. So pooled paths count as this many
# smaller samples, not as one large sample.
_NUM_POOLS = 4
# The number of a term's first ensembles that measure the roughness.
NUM_SURVEYED = 2
# The number of a term's first ensembles whose places are kept.
_NUM_PLACES = 4


class Tally(NamedTuple):
    """The sums and maxima of the statistics of one term's ensembles.

    `value` and `mismatch` are summed by replica, over the groups in each. The fields that
    `Summary` also has are those of the term's finest grid.

    Attributes:
        count: The number of ensembles.
        num_groups: The number of independent groups of paths in all ensembles.
        value: The mean, less that on the coarser grid if there are two.
        mismatch: How far apart the two grids put the ensemble.
        peak: The largest deviation of a path from the mean.
        size: The sum of the absolute means on the finest grid.
        spread: The sum of the mean absolute deviations.
        shares: The sum of each ensemble's `spread / peak`.
        rare: The number of ensembles in which most paths had the same value.
        reach: The largest `Summary.reach`.
        roughness: The sums over the surveyed ensembles, on the coarser and the finer grid.
        unflipped: The largest `Summary.unflipped`.
        grain: The largest `Summary.grain`.
        layer: The sum of `Summary.layer`.
        places: Where the first ensembles were, along a leading axis.
        early: For a steady state, what `value` is in the early window less the late one.
        stages: With weights, the sums of `Summary.stages`, and the largest of `heaviest`.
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
    layer: Any = 0
    places: Place = Place(0, 0, 0)
    early: Any = 0
    stages: Stages = Stages(0, 0, 0, 0)

    def added(
        self, runs: Sequence[RunRecord], num_groups: int, earlier: Sequence[RunRecord] = ()
    ) -> "Tally":
        """Return the tally with one more ensemble, which has `num_groups` groups.

        `runs` holds its run on the term's grid, then any run on the coarser grid, then any
        antithetic run on the first grid. For a steady state, `runs` are their averages over
        the late window, and `earlier` those over the early one.
        """
        fine, coarse = runs[0], runs[min(1, len(runs) - 1)]
        summary, roughness = fine.summary, self.roughness
        if self.count < NUM_SURVEYED:
            roughness = jax.tree.map(np.add, roughness, (coarse.roughness, fine.roughness))
        values = _values(runs, num_groups)
        places = jax.tree.map(lambda leaf: leaf[None], fine.place)
        if np.ndim(self.places.centre):
            places = jax.tree.map(
                lambda *parts: np.concatenate(parts)[:_NUM_PLACES], self.places, places
            )
        mismatch = mismatch_of(fine.place, coarse.place)
        # An ensemble that blew up must not pass, whatever its measure makes of it.
        is_finite = np.all(np.isfinite([run.summary.width for run in runs]))
        return Tally(
            self.count + 1,
            self.num_groups + num_groups,
            self._with(self.value, np.where(is_finite, values, np.nan)),
            self._with(self.mismatch, np.stack([mismatch] * num_groups)),
            np.maximum(self.peak, summary.peak),
            self.size + np.abs(summary.mean).astype(float),
            self.spread + summary.spread.astype(float),
            self.shares + shares_of(summary.spread, summary.peak).astype(float),
            self.rare + summary.rare,
            np.maximum(self.reach, summary.reach),
            roughness,
            self.unflipped
            if summary.unflipped is None
            else np.maximum(self.unflipped, summary.unflipped),
            self.grain if summary.grain is None else np.maximum(self.grain, summary.grain),
            self.layer if summary.layer is None else self.layer + summary.layer,
            places,
            self._with(self.early, _values(earlier, num_groups) - values) if earlier else 0,
            self.stages if summary.stages is None else self.stages.added(summary.stages),
        )

    def _with(self, rows: Any, new: np.ndarray) -> np.ndarray:
        """Add the `new` groups to the `rows` of the replicas whose turn it is."""
        if self.num_groups < NUM_REPLICAS:
            return np.concatenate([rows, new]) if self.count else new
        rows, first = rows.copy(), self.num_groups % NUM_REPLICAS
        rows[first : first + len(new)] += new
        return rows

    @property
    def is_finite(self) -> bool:
        return bool(np.all(np.isfinite(self.value)))

    @property
    def sizes(self) -> np.ndarray:
        """The number of groups in each replica."""
        return -((np.arange(len(self.value)) - self.num_groups) // NUM_REPLICAS)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of Student's interval.

        There is one fewer than usual, to make up for sampling that stops when the spread
        looks small.
        """
        return len(self.value) - 2

    @property
    def measured(self) -> Measured:
        return Measured.of(self._means(self.value), self.sizes, self.freedom)

    @property
    def shift(self) -> Measured:
        """How much higher the term is in the early window of a steady state."""
        return Measured.of(self._means(self.early), self.sizes, self.freedom)

    @property
    def magnitude(self) -> np.ndarray:
        """A bound on the mean absolute value of the measure."""
        return (self.size + self.spread) / self.count

    @property
    def usual_mismatch(self) -> np.ndarray:
        """The median over the replicas of how far apart the grids put the ensemble."""
        return np.median(self._means(self.mismatch), axis=0)

    def mismatch_with(self, other: "Tally") -> np.ndarray:
        """Return the median of how far apart this term and an `other` put an ensemble."""
        crossed = jax.tree.map(lambda leaf: leaf[:, None], self.places)
        return np.median(mismatch_of(crossed, other.places), axis=(0, 1))

    def usual_roughness(self, grid: int) -> Roughness:
        """Return the mean roughness on the coarser (0) or the finer (1) `grid`."""
        count = min(self.count, NUM_SURVEYED)
        return jax.tree.map(lambda total: total / count, self.roughness[grid])

    def tail(self, size: int, rounding: np.ndarray, pooled: bool) -> tuple[Tail, float]:
        """Return how well a sample covers the tail, and the number of such samples.

        A sample is one ensemble of `size` paths. If the paths are `pooled`, it is instead
        one of up to `_NUM_POOLS` equal parts of all paths.
        """
        spread = self.spread / self.count
        count = min(self.count, _NUM_POOLS) if pooled else self.count
        shares = shares_of(spread, self.peak) if pooled else self.shares / self.count
        rare, varies = self.rare > self.count / 2, spread > rounding
        return Tail.of(shares, size * self.count / count, rare, self.reach, varies), count

    def _means(self, rows: np.ndarray) -> np.ndarray:
        return rows / self.sizes[:, None, None]


def _values(runs: Sequence[RunRecord], num_groups: int) -> np.ndarray:
    """Return the term's value in each group of an ensemble, from its `runs`."""
    means = [_group_means(run.summary, num_groups) for run in runs]
    return np.mean(means[::2], axis=0) - (means[1] if len(runs) > 1 else 0)


def _group_means(summary: Summary, num_groups: int) -> np.ndarray:
    """Return the mean of each group of an ensemble, in double precision."""
    means = summary.by_group.swapaxes(0, 1) if num_groups > 1 else summary.mean[None]
    return means.astype(np.promote_types(means.dtype, float))
