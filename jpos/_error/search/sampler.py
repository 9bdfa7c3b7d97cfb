"""The sampling of any term of the multilevel estimate, by one method at one size.

An ensemble of a term makes one to three runs along the same Brownian paths. Its random
numbers depend only on the key, the sampler, the term and the ensemble's number, so an
interrupted search resumes with the same samples.
"""

import contextlib
import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jpos._base.ensemble import Ensemble
from jpos._base.programs import program
from jpos._error.roughness import GOLDEN
from jpos._error.runs import RunRecord, SummaryTask
from jpos._run.loop.carry import Carry
from jpos._run.loop.kernel import Kernel
from jpos._run.loop.monitor import Monitor, Store
from jpos._run.loop.task import Inputs, SharedGrid, Steps
from jpos._run.outcomes import refuse_bad_input
from jpos._run.plan.axes import HouseholderVectors, householder_vectors, rotated
from jpos._run.plan.outline import Outline, outline_of
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import AbstractMethod
from jpos._sampling.sources.points import Coordinates, Points, cosines
from jpos._step.events.history import Fault

from .goal import Deadline, OutOfTime
from .schedule import Schedule
from .tally import NUM_REPLICAS, NUM_SURVEYED, Tally

T = TypeVar("T")

# A term begins with at least this many independent groups, at most this many ensembles,
# and between those limits with as many as take this long.
FEWEST_GROUPS, _FIRST_AT_MOST, _FIRST_SECONDS = 4, 16, 0.1
# The overhead of a call besides its steps, and the time between two checkpoints.
_CALL_SECONDS, _KEEP_SECONDS = 1e-3, 0.2
# The most points that a replica takes of one Sobol sequence before it scrambles anew.
_MAX_POINTS = 2**20
# An ensemble of independent paths is split into this many groups, so that it shows its own
# sampling error.
_NUM_GROUPS = 8
# The most paths of an ensemble that survey the roughness.
_NUM_PROBES = 256


class Context(NamedTuple):
    """What all samplers of one estimate share.

    Attributes:
        entropy: The data of the user's key, which seeds all random numbers.
        deadline: The time limit.
        store: Where the tallies are checkpointed, if anywhere.
    """

    entropy: tuple[int, ...]
    deadline: Deadline
    store: Store | None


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


class _Grids(NamedTuple):
    """The grids of one ensemble of a term.

    Attributes:
        each: The grid of each run, in the order of `Sampler.runs_of`.
        waves: The cosines that are the principal components of the Brownian path, over the
            blocks of the coarsest grid.
    """

    each: list[SharedGrid]
    waves: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """One compiled method and ensemble size, which can sample any term.

    The program of `Sobol` takes its points as an argument. So that program also serves
    `Independent`, and the ensembles of a replica can continue one sequence of points.

    Attributes:
        problem: The problem that is compiled, whose method may differ from `method`.
        method: The method that the ensembles follow.
        plain: The outline of the program without constraints.
        shrinkage: The factor by which small ensembles have fewer samples.
        schedule: The grids of all levels.
        number: The index that sets this sampler's random numbers apart from those of others
            in the same `context`.
        context: What all samplers of the estimate share.
    """

    problem: Problem
    method: AbstractMethod
    plain: Outline
    shrinkage: int
    schedule: Schedule
    number: int
    context: Context

    @property
    def size(self) -> int:
        return self.problem.num_samples

    @property
    def num_groups(self) -> int:
        """The number of independent groups of paths in one ensemble.

        Only independent paths can be split into groups, and only if they share no jitter.
        """
        is_split = self.method.has_independent_paths and not self.schedule.jitters
        return _NUM_GROUPS if is_split else 1

    @functools.cached_property
    def outline(self) -> Outline:
        if not self.method.has_constraints:
            return self.plain
        return outline_of(self.problem, shares_noise=True)

    @functools.cached_property
    def kernel(self) -> Kernel:
        num_groups = 1 if self.method.has_constraints else _NUM_GROUPS
        num_probes = min(self.size // 2, _NUM_PROBES)
        return Kernel(SummaryTask(self.problem, self.size, num_probes, num_groups))

    @functools.cached_property
    def mirrors(self) -> HouseholderVectors:
        """The Householder vectors of the rotation of the noise for Sobol points."""
        return householder_vectors(self.problem, self.plain.num_noises).astype(
            self.plain.dtype
        )

    def num_distinct(self, term: Term) -> int:
        """Return the number of distinct paths in an ensemble of `term`.

        A small ensemble is repeated up to the full size, so that it needs no other program.
        """
        return self.size // self.shrinkage if term.kind == TermKind.small else self.size

    def runs_of(self, term: Term) -> list[tuple[int, bool]]:
        """Return the level of each run of an ensemble, and whether its bridges are negated.

        Most of what a finer grid adds to a path is linear in the Brownian bridges, so it
        cancels in an antithetic run with the opposite bridges (after Giles and Szpruch,
        2014).

        On Lorenz-96, `estimate` takes 1.5 times as long without them.
        """
        runs = [(level, False) for level in term.levels]
        is_antithetic = term.kind == TermKind.difference and not self.method.has_constraints
        return runs + [(term.level, True)] * is_antithetic

    def seconds(self, term: Term) -> float:
        """Return the modelled time for one more ensemble of `term`."""
        cost = self.plain.cost
        steps = [self.schedule.num_steps(level) for level, _ in self.runs_of(term)]
        if self.method.has_constraints:
            cost = cost.optimized(self.plain.size)
        return cost.seconds(sum(steps), self.size) + _CALL_SECONDS * len(steps)

    def first_count(self, term: Term) -> int:
        """Return the number of ensembles that `term` begins with.

        More ensembles leave their spread less in doubt. A program with constraints took
        long to compile, so it can afford more.
        """
        seconds = _FIRST_SECONDS * (3 if self.method.has_constraints else 1)
        fewest = -(-FEWEST_GROUPS // self.num_groups)
        return min(max(int(seconds / self.seconds(term)), fewest), _FIRST_AT_MOST)

    def extended(self, term: Term, tally: Tally, count: int) -> Tally:
        """Return `tally` with ensembles of `term` added until it has `count`.

        Sampling stops early if an ensemble is not finite, or if the time runs out.
        """
        name = f"tallies/{self.number}/{term.kind.name}-{term.level}-{count}"
        store, grids = self.context.store, None
        tally = tally if store is None else store.get(name, tally)
        store_every = max(1, int(_KEEP_SECONDS / self.seconds(term)))
        with contextlib.suppress(OutOfTime):
            while tally.count < count and tally.is_finite:
                self.context.deadline.check()
                if grids is None or self.schedule.jitters:
                    grids = self._grids(term, int(tally.count))
                inputs = self._inputs(term, int(tally.count), grids)
                runs = [self._finished(run_inputs, RunRecord.of) for run_inputs in inputs]
                tally = tally.added(runs, self.num_groups)
                if store is not None and tally.count % store_every == 0:
                    store.put(name, tally)
        if store is not None:
            store.put(name, tally)
        return tally

    def pilot(self, level: int) -> tuple[Carry, Carry]:
        """Run one ensemble on the grid of `level`, and return its first and last carry."""
        term = Term(TermKind.mean, level)
        (inputs,) = self._inputs(term, 0, self._grids(term, 0))
        return self.kernel.begun(inputs), self._finished(inputs, lambda end: end)

    def _grids(self, term: Term, number: int) -> _Grids:
        """Return the grids of the ensemble with this `number`.

        The Brownian path is drawn on the coarsest grid, the frame.
        """
        shift, dtype = self._jitter(term, number), self.problem.t0.dtype
        ends = (np.unique(self.schedule.grid(n, shift).astype(dtype)) for n in term.levels)
        steps = {
            level: Steps(times, np.int32(len(times) - 1))
            for level, times in zip(term.levels, ends, strict=True)
        }
        coordinates, frame = self.outline.coordinates, steps[min(steps)]
        most_blocks = (
            0
            if coordinates is None or self.method.has_independent_paths
            else coordinates.num_blocks
        )
        each = [
            SharedGrid.of(steps[n], frame, most_blocks, opposite)
            for n, opposite in self.runs_of(term)
        ]
        waves = cosines(int(each[0].subintervals.num_blocks), most_blocks)
        return _Grids(each, jax.device_put(waves.astype(self.outline.dtype)))

    def _jitter(self, term: Term, number: int) -> float:
        """Return the shift of the grids of ensemble `number`, up to half a step either way.

        Independent shifts could all fall on one side of a switch. So the shifts are spread
        evenly over the replicas, and within each replica.
        """
        if not self.schedule.jitters:
            return 0
        turns = np.dot(divmod(number, NUM_REPLICAS), [GOLDEN, 2**0.5])
        return (self._stream(term, 0, 0)[0] / 2**32 + turns) % 1 - 0.5

    def _inputs(self, term: Term, number: int, grids: _Grids) -> list[Inputs]:
        """Return the inputs of each run of the ensemble with this `number`."""
        num_blocks = grids.each[0].subintervals.num_blocks
        shared = Inputs(
            self._stream(term, number),
            points=self._points(term, number, grids.waves, num_blocks),
            period=np.uint32(self.num_distinct(term)) if self.outline.is_biased else None,
        )
        surveys = (
            number < NUM_SURVEYED and not is_opposite
            for _, is_opposite in self.runs_of(term)
        )
        pairs = zip(grids.each, map(np.bool_, surveys), strict=True)
        return [shared._replace(grid=grid, surveys=flag) for grid, flag in pairs]

    def _finished(self, inputs: Inputs, keep: Callable[[Carry], T]) -> T:
        """Make one run, and return what `keep` selects from its last carry.

        Raise an exception if the run shows that the user's input is wrong.
        """

        def with_faults(end: Carry) -> tuple[T, Any, Any]:
            return keep(end), end.history and end.history.fault, end.failed_at

        monitor = Monitor(self.context.deadline.check)
        kept, fault, failed_at = self.kernel.finished(inputs, monitor, with_faults)
        refuse_bad_input(Fault(int(fault or 0)).name)
        if failed_at < np.inf:
            refuse_bad_input("start_off_manifold")
        return kept

    def _points(
        self, term: Term, number: int, waves: Any, num_blocks: Any
    ) -> Points | None:
        """Return the points of ensemble `number`, or `None` if the program takes none.

        Independent paths get pseudo-random points. Otherwise the ensemble continues the
        sequence of its replica.
        """
        coordinates = self.outline.coordinates
        if coordinates is None or self.problem.method.point_set is None:
            return None
        if self.method.has_independent_paths:
            generator = np.random.default_rng(self._stream(term, number))
            return coordinates.from_host(generator, self.size, waves.dtype)
        num_earlier, replica = divmod(number, NUM_REPLICAS)
        set_size = _MAX_POINTS if coordinates.point_set.is_extensible else self.size
        sequence, first = divmod(num_earlier * self.size, set_size)
        stream = self._stream(term, replica, sequence + 1)
        return _rotated_points(
            coordinates,
            self.size,
            set_size,
            stream,
            np.uint32(first),
            self.mirrors,
            waves,
            num_blocks,
        )

    def _stream(self, term: Term, *numbers: int) -> Any:
        """Return the two 32-bit words that seed the stream of `term` and `numbers`."""
        seeds = np.random.SeedSequence(
            self.context.entropy, spawn_key=(self.number, *term, *numbers)
        )
        return seeds.generate_state(2)


@program
def _rotated_points(
    coordinates: Coordinates,
    size: int,
    set_size: int,
    stream: Any,
    first: Any,
    mirrors: Any,
    *blocks: Any,
) -> Points:
    """Return the points `first` to `first + size`, rotated by Householder reflections."""
    points = coordinates.points(stream, first + Ensemble(size).indices(), set_size, *blocks)
    return points._replace(blocks=rotated(points.blocks, mirrors))
