"""The ensembles of one method and size, for any term of the value."""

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
from jpos._error.runs import Run, Summaries
from jpos._run.loop.carry import Carry
from jpos._run.loop.kernel import Kernel
from jpos._run.loop.monitor import Monitor, Store
from jpos._run.loop.task import Inputs, SharedGrid, Steps
from jpos._run.outcomes import refuse_bad_input
from jpos._run.plan.axes import Mirrors, mirrors_for, turned
from jpos._run.plan.outline import Outline, outline_of
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import AbstractMethod
from jpos._sampling.sources.points import Coordinates, Points, cosines
from jpos._step.events.history import Fault

from .goal import Deadline, OutOfTime
from .schedule import Schedule
from .tally import NUM_REPLICAS, NUM_SURVEYED, Tally

T = TypeVar("T")

FEWEST_GROUPS, _FIRST_AT_MOST, _FIRST_SECONDS = 4, 16, 0.1
# The seconds of a call besides its steps, and between two entries in the store.
_CALL_SECONDS, _KEEP_SECONDS = 1e-3, 0.2
# A replica takes so many points of one Sobol sequence, and then scrambles it anew.
_MAX_POINTS = 2**20
# One ensemble of independent paths gives so many means, and thus its own error.
_NUM_GROUPS = 8
# At most so many paths of an ensemble survey the roughness.
_NUM_PROBES = 256


class Context(NamedTuple):
    """What all samplers of one estimate share: the `entropy` of its key, its `deadline`,
    and any `store` for its tallies."""

    entropy: tuple[int, ...]
    deadline: Deadline
    store: Store | None


class Kind(enum.IntEnum):
    """A term is the `mean` on a grid, its `difference` to the next coarser grid, or the
    mean of `small` ensembles."""

    mean = 0
    difference = 1
    small = 2


class Term(NamedTuple):
    kind: Kind
    level: int

    @property
    def levels(self) -> list[int]:
        return [self.level, self.level - 1][: 1 + (self.kind == Kind.difference)]


class _Grids(NamedTuple):
    """That of `each` run of a term, and the `waves` over the blocks of its frame."""

    each: list[SharedGrid]
    waves: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """For ensembles of the `problem`, which stand for those of `method`.

    The program of `Sobol` takes its points as an argument. So it also serves `Independent`,
    and the ensembles of a replica can continue one sequence of points.

    Attributes:
        plain: The outline of the program without constraints.
        shrinkage: Small ensembles have this many times fewer samples.
        number: It tells its random numbers from those of others in the same `context`.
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
        """How many independent parts an ensemble has. All its paths share a jitter."""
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
        return Kernel(Summaries(self.problem, self.size, num_probes, num_groups))

    @functools.cached_property
    def mirrors(self) -> Mirrors:
        return mirrors_for(self.problem, self.plain.num_noises).astype(self.plain.dtype)

    def num_distinct(self, term: Term) -> int:
        """How many paths of an ensemble differ."""
        return self.size // self.shrinkage if term.kind == Kind.small else self.size

    def runs_of(self, term: Term) -> list[tuple[int, bool]]:
        """The level of each run of an ensemble, and whether it takes the opposite bridges.

        Most of what a finer grid adds to a path is linear in the bridges, so it cancels
        with the opposite ones (after Giles and Szpruch, 2014).
        """
        runs = [(level, False) for level in term.levels]
        is_antithetic = term.kind == Kind.difference and not self.method.has_constraints
        return runs + [(term.level, True)] * is_antithetic

    def seconds(self, term: Term) -> float:
        """For one more ensemble."""
        cost = self.plain.cost
        steps = [self.schedule.num_steps(level) for level, _ in self.runs_of(term)]
        if self.method.has_constraints:
            cost = cost.optimized(self.plain.size)
        return cost.seconds(sum(steps), self.size) + _CALL_SECONDS * len(steps)

    def first_count(self, term: Term) -> int:
        """The ensembles that a term begins with: the more, the less their spread is in
        doubt. A program that took long to compile can afford more."""
        seconds = _FIRST_SECONDS * (3 if self.method.has_constraints else 1)
        fewest = -(-FEWEST_GROUPS // self.num_groups)
        return min(max(int(seconds / self.seconds(term)), fewest), _FIRST_AT_MOST)

    def extended(self, term: Term, tally: Tally, count: int) -> Tally:
        """With `count` ensembles, unless one is not finite or the time runs out."""
        name = f"tallies/{self.number}/{term.kind.name}-{term.level}-{count}"
        store, grids = self.context.store, None
        tally = tally if store is None else store.get(name, tally)
        between = max(1, int(_KEEP_SECONDS / self.seconds(term)))
        with contextlib.suppress(OutOfTime):
            while tally.count < count and tally.is_finite:
                self.context.deadline.check()
                if grids is None or self.schedule.jitters:
                    grids = self._grids(term, int(tally.count))
                inputs = self._inputs(term, int(tally.count), grids)
                runs = [self._finished(own, Run.of) for own in inputs]
                tally = tally.added(runs, self.num_groups)
                if store is not None and tally.count % between == 0:
                    store.put(name, tally)
        if store is not None:
            store.put(name, tally)
        return tally

    def pilot(self, level: int) -> tuple[Carry, Carry]:
        """The first and the last carry of one ensemble."""
        term = Term(Kind.mean, level)
        (inputs,) = self._inputs(term, 0, self._grids(term, 0))
        return self.kernel.begun(inputs), self._finished(inputs, lambda end: end)

    def _grids(self, term: Term, number: int) -> _Grids:
        """For the ensemble with this `number`. The coarsest is the frame."""
        shift, dtype = self._jitter(term, number), self.problem.t0.dtype
        ends = (np.unique(self.schedule.grid(n, shift).astype(dtype)) for n in term.levels)
        steps = {
            level: Steps(own, np.int32(len(own) - 1))
            for level, own in zip(term.levels, ends, strict=True)
        }
        own, frame = self.outline.coordinates, steps[min(steps)]
        most = 0 if own is None or self.method.has_independent_paths else own.num_blocks
        each = [
            SharedGrid.of(steps[n], frame, most, opposite)
            for n, opposite in self.runs_of(term)
        ]
        waves = cosines(int(each[0].subintervals.num_blocks), most)
        return _Grids(each, jax.device_put(waves.astype(self.outline.dtype)))

    def _jitter(self, term: Term, number: int) -> float:
        """Independent shifts could all fall on one side of a switch. These are spread
        evenly over the replicas, and within each."""
        if not self.schedule.jitters:
            return 0
        turns = np.dot(divmod(number, NUM_REPLICAS), [GOLDEN, 2**0.5])
        return (self._stream(term, 0, 0)[0] / 2**32 + turns) % 1 - 0.5

    def _inputs(self, term: Term, number: int, grids: _Grids) -> list[Inputs]:
        """The inputs of each run of the ensemble with this `number`."""
        num_blocks = grids.each[0].subintervals.num_blocks
        shared = Inputs(
            self._stream(term, number),
            points=self._points(term, number, grids.waves, num_blocks),
            period=np.uint32(self.num_distinct(term)) if self.outline.is_biased else None,
        )
        surveys = (number < NUM_SURVEYED and not other for _, other in self.runs_of(term))
        pairs = zip(grids.each, map(np.bool_, surveys), strict=True)
        return [shared._replace(grid=grid, surveys=flag) for grid, flag in pairs]

    def _finished(self, inputs: Inputs, keep: Callable[[Carry], T]) -> T:
        """What to `keep` of the end of a run, unless that shows the input to be wrong."""

        def with_faults(end: Carry) -> tuple[T, Any, Any]:
            return keep(end), end.history and end.history.fault, end.failed_at

        monitor = Monitor(self.context.deadline.check)
        kept, fault, failed_at = self.kernel.finished(inputs, monitor, with_faults)
        refuse_bad_input(Fault(int(fault or 0)).name)
        if failed_at < np.inf:
            refuse_bad_input("start_off_manifold")
        return kept

    def _points(self, term: Term, number: int, waves: Any, count: Any) -> Points | None:
        own = self.outline.coordinates
        if own is None or self.problem.method.point_set is None:
            return None
        if self.method.has_independent_paths:
            generator = np.random.default_rng(self._stream(term, number))
            return own.from_host(generator, self.size, waves.dtype)
        length, replica = divmod(number, NUM_REPLICAS)
        set_size = _MAX_POINTS if own.point_set.is_extensible else self.size
        sequence, first = divmod(length * self.size, set_size)
        stream = self._stream(term, replica, sequence + 1)
        return _rotated_points(
            own, self.size, set_size, stream, np.uint32(first), self.mirrors, waves, count
        )

    def _stream(self, term: Term, *numbers: int) -> Any:
        seeds = np.random.SeedSequence(
            self.context.entropy, spawn_key=(self.number, *term, *numbers)
        )
        return seeds.generate_state(2)


@program
def _rotated_points(
    own: Coordinates,
    size: int,
    set_size: int,
    stream: Any,
    first: Any,
    mirrors: Any,
    *blocks: Any,
) -> Points:
    """The points `first` to `first + size`, rotated by Householder reflections."""
    points = own.points(stream, first + Ensemble(size).indices(), set_size, *blocks)
    return points._replace(blocks=turned(points.blocks, mirrors))
