"""The plan: which part does each job of a run."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from jaxtyping import PyTree

from .._dynamics import Dynamics
from .._ensemble.packing import Packing
from .._ensemble.sums import each
from .._events.events import Events, NoEvents
from .._noise.sobol import SobolPaths
from .._noise.source import Coupled, NoiseSource, Ranked
from .._noise.transform import NoiseTransform
from .._problem.initial import AbstractTransformed, layout_of
from .._problem.methods import Extrapolable, Sobol
from .._problem.problem import Problem, measure_of
from .._schemes.base import AbstractScheme
from .._start import Start
from .._state import Layout, States, Time
from .._tracing.batching import Batching
from .._tracing.trace import Traced, trace
from .constraints import Chosen, constraints_for
from .equation import Equation, equation_of
from .events import beyond, events_of
from .facts import Facts
from .scheme import batching_for, fitted
from .targets import Projection, projection_for


@dataclass(frozen=True)
class Plan:
    """For a `problem`. `dynamics` is its `equation` as the `scheme` sees it."""

    problem: Problem
    equation: Equation
    dynamics: Dynamics
    scheme: AbstractScheme
    each: Batching
    measure: Traced
    start: Start
    source: NoiseSource
    transforms: Sequence[NoiseTransform]
    projection: Projection
    events: Events | NoEvents

    @classmethod
    def of(cls, problem: Problem) -> Self:
        equation = equation_of(problem)
        dynamics, layout = equation.dynamics, equation.dynamics.layout
        events = events_of(problem, layout)
        if events is not None and events.domain is not None:
            dynamics = beyond(events.domain, problem, dynamics)
        scheme, dynamics = fitted(problem.scheme, equation._replace(dynamics=dynamics))
        measure = trace(measure_of(problem, layout), *layout.example())
        facts = Facts(problem, equation, dynamics, measure)
        chosen = constraints_for(facts, events)
        return cls(
            problem,
            equation,
            dynamics,
            scheme,
            batching_for(dynamics),
            measure,
            chosen.start,
            _source(facts, events, chosen),
            chosen.transforms,
            projection_for(facts, chosen.dense),
            NoEvents() if events is None else replace(events, ranking=chosen.ranking),
        )

    @property
    def layout(self) -> Layout:
        return self.dynamics.layout

    @property
    def packing(self) -> Packing:
        """How a run holds the values of the measure."""
        return Packing.of(self.measure.output, self.layout.dtype)

    def values(self, t: Time, states: States) -> PyTree:
        """The measure on each trajectory, as floating-point numbers."""
        return self.packing.cast(each(functools.partial(self.measure.function, t))(states))


def _source(facts: Facts, events: Events | None, chosen: Chosen) -> NoiseSource:
    problem, dtype = facts.problem, chosen.dtype
    domain, jumps = (events.domain, events.jumps) if events else (None, None)
    num_wall_words = domain.num_words if domain else 0
    if isinstance(problem.method, Sobol) or chosen.on_sobol_points:
        is_latent = isinstance(problem.initial, AbstractTransformed)
        return SobolPaths(
            dtype,
            problem.timeline,
            facts.dynamics.num_noises,
            problem.splits_steps,
            num_latent=layout_of(problem.initial).size if is_latent else 0,
            num_jump_words=1 + jumps.channels.num_words if jumps else 0,
            num_wall_words=num_wall_words,
        )
    if events is not None:
        return Ranked(dtype, num_wall_words, can_stop=domain is not None and domain.stops)
    is_compared = isinstance(problem.method, Extrapolable)
    return Coupled(dtype) if is_compared else NoiseSource(dtype)
