"""The arguments of a compiled block: the task that it runs, and the inputs of each run.

A task holds what its runs have in common, and `Inputs` what tells them apart, which may
include one of several grids along the same Brownian path. The program must not depend on
the number of steps. So the host hands it a window of fixed size on the grid's tables, in
which entry `n` is at index `n % WINDOW`.
"""

import abc
import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jpos._base.ensemble import Ensemble
from jpos._base.host import namespace
from jpos._run.plan.plan import Plan
from jpos._run.setup.problem import Problem
from jpos._sampling.sources.points import Points
from jpos._sampling.sources.shared import Subintervals
from jpos._step.step import Seeds

from .carry import Carry
from .loop import Loop

GridPoints = Float[Any, " edges"]

# The number of entries of each table that a block receives.
WINDOW = 4096
# A bound on the subintervals in a step. A step of a coarser grid spans at most four steps
# of the frame, the grid on which the path is drawn, and may begin and end inside one.
_MOST_PER_STEP = 8


class Steps(NamedTuple):
    """The steps of a grid, in arrays whose size need not depend on their number.

    Attributes:
        ends: The points of the grid, counted from `t0`, and perhaps padded with the last.
        num_steps: The number of steps.
    """

    ends: GridPoints
    num_steps: Int[Any, ""]

    @classmethod
    def through(cls, times: GridPoints, last: Any, slack: Any = 0) -> "Steps":
        """Return the steps between the sorted `times`, up to `last`. Steps no longer than
        `slack` are merged with a neighbour.
        """
        xp = namespace(times)
        times = xp.sort(times)
        is_new = (xp.diff(times, prepend=-xp.inf) > slack) & (times < last - slack)
        return cls(xp.sort(xp.where(is_new, times, last)), xp.sum(is_new, dtype=np.int32))


class SharedGrid(NamedTuple):
    """A grid whose noise comes from a Brownian path that other grids share.

    Attributes:
        steps: The steps of the grid.
        usual_dt: A length that many of the steps have, for which the scheme is prepared.
        subintervals: The pieces of the Brownian path that add up to each step's noise.
    """

    steps: Steps
    usual_dt: Float[Any, ""]
    subintervals: Subintervals

    @classmethod
    def of(
        cls, steps: Steps, frame: Steps, most_blocks: int, is_opposite: bool = False
    ) -> "SharedGrid":
        """Return the grid of `steps`, on a path that is drawn on the steps of `frame`.

        Brownian bridges fill in the path between the points of `frame`, and are negated if
        `is_opposite`. Sobol points decide the noise of at most `most_blocks` blocks of its
        steps.
        """
        xp, (ends, count) = namespace(steps.ends), steps
        cuts = Steps.through(xp.concatenate([ends, frame.ends]), ends[-1]).ends
        subintervals = Subintervals.of(cuts, *frame, most_blocks, xp)
        usual_dt = ends[count // 2 + 1] - ends[count // 2]
        grid = cls(
            steps, usual_dt, subintervals._replace(is_opposite=np.bool_(is_opposite))
        )
        # Tables that fit into one window are sent to the device only once.
        fits = xp is np and len(cuts) <= WINDOW
        return jax.device_put(grid.window(0)) if fits else grid

    @property
    def most_at_once(self) -> float:
        """The number of steps that one window is sure to hold."""
        return math.inf if self._is_whole else WINDOW // _MOST_PER_STEP - 2

    def window(self, num_done: int) -> "SharedGrid":
        """Return the window of the tables that is needed after `num_done` steps."""
        if self._is_whole:
            return self

        def part(table: Any, first: int) -> Any:
            if not np.ndim(table):
                return table
            numbers = first + (np.arange(WINDOW) - first) % WINDOW
            return table.take(numbers, axis=-1, mode="clip")

        ends, parts = self.steps.ends, self.subintervals
        first = max(int(np.searchsorted(parts.middle, ends[num_done])) - 1, 0)
        return self._replace(
            steps=self.steps._replace(ends=part(ends, max(num_done - 1, 0))),
            subintervals=Subintervals(*(part(table, first) for table in parts)),
        )

    @property
    def _is_whole(self) -> bool:
        """Whether the tables are already on the device, and need no further windows."""
        return isinstance(self.steps.ends, jax.Array)


class Resumed(NamedTuple):
    """The end of an earlier run, which takes the place of the start if `is_given`.

    The flag is traced, so one program serves runs that resume and runs that do not.
    """

    states: Float[Any, "dim samples"]
    moving: Bool[Any, " samples"]
    is_given: Bool[Any, ""]

    @classmethod
    def of(cls, end: Carry) -> "Resumed":
        """Return the end of a run whose last carry is on the host."""
        everyone = np.ones(end.states.shape[1], bool)
        return cls(end.states, end.history.moving if end.history else everyone, np.True_)


class Inputs(NamedTuple):
    """The arguments of one ensemble's run.

    Attributes:
        stream: The seed of its random numbers.
        replica: Its index, by which it finds its start in a run that is continued.
        grid: Its steps, if they are not those of the problem.
        points: Its Sobol points, if they are not to be drawn from the `stream`.
        period: The number of paths that differ, if a smaller ensemble is repeated.
        surveys: Whether it measures the roughness of the coefficients.
        resumed: The states that it may begin with, in the search for a steady state.
    """

    stream: UInt32[Any, "2"]
    replica: Int[Any, ""] | None = None
    grid: SharedGrid | None = None
    points: Points | None = None
    period: UInt32[Any, ""] | None = None
    surveys: Bool[Any, ""] | None = None
    resumed: Resumed | None = None


class Progress(NamedTuple):
    """The state of a run between two blocks.

    Attributes:
        points: The points that the run drew for its noise at the start, if any. They are
            kept so that no later block draws them again.
        carry: The state of the loop.
    """

    points: Points | None
    carry: Carry


class AbstractTask(eqx.Module):
    """A kind of run that a `Kernel` can drive, such as the replicas of a solve.

    A subclass defines `plan` and `loop`, which say how a run with given `Inputs` steps, on
    which grid, and what it records. The base class starts and advances that loop.

    Attributes:
        problem: The problem that all runs solve.
        size: The number of paths in each ensemble.
    """

    problem: Problem
    size: int = eqx.field(static=True)

    @abc.abstractmethod
    def plan(self, inputs: Inputs, problem: Problem) -> Plan: ...

    @abc.abstractmethod
    def loop(
        self, plan: Plan, ensemble: Ensemble, seeds: Seeds, inputs: Inputs
    ) -> Loop: ...

    def problem_for(self, inputs: Inputs) -> Problem:
        """Return the problem that the run with these `inputs` solves."""
        return self.problem

    def begin(self, ensemble: Ensemble, inputs: Inputs) -> Progress:
        """Return the state of a run at `t0`."""
        loop = self._loop(ensemble, inputs)
        drawn = None if inputs.points else loop.seeds.points
        return Progress(drawn, loop.begin(0 if inputs.replica is None else inputs.replica))

    def advance(
        self, ensemble: Ensemble, count: Any, inputs: Inputs, progress: Progress
    ) -> Progress:
        """Take `count` more actions."""
        loop = self._loop(ensemble, inputs, progress.points)
        return progress._replace(carry=loop.run(progress.carry, count))

    def finished(self, ensemble: Ensemble, inputs: Inputs) -> Carry:
        """Return the final carry of a whole run, as part of an enclosing trace."""
        loop = self._loop(ensemble, inputs)
        return loop.run(loop.begin(), loop.grid.max_actions)

    def _loop(
        self, ensemble: Ensemble, inputs: Inputs, drawn: Points | None = None
    ) -> Loop:
        plan, ensemble = (
            self.plan(inputs, self.problem_for(inputs)),
            replace(ensemble, period=inputs.period),
        )
        points = inputs.points or drawn or plan.source.seeds(inputs.stream, ensemble).points
        if inputs.points and inputs.period is not None:
            points = jax.tree.map(lambda rows: rows[..., ensemble.indices()], points)
        return self.loop(plan, ensemble, Seeds(inputs.stream, points), inputs)


class Replicas(AbstractTask):
    """The ensembles of a solve, on the problem's own steps."""

    def plan(self, inputs: Inputs, problem: Problem) -> Plan:
        return Plan.of(problem)

    def loop(self, plan: Plan, ensemble: Ensemble, seeds: Seeds, inputs: Inputs) -> Loop:
        return Loop(plan, ensemble, seeds, self.problem.timeline, Plan.of)
