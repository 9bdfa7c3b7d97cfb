"""The ladder of methods that `estimate` climbs, and the sizes of their ensembles.

Unless the user names a method, the rungs are `Independent`, `Sobol`, `Combined` (POS), and
then `Combined` with ever larger ensembles. Each rung should have less noise than the one
below, but has to be compiled first.

A small equation with a support or an absorbing wall begins on the third rung, where
`Combined` means ranks alone, which have no bias. Their gain is large there and that of
Sobol points is small, so a program without ranks would be compiled in vain.

A rare event has a ladder of its own: `Splitting`, with ever larger ensembles.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jpos._run.plan.outline import Outline
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import AbstractMethod, Combined, Independent, Sobol, Splitting

from .context import Context, parallelism
from .design import separate
from .goal import Goal
from .rarity import is_rare
from .sampler import COMPILATION, FEWEST_GROUPS, Sampler
from .schedule import Schedule
from .scouting import can_scout, scouted
from .terms import Term

# The work of compiling Sobol points for a plain program, and a program with constraints.
_SOBOL_COMPILATION, POS_COMPILATION = 0.3 * COMPILATION, 3 * COMPILATION
# Ensembles without constraints are sized for a step to take this many operations, which
# makes it worth its overhead, but stay within these sizes.
_STEP_WORK, _PLAIN_SIZES = 4e6, (32, 8192)
# The most coordinates that begin with ranks. The first ranked ensembles have this factor
# times `standard deviation / tolerance` paths, so that a few dozen of them suffice.
_MAX_RANKED_COORDINATES, _RANKED_PER_TOLERANCE = 3, 16
# The fewest steps of the finest grid in the first round, without and with ranks. Near walls
# and faces, the errors of coarser grids can look orderly long before they are.
_FIRST_STEPS, _FIRST_RANKED_STEPS = 16, 64
# The most paths of the first ensembles that are split, and the fewest steps of their grids.
# Paths are split only between steps, so fewer steps would not take them far into a tail.
_SPLIT_SAMPLES, _FEWEST_SPLITS = 16384, 16
# The fewest paths of an ensemble with constraints or of one that tests mixing, and the most
# numbers in the states of any ensemble.
FIRST_SAMPLES, _MAX_NUMBERS = 1024, 2**24
# The most paths of one ensemble.
_MAX_SAMPLES = 2**20
# The factor by which the ensembles grow from one rung to the next.
_GROWTH = 8
# The range of factors by which the small ensembles that show the bias are smaller, and
# their fewest paths.
_MIN_SHRINKAGE, _MAX_SHRINKAGE, _MIN_SMALL = 4, 16, 128


class Rung(NamedTuple):
    """A `sampler` that has not been compiled yet, and the work of its `compilation`."""

    sampler: Sampler
    compilation: float


class Ladder(NamedTuple):
    """The factory of the samplers of one search.

    Attributes:
        problem: The problem to sample.
        outline: The outline of its program without constraints.
        given: The only method to use, or `None`. It is the user's, or `Splitting` once a
            goal has proved rare.
        context: What all the samplers share.
        first_size: If the ladder begins with ranks or splitting, the most paths of its
            first ensembles.
    """

    problem: Problem
    outline: Outline
    given: AbstractMethod | None
    context: Context
    first_size: int | None = None

    @property
    def may_split(self) -> bool:
        """Whether the search is free to turn to splitting, and has a goal for that."""
        is_free = not (self.given or self.problem.observables or self.context.is_steady)
        return self.outline.has_goals and is_free and self.problem.sde.mean_field is None

    @property
    def min_steps(self) -> int:
        """The fewest steps that the ladder's methods need."""
        return _FEWEST_SPLITS if self.given and self.given.splits_paths else 1

    def splitting(self) -> "Ladder":
        """Return the ladder of ever larger ensembles that are split."""
        size = _SPLIT_SAMPLES * parallelism()
        return self._replace(given=self.given or Splitting(), first_size=size)

    def for_goal(self, goal: Goal) -> "Ladder":
        """Return the ladder that begins with splitting or ranks, if those suit the goal."""
        problem, outline = self.problem, self.outline
        if self.given:
            return self.splitting() if self.given.splits_paths else self
        has_edges = outline.can_stop or problem.sde.support is not None
        is_ranked = (
            has_edges and outline.size <= _MAX_RANKED_COORDINATES and problem.is_ranked
        )
        # A rare event would show in the first round too, but only after a compilation.
        may_split = self.may_split and goal.rtol > 0 and can_scout(problem)
        if not (is_ranked or may_split):
            return self
        states, ratio = scouted(problem, outline.num_noises, goal)
        if may_split and states is not None and is_rare(problem, states, goal):
            return self.splitting()
        if not is_ranked:
            return self
        size = np.clip(_RANKED_PER_TOLERANCE * ratio, 2 * FIRST_SAMPLES, _MAX_SAMPLES)
        return self._replace(first_size=parallelism() << int(math.log2(size)))

    def first(self, schedule: Schedule, number: int = 0) -> Sampler:
        """Return the sampler to begin with. Each `number` gives independent noise."""
        if size := self.first_size:
            method, lowest = self.given or Combined(), schedule.level_for(self.min_steps)
            ranked = self.sampler(method, size, schedule, number)
            jobs = separate(ranked, lowest, self.first_top(schedule)).weights
            # The first round must take less time than the compilation.
            excess = FEWEST_GROUPS * sum(job.work for job in jobs) / (POS_COMPILATION / 2)
            size = max(size >> max(math.ceil(math.log2(excess)), 0), FIRST_SAMPLES)
            return self.sampler(method, size, schedule, number)
        method = self.given or Independent()
        if method.has_constraints or self.outline.is_biased:
            size = self._fitting(2 * FIRST_SAMPLES * parallelism()) or FIRST_SAMPLES
        elif self.context.is_steady:
            # The runs are long, so they are worth their overhead with few paths.
            size = FIRST_SAMPLES * parallelism()
        else:
            size = np.clip(_STEP_WORK / self.outline.work, *_PLAIN_SIZES)
            size = parallelism() << int(math.log2(size))
        return self.sampler(method, size, schedule, number)

    def first_top(self, schedule: Schedule) -> int:
        """Return the level of the finest grid of the first round."""
        steps = _FIRST_RANKED_STEPS if self.first_size else _FIRST_STEPS
        return schedule.level_for(max(steps, 8 * self.min_steps))

    def only_grows(self, latest: Sampler) -> bool:
        """Return whether the rung above the `latest` differs from it only in size."""
        return not latest.method.is_plain or bool(self.given and self.outline.is_biased)

    def above(self, latest: Sampler, mean: Term, work_left: float) -> Rung | None:
        """Return the rung above the `latest`, or `None` if that is the last.

        The rung is to sample the term `mean` first. `work_left` is what the search is
        forecast to need without it.
        """

        def following(method: AbstractMethod, size: int) -> Sampler:
            return self.sampler(method, size, latest.schedule, latest.number + 1)

        if self.only_grows(latest):
            size = self._fitting(_GROWTH * latest.size)
            return Rung(following(latest.method, size), POS_COMPILATION) if size else None
        if self.given:
            return None
        if latest.method.has_independent_paths:
            return Rung(following(Sobol(), latest.size), _SOBOL_COMPILATION)
        # POS gains more in larger ensembles, but its first round, small ensembles included,
        # should cost little beside its compilation. In a long run it also pays to measure
        # the bias in ensembles that are much smaller.
        first_round = 2 * FEWEST_GROUPS * following(Combined(), FIRST_SAMPLES).work(mean)

        def affordable(work: float) -> int:
            return FIRST_SAMPLES << int(
                math.log2(np.clip(work / first_round, 1, _MAX_SAMPLES))
            )

        for_bias = min(affordable(work_left / 10), _MAX_SHRINKAGE * self._small)
        size = (
            self._fitting(max(affordable(POS_COMPILATION / 5), for_bias)) or FIRST_SAMPLES
        )
        return Rung(following(Combined(), size), POS_COMPILATION)

    def sampler(
        self, method: AbstractMethod, size: int, schedule: Schedule, number: int
    ) -> Sampler:
        compiled = compiled_for(self.problem, method, self.given)
        problem = dataclasses.replace(compiled, num_samples=size)
        small = self._small if size >= self._rows else _MIN_SMALL
        shrinkage = min(max(size // small, _MIN_SHRINKAGE), _MAX_SHRINKAGE)
        return Sampler(
            problem, method, self.outline, shrinkage, schedule, number, self.context
        )

    def _fitting(self, num_samples: int) -> int | None:
        """Return a size of at least `num_samples` for ensembles with constraints.

        The size is raised until the small ensembles, which measure the bias, can meet all
        the constraints of the large ones. Ensembles too small to orthogonalise all noises
        and states jointly need no raising. Return `None` if it is then too large.
        """
        if num_samples >= self._rows:
            num_samples = max(num_samples, _MIN_SHRINKAGE * self._small)
        most = min(_MAX_NUMBERS // self.outline.size, _MAX_SAMPLES)
        return num_samples if num_samples <= max(FIRST_SAMPLES, most) else None

    @property
    def _small(self) -> int:
        """The least power of two for a small ensemble that orthogonalises all `_rows`."""
        return max(_MIN_SMALL, 1 << (2 * self._rows - 1).bit_length())

    @property
    def _rows(self) -> int:
        """The rows that POS orthogonalises jointly: a constant, states and noises."""
        return 1 + self.outline.size + self.outline.num_noises


def compiled_for(
    problem: Problem, method: AbstractMethod, user_method: AbstractMethod | None
) -> Problem:
    """Return the problem whose program takes the steps of `method`.

    Unless `user_method` is a method without constraints, plain Monte Carlo runs in the
    program of `Sobol`, so that a change to Sobol points compiles no steps again.
    """
    if method.is_plain:
        is_given = user_method is not None and user_method.is_plain
        return dataclasses.replace(problem, method=user_method if is_given else Sobol())
    if method == Combined() or (problem.has_outcomes and method.has_constraints):
        return dataclasses.replace(problem, method=Combined(), is_extrapolated=True)
    return dataclasses.replace(problem, method=method)
