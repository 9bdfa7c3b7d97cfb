"""What a compiled program runs, and what tells its runs apart."""

import abc
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Bool, Int, UInt32

from .._ensemble.sums import Ensemble
from .._noise.sobol import Points
from .._plan.plan import Plan
from .._problem.problem import Problem
from .._step import Seeds
from .carry import Carry
from .loop import Loop
from .shared_grid import SharedGrid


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
