"""The ensembles of one method and size, for any term of the value."""

import dataclasses
import enum
import functools
import time
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from .._events.history import Fault
from .._noise.sobol import Points, cosines
from .._plan.axes import Mirrors, mirrors_for
from .._plan.constraints import is_constrained
from .._problem.methods import AbstractMethod, Independent, Sobol
from .._problem.problem import Problem
from .._results.outcomes import refuse_bad_input
from .._step import Seeds
from . import program
from .program import Ends, Given, Grid, Outline
from .roughness import GOLDEN
from .runs import Run
from .schedule import Schedule
from .tally import NUM_REPLICAS, NUM_SURVEYED, Tally

FEWEST_GROUPS, _FIRST_AT_MOST, _FIRST_SECONDS = 4, 16, 0.1
# The seconds of a call besides its steps, and between two entries in the memory.
_CALL_SECONDS, _KEEP_SECONDS = 1e-3, 0.2


class Memory(Protocol):
    """Keeps pytrees by name, so that an interrupted run can resume."""

    def get(self, name: str, fresh: PyTree) -> PyTree: ...

    def put(self, name: str, tree: PyTree) -> None: ...


class NoMemory:
    def get(self, name: str, fresh: PyTree) -> PyTree:
        return fresh

    def put(self, name: str, tree: PyTree) -> None:
        pass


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

    each: list[Grid]
    waves: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """For ensembles of the `problem`, which stand for those of `method`.

    The program of `Sobol` takes its points as an argument. So it also serves `Independent`,
    and the ensembles of a replica can continue one sequence of points.

    Attributes:
        plain: The outline of the program without constraints.
        shrinkage: Small ensembles have this many times fewer samples.
        number: It tells its random numbers from those of others with the same `entropy`.
    """

    problem: Problem
    method: AbstractMethod
    plain: Outline
    shrinkage: int
    schedule: Schedule
    number: int
    entropy: tuple[int, ...]
    memory: Memory

    @property
    def size(self) -> int:
        return self.problem.num_samples

    @property
    def num_groups(self) -> int:
        """How many independent parts an ensemble has. All its paths share a jitter."""
        is_split = isinstance(self.method, Independent) and not self.schedule.jitters
        return program.NUM_GROUPS if is_split else 1

    @functools.cached_property
    def outline(self) -> Outline:
        return (
            program.outline_of(self.problem) if is_constrained(self.method) else self.plain
        )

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
        is_antithetic = term.kind == Kind.difference and not is_constrained(self.method)
        return runs + [(term.level, True)] * is_antithetic

    def seconds(self, term: Term) -> float:
        """For one more ensemble."""
        cost = self.plain.cost
        steps = [self.schedule.num_steps(level) for level, _ in self.runs_of(term)]
        if is_constrained(self.method):
            cost = cost.optimized(self.plain.size)
        return cost.seconds(sum(steps), self.size) + _CALL_SECONDS * len(steps)

    def first_count(self, term: Term) -> int:
        """The ensembles that a term begins with: the more, the less their spread is in
        doubt. A program that took long to compile can afford more."""
        seconds = _FIRST_SECONDS * (3 if is_constrained(self.method) else 1)
        fewest = -(-FEWEST_GROUPS // self.num_groups)
        return min(max(int(seconds / self.seconds(term)), fewest), _FIRST_AT_MOST)

    def extended(self, term: Term, tally: Tally, count: int, deadline: float) -> Tally:
        """With `count` ensembles, unless one is not finite or the `deadline` passes."""
        name = f"tallies/{self.number}/{term.kind.name}-{term.level}-{count}"
        tally, grids = self.memory.get(name, tally), None
        between = max(1, int(_KEEP_SECONDS / self.seconds(term)))
        while tally.count < count and tally.is_finite and time.monotonic() < deadline:
            if grids is None or self.schedule.jitters:
                grids = self._grids(term, int(tally.count))
            runs = self._runs(term, int(tally.count), grids)
            tally = tally.added([run for run, _ in runs], self.num_groups)
            if tally.count % between == 0:
                self.memory.put(name, tally)
        self.memory.put(name, tally)
        return tally

    def pilot(self, level: int) -> tuple[Run, Ends]:
        term = Term(Kind.mean, level)
        return jax.device_get(self._runs(term, 0, self._grids(term, 0))[0])

    def _grids(self, term: Term, number: int) -> _Grids:
        """For the ensemble with this `number`, on the device. The coarsest is the frame."""
        shift, dtype = self._jitter(term, number), self.problem.t0.dtype
        ends = {
            n: np.unique(self.schedule.grid(n, shift).astype(dtype)) for n in term.levels
        }
        own, frame = self.outline.coordinates, ends[min(ends)]
        most = 0 if own is None or isinstance(self.method, Independent) else own.num_blocks
        each = [
            Grid.of(ends[n], frame, most, opposite) for n, opposite in self.runs_of(term)
        ]
        waves = cosines(each[0].shared.num_blocks, most).astype(self.outline.dtype)
        return jax.device_put(_Grids(each, waves))

    def _jitter(self, term: Term, number: int) -> float:
        """Independent shifts could all fall on one side of a switch. These are spread
        evenly over the replicas, and within each."""
        if not self.schedule.jitters:
            return 0
        turns = np.dot(divmod(number, NUM_REPLICAS), [GOLDEN, 2**0.5])
        return (self._stream(term, 0, 0)[0] / 2**32 + turns) % 1 - 0.5

    def _runs(self, term: Term, number: int, grids: _Grids) -> list[tuple[Run, Ends]]:
        """Those of one ensemble."""
        points = self._points(term, number, grids.waves, grids.each[0].shared.num_blocks)
        given = Given(
            Seeds(self._stream(term, number), points),
            np.array(self.num_distinct(term), np.uint32)
            if self.outline.is_biased
            else None,
            np.array(number < NUM_SURVEYED),
        )
        found = [program.run_ensemble(self.problem, grid, given) for grid in grids.each]
        for _, ends in found:
            refuse_bad_input(Fault(int(ends.fault)).name)
        return [(jax.tree.map(np.asarray, run), ends) for run, ends in found]

    def _points(self, term: Term, number: int, waves: Any, count: Any) -> Points | None:
        own = self.outline.coordinates
        if own is None or not isinstance(self.problem.method, Sobol):
            return None
        if isinstance(self.method, Independent):
            generator = np.random.default_rng(self._stream(term, number))
            return own.from_host(generator, self.size, waves.dtype)
        length, replica = divmod(number, NUM_REPLICAS)
        sequence, first = divmod(length * self.size, program.MAX_POINTS)
        stream = self._stream(term, replica, sequence + 1)
        return program.sobol_points(
            own, self.size, stream, np.uint32(first), self.mirrors, waves, count
        )

    def _stream(self, term: Term, *numbers: int) -> Any:
        seeds = np.random.SeedSequence(
            self.entropy, spawn_key=(self.number, *term, *numbers)
        )
        return seeds.generate_state(2)
