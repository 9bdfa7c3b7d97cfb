"""The sampling of any term of the multilevel estimate, by one method at one size.

An ensemble of a term makes one to three runs along the same Brownian paths. Its random
numbers depend only on the key, the sampler, the term and the ensemble's number, so an
interrupted search resumes with the same samples, and a mesh gives those of one device.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jpos._error.account import bias_growth
from jpos._error.replenishing import ReplenishedTask
from jpos._error.roughness import GOLDEN
from jpos._error.runs import RunRecord, SummaryTask
from jpos._error.steady import windows
from jpos._run.loop.carry import Carry
from jpos._run.loop.kernel import Kernel
from jpos._run.loop.monitor import Monitor
from jpos._run.loop.spread import SpreadKernel, stacked
from jpos._run.loop.task import Inputs, Resumed, SharedGrid, Steps
from jpos._run.outcomes import refuse_bad_input
from jpos._run.plan.axes import HouseholderVectors, householder_vectors
from jpos._run.plan.outline import Outline, outline_of
from jpos._run.plan.work import work_of_method
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import AbstractMethod
from jpos._sampling.sources.points import Points, cosines
from jpos._step.events.history import Fault

from .context import Context, parallelism
from .goal import OutOfTime
from .points import PointSet, drawn, placed
from .schedule import Schedule
from .tally import NUM_REPLICAS, NUM_SURVEYED, Tally
from .terms import Term, TermKind

# The operations that a core does in the time that it takes to compile a plain program.
COMPILATION = 1e10
# A term begins with at least this many independent groups, at most this many ensembles,
# and between those limits with as many as take this much work.
FEWEST_GROUPS, _FIRST_AT_MOST, _FIRST_WORK = 4, 16, COMPILATION / 25
# The start and the records of a run count as this many steps.
_OVERHEAD_STEPS = 6
# The most points that a replica takes of one Sobol sequence before it scrambles anew.
_MAX_POINTS = 2**20
# An ensemble of independent paths is split into this many groups, so that it shows its own
# sampling error.
_NUM_GROUPS = 8
# The most paths of an ensemble that survey the roughness.
_NUM_PROBES = 256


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

        Only independent paths can be split into groups, and only if they share no jitter
        and no mean field.
        """
        is_split = self.method.has_independent_paths and not self.schedule.jitters
        return _NUM_GROUPS if is_split and not self.plain.is_biased else 1

    @functools.cached_property
    def outline(self) -> Outline:
        if self.method.is_plain:
            return self.plain
        return outline_of(self.problem, shares_noise=True)

    def kernel(self, term: Term) -> Kernel:
        """Return the driver of the program that runs the ensembles of `term`."""
        if (size := self._num_paths(term)) not in self._kernels:
            self._kernels[size] = self._kernel_for(size)
        return self._kernels[size]

    @functools.cached_property
    def _kernels(self) -> dict[int, Kernel]:
        return {}

    def _kernel_for(self, size: int) -> Kernel:
        num_groups = _NUM_GROUPS if self.method.is_plain else 1
        sizes, mesh = (size, min(size // 2, _NUM_PROBES), num_groups), self.context.mesh
        outline = self.outline
        is_replenished = outline.is_ranked and outline.can_stop and not outline.is_biased
        kind = ReplenishedTask if is_replenished else SummaryTask
        task = kind(self.problem, *sizes, controls=self.context.controls)
        return Kernel(task) if mesh is None else SpreadKernel(task, mesh)

    @functools.cached_property
    def mirrors(self) -> HouseholderVectors:
        """The Householder vectors of the rotation of the noise for Sobol points."""
        return householder_vectors(self.problem, self.plain.num_noises).astype(
            self.plain.dtype
        )

    @property
    def bias_growth(self) -> float:
        """The factor by which the small ensembles should have more bias."""
        return bias_growth(self.shrinkage, self.problem.sde.mean_field is not None)

    def num_distinct(self, term: Term) -> int:
        """Return the number of distinct paths in an ensemble of `term`."""
        return self.size // self.shrinkage if term.kind == TermKind.small else self.size

    def _num_paths(self, term: Term) -> int:
        """Return the number of paths that an ensemble of `term` runs.

        A small ensemble is repeated up to the full size, so that it needs no other program.
        Repeated paths cannot be ranked, though.
        """
        return self.num_distinct(term) if self.outline.is_ranked else self.size

    def runs_of(self, term: Term) -> list[tuple[int, bool]]:
        """Return the level of each run of an ensemble, and whether its bridges are negated.

        Most of what a finer grid adds to a path is linear in the Brownian bridges, so it
        cancels in an antithetic run with the opposite bridges (after Giles and Szpruch,
        2014).

        On Lorenz-96, `estimate` takes 1.5 times as long without them.
        """
        runs = [(level, False) for level in term.levels]
        is_antithetic = term.kind == TermKind.difference and self.method.is_plain
        return runs + [(term.level, True)] * is_antithetic

    def work(self, term: Term) -> float:
        """Return the operations of one more ensemble of `term`, on one core's scale."""
        per_step = self.plain.work + work_of_method(self.method, self.plain.size)
        steps = (
            self.schedule.num_steps(n) + _OVERHEAD_STEPS for n, _ in self.runs_of(term)
        )
        return per_step * sum(steps) * self.size / parallelism()

    def first_count(self, term: Term) -> int:
        """Return the number of ensembles that `term` begins with.

        More ensembles leave their spread less in doubt. A program with constraints took
        long to compile, so it can afford more.
        """
        affordable = _FIRST_WORK * (1 if self.method.is_plain else 3)
        fewest = -(-FEWEST_GROUPS // self.num_groups)
        return min(max(int(affordable / self.work(term)), fewest), _FIRST_AT_MOST)

    def extended(self, term: Term, tally: Tally, count: int) -> Tally:
        """Return `tally` with ensembles of `term` added until it has `count`.

        Sampling stops early if an ensemble is not finite, or if the time runs out.
        """
        store, attempt = self.context.store, self.context.attempt
        name = f"sums/{attempt}/{self.number}/{term.kind.name}-{term.level}-{count}"
        is_plain = self.method.is_plain and not self.schedule.is_graded
        if store is not None and is_plain and not tally.count:
            # A checkpoint of an earlier release may hold samples, which lack the `places`.
            earlier = f"earlier/{type(self.method).__name__}/{term.kind.name}-{term.level}"
            tally = store.get(earlier, tally)
            count = max(count, int(tally.count) + 1)
        tally = tally if store is None else store.get(name, tally)
        store_every = max(1, int(2 * _FIRST_WORK / self.work(term)))
        numbers = range(int(tally.count), count if tally.is_finite else 0)
        with contextlib.suppress(OutOfTime):
            for runs in self._ensembles(term, numbers):
                if self.context.is_steady:
                    late, early = (
                        list(map(f, runs)) for f in (windows.late, windows.early)
                    )
                    tally = tally.added(late, self.num_groups, early)
                else:
                    tally = tally.added(runs, self.num_groups)
                if store is not None and tally.count % store_every == 0:
                    store.put(name, tally)
                if not tally.is_finite:
                    break
        if store is not None:
            store.put(name, tally)
        return tally

    def pilot(self, level: int, resumed: Resumed | None = None) -> tuple[Carry, Carry]:
        """Run one ensemble on the grid of `level`, and return its first and last carry."""
        self.context.deadline.check()
        term = Term(TermKind.mean, level)
        (batch,) = self._batches(term, 0, [self._grids(term, 0)] * self._width)
        batch = [inputs._replace(resumed=resumed or inputs.resumed) for inputs in batch]
        kernel = self.kernel(term)
        ends = kernel.begun(batch), kernel.launched(batch, self._monitor)
        first, last = kernel.each_on_host(ends)[0]
        _refuse_faults(*_faults(last))
        return first, last

    def _ensembles(self, term: Term, numbers: range) -> Iterator[list[RunRecord]]:
        """Yield the records of the runs of each ensemble with one of the `numbers`.

        The devices are given the next ensembles before the host waits for the last ones.
        """
        # `pairwise` reads one item ahead, which launches it.
        launches = itertools.chain(self._launches(term, numbers), [(numbers.stop, [])])
        for (first, on_device), _ in itertools.pairwise(launches):
            for runs in self.kernel(term).each_on_host(on_device)[: numbers.stop - first]:
                for _, faults in runs:
                    _refuse_faults(*faults)
                yield [record for record, _ in runs]

    def _launches(self, term: Term, numbers: range) -> Iterator[tuple[int, list[Any]]]:
        """Launch an ensemble on each device at a time, and yield the first one's number
        with the record and the faults of each run, which are still on the devices.
        """
        grids = []
        for first in numbers[:: self._width]:
            self.context.deadline.check()
            if self.schedule.jitters:
                grids = [self._grids(term, first + n) for n in range(self._width)]
            grids = grids or [self._grids(term, first)] * self._width
            batches = self._batches(term, first, grids)
            ends = (self.kernel(term).launched(batch, self._monitor) for batch in batches)
            yield first, [(RunRecord.of(end), _faults(end)) for end in ends]

    @property
    def _width(self) -> int:
        """The number of ensembles that run side by side."""
        return 1 if self.context.mesh is None else self.context.mesh.size

    @property
    def _monitor(self) -> Monitor:
        return Monitor(self.context.deadline.check)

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

    def _batches(self, term: Term, first: int, grids: list[_Grids]) -> list[list[Inputs]]:
        """Return a batch for each run of the ensembles from the number `first` on.

        A batch holds the inputs of that run in each ensemble, whose `grids` are given.
        """
        may_repeat = self.outline.is_biased and not self.outline.is_ranked
        shared = Inputs(
            self._stream(term, first),
            points=self._points(term, range(first, first + len(grids)), grids[0]),
            period=np.uint32(self.num_distinct(term)) if may_repeat else None,
            resumed=self._not_resumed,
        )
        return [
            [
                shared._replace(
                    stream=self._stream(term, number),
                    grid=of_ensemble.each[run],
                    surveys=np.bool_(number < NUM_SURVEYED and not is_opposite),
                )
                for number, of_ensemble in enumerate(grids, first)
            ]
            for run, (_, is_opposite) in enumerate(self.runs_of(term))
        ]

    @functools.cached_property
    def _not_resumed(self) -> Resumed | None:
        """The placeholder of a run for a steady state that begins at its start."""
        if not self.context.is_steady:
            return None
        states = np.zeros((self.plain.size, self.size), self.plain.dtype)
        return Resumed(states, np.ones(self.size, bool), np.False_)

    def _points(self, term: Term, numbers: range, grids: _Grids) -> Points | None:
        """Return the points of the ensembles, or `None` if the program takes none.

        With a mesh, they have a row for each of the `numbers`. Independent paths get
        pseudo-random points. Otherwise an ensemble continues the sequence of its replica.
        """
        coordinates, mesh = self.outline.coordinates, self.context.mesh
        if coordinates is None or self.problem.method.point_set is None:
            return None
        if self.method.has_independent_paths:
            generators = (np.random.default_rng(self._stream(term, n)) for n in numbers)
            rows = [
                coordinates.from_host(g, self.size, self.plain.dtype) for g in generators
            ]
            if mesh is None:
                return jax.device_put(rows[0])
            return placed(mesh, stacked(rows))
        set_size = _MAX_POINTS if coordinates.point_set.is_extensible else self.size

        def part_of_set(number: int) -> tuple[Any, Any]:
            num_earlier, replica = divmod(number, NUM_REPLICAS)
            sequence, first = divmod(num_earlier * self.size, set_size)
            return self._stream(term, replica, sequence + 1), np.uint32(first)

        parts = list(map(part_of_set, numbers))
        blocks = grids.waves, grids.each[0].subintervals.num_blocks
        shared = PointSet(coordinates, self.size, set_size, self.mirrors, blocks)
        return drawn(shared, mesh, parts[0] if mesh is None else stacked(parts))

    def _stream(self, term: Term, *numbers: int) -> Any:
        """Return the two 32-bit words that seed the stream of `term` and `numbers`."""
        key = self.context.attempt, self.number, *term, *numbers
        return np.random.SeedSequence(self.context.entropy, spawn_key=key).generate_state(2)


def _faults(end: Carry) -> tuple[Any, Any]:
    return end.history and end.history.fault, end.failed_at


def _refuse_faults(fault: Any, failed_at: Any) -> None:
    """Raise an exception if the `_faults` of a run show that the user's input is wrong."""
    refuse_bad_input(Fault(int(fault or 0)).name)
    if failed_at < np.inf:
        refuse_bad_input("start_off_manifold")
