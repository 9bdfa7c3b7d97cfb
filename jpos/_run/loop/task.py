"""One of several grids along a Brownian path, as the argument of a program.

The program must not depend on the number of steps. So the host hands it a window of fixed
size on the tables of the grid, in which entry `n` has the place `n % WINDOW`.

What a compiled program runs, and what tells its runs apart.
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
from jpos._sampling.sources.shared import Subintervals
from jpos._sampling.sources.sobol import Points
from jpos._step.step import Seeds

from .carry import Carry
from .loop import Loop

Ends = Float[Any, " edges"]

WINDOW = 4096
# A bound on the subintervals in a step. A step of a coarser grid spans at most four steps
# of the frame, and may begin and end inside one.
_MOST_PER_STEP = 8


class Steps(NamedTuple):
    """The `ends` of `num_steps` steps. They are counted from `t0`, and may be padded with
    the last."""

    ends: Ends
    num_steps: Int[Any, ""]

    @classmethod
    def through(cls, times: Ends, last: Any, slack: Any = 0) -> "Steps":
        """The steps between the `times` up to `last`, without those of at most `slack`."""
        xp = namespace(times)
        times = xp.sort(times)
        is_new = (xp.diff(times, prepend=-xp.inf) > slack) & (times < last - slack)
        return cls(xp.sort(xp.where(is_new, times, last)), xp.sum(is_new, dtype=np.int32))


class SharedGrid(NamedTuple):
    """The `steps`, a length that many of them have, and the `subintervals` of the Brownian
    path that give their noise."""

    steps: Steps
    usual_dt: Float[Any, ""]
    subintervals: Subintervals

    @classmethod
    def of(
        cls, steps: Steps, frame: Steps, most_blocks: int, is_opposite: bool = False
    ) -> "SharedGrid":
        """For a path whose noise is drawn on the steps of the `frame`."""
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
        """How many steps a window is sure to hold."""
        return math.inf if self._is_whole else WINDOW // _MOST_PER_STEP - 2

    def window(self, num_done: int) -> "SharedGrid":
        """The entries that are needed after `num_done` steps."""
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
        return isinstance(self.steps.ends, jax.Array)


class Inputs(NamedTuple):
    """The arguments of one ensemble's run.

    Attributes:
        stream: The seed of its random numbers.
        replica: Its number, by which it finds its start in a run that is continued.
        grid: Its steps, if they are not those of the problem.
        points: Its Sobol points, if they are not to be drawn from the `stream`.
        period: The number of paths that differ, if a smaller ensemble is repeated.
        surveys: Whether it measures the roughness of the coefficients.
    """

    stream: UInt32[Any, "2"]
    replica: Int[Any, ""] | None = None
    grid: SharedGrid | None = None
    points: Points | None = None
    period: UInt32[Any, ""] | None = None
    surveys: Bool[Any, ""] | None = None


class Progress(NamedTuple):
    """The `points` that a run has drawn for its noise, and its `carry`."""

    points: Points | None
    carry: Carry


class AbstractTask(eqx.Module):
    """Runs of the `problem` with ensembles of this `size`."""

    problem: Problem
    size: int = eqx.field(static=True)

    @abc.abstractmethod
    def plan(self, inputs: Inputs) -> Plan: ...

    @abc.abstractmethod
    def loop(
        self, plan: Plan, ensemble: Ensemble, seeds: Seeds, inputs: Inputs
    ) -> Loop: ...

    def begin(self, ensemble: Ensemble, inputs: Inputs) -> Progress:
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
        """A whole run, inside of a trace."""
        loop = self._loop(ensemble, inputs)
        return loop.run(loop.begin(), loop.grid.max_actions)

    def _loop(
        self, ensemble: Ensemble, inputs: Inputs, drawn: Points | None = None
    ) -> Loop:
        plan, ensemble = self.plan(inputs), replace(ensemble, period=inputs.period)
        points = inputs.points or drawn or plan.source.seeds(inputs.stream, ensemble).points
        return self.loop(plan, ensemble, Seeds(inputs.stream, points), inputs)


class Replicas(AbstractTask):
    """The ensembles of a solve, on the problem's own steps."""

    def plan(self, inputs: Inputs) -> Plan:
        return Plan.of(self.problem)

    def loop(self, plan: Plan, ensemble: Ensemble, seeds: Seeds, inputs: Inputs) -> Loop:
        return Loop(plan, ensemble, seeds, self.problem.timeline)
