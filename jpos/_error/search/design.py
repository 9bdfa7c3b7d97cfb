"""The two ways in which `estimate` makes its value of sampled terms.

The value and its step error need three numbers: the mean `m[top]` on the finest grid, and
the last two differences between the means of three ever finer grids. A *design* writes each
of them as a sum of terms.

A **telescoped** design is multilevel Monte Carlo. With `D[l] = m[l] - m[l-1]`,

    m[top] = m[base] + D[base+1] + ... + D[top].

The two grids of a difference share their noise, so it varies little and needs few paths.

A **separate** design samples the three means independently. That is better where shared
noise does not keep two grids together, as at walls and with ranks, or where constraints
make a mean vary less than a difference does.
"""

from collections.abc import Callable
from typing import NamedTuple

from jpos._error.account import Richardson
from jpos._error.roughness import assured_order

from .sampler import Sampler
from .terms import Term, TermKind

# The fewest steps of a grid in a separate design. Fewer would seldom show the order.
_FEWEST_STEPS = 4


class SamplingJob(NamedTuple):
    """A `term` of the estimate, and the `sampler` that runs it."""

    sampler: Sampler
    term: Term

    @property
    def work(self) -> float:
        """The operations of one more ensemble."""
        return self.sampler.work(self.term)

    @property
    def first_count(self) -> int:
        return self.sampler.first_count(self.term)

    @property
    def small(self) -> "SamplingJob":
        """The job whose smaller ensembles show the bias of this mean."""
        return self._replace(term=self.term._replace(kind=TermKind.small))


class Weights(NamedTuple):
    """The weights of a term in the finest mean, and in the last two differences."""

    finest: float
    prev: float
    last: float


class Design(NamedTuple):
    """The jobs of an estimate, and how their results are combined.

    Attributes:
        weights: The weights of each job. The mean with the largest weight comes first.
        grids: The levels of the three grids that are extrapolated, from coarse to fine.
        is_separate: Whether all terms are means.
    """

    weights: dict[SamplingJob, Weights]
    grids: tuple[int, int, int]
    is_separate: bool

    @property
    def mean(self) -> SamplingJob:
        """The job of the base level's mean or, in a separate design, of the finest mean."""
        return next(iter(self.weights))

    @property
    def sampler(self) -> Sampler:
        return self.mean.sampler

    @property
    def jobs(self) -> list[SamplingJob]:
        """All jobs to run, which include small ensembles if the mean has a bias."""
        mean, *others = self.weights
        return [mean, *[mean.small] * self.sampler.outline.is_biased, *others]

    @property
    def base(self) -> int:
        return self.mean.term.level

    @property
    def top(self) -> int:
        return self.grids[-1]

    @property
    def can_narrow(self) -> bool:
        """Whether split paths run on grids that are not adjacent.

        Long steps give split paths a heavy tail. Their noise is otherwise so small that
        adjacent grids, which need no such steps, may well be quicker.
        """
        return self.sampler.problem.is_weighted and self.top - self.grids[1] > 1

    @property
    def richardson(self) -> Richardson:
        counts = map(self.sampler.schedule.num_steps, self.grids)
        return Richardson(list(counts), self.sampler.problem.order)

    def on_grid(self, level: int) -> SamplingJob:
        """Return the last of the jobs that runs on the grid of this `level`."""
        return next(job for job in reversed(self.weights) if level in job.term.levels)

    def in_value(self, job: SamplingJob) -> float:
        """Return the weight of `job` in the extrapolated value."""
        finest, _, last = self.weights[job]
        return finest + self.richardson.gain() * last

    def in_change(self, job: SamplingJob) -> float:
        """Return the weight of `job` in the change of that value from grid to grid."""
        (_, prev, last), (of_prev, of_last) = self.weights[job], self.richardson.change
        return of_prev * prev + of_last * last


def telescoped(
    sampler: Sampler, base: int, top: int, difference: Callable[[int], SamplingJob]
) -> Design:
    """Return the design in which `sampler` runs the mean on the grid of `base`.

    `difference` gives the job of each level's difference. The last two are included
    whatever the base, since the step error needs them.
    """
    weights = {SamplingJob(sampler, Term(TermKind.mean, base)): Weights(1, 0, 0)}
    for level in range(min(base + 1, top - 1), top + 1):
        weights[difference(level)] = Weights(level > base, level == top - 1, level == top)
    return Design(weights, (top - 2, top - 1, top), is_separate=False)


def separate(sampler: Sampler, lowest: int, top: int, is_narrow: bool = False) -> Design:
    """Return the design in which `sampler` runs the means of three grids up to `top`.

    The levels are raised until none is below the `lowest`. With `is_narrow`, they are
    adjacent at any order.
    """
    # Extrapolation amplifies the noise of independent means less if their step errors
    # differ more. At first order, taking every second level saves a factor of ten in work.
    stride = 2 if assured_order(sampler.problem) <= 1 and not is_narrow else 1
    lowest = max(lowest, sampler.schedule.level_for(_FEWEST_STEPS))
    top = max(top, lowest + 2 * stride)
    coarse, middle, fine = grids = top - 2 * stride, top - stride, top
    by_level = {
        fine: Weights(1, 0, 1),
        middle: Weights(0, 1, -1),
        coarse: Weights(0, -1, 0),
    }
    weights = {SamplingJob(sampler, Term(TermKind.mean, n)): by_level[n] for n in by_level}
    return Design(weights, grids, is_separate=True)
