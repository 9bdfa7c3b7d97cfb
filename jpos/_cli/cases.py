"""The problems of a config: one, or one for each combination of a sweep."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._accuracy.methods import FIRST_SAMPLES
from .._plan.ignored import warn_of_ignored_options
from .._plan.memory import check_first_round, check_memory
from .._problem.arguments import make_problem
from .._problem.initial import resampled
from .._problem.problem import Problem
from ..models import Model
from .config import Config
from .model import Source
from .traces import Replay, Trace, content, event_traces, traces_of

# A checkpoint has entries for each.
_MAX_REPLICAS = 100_000


class Case(NamedTuple):
    """`swept` holds the values of the sweep, and `traces` are those of `model`."""

    swept: dict[str, Any]
    model: Model
    problem: Problem
    traces: list[Trace]

    @property
    def label(self) -> str:
        return ", ".join(f"{name} = {value!r}" for name, value in self.swept.items())


def cases_of(config: Config, source: Source) -> list[Case]:
    cases = []
    for values in itertools.product(*config.sweep.values()):
        swept = dict(zip(config.sweep, values, strict=True))
        model = source.build(config.parameters | swept)
        problem = _problem(config, model)
        cases.append(
            Case(swept, model, problem, traces_of(problem) + event_traces(problem))
        )
    # Only the first three functions are replayed, so any others still need their `args`.
    has_others = any(len(case.traces) > 3 for case in cases)
    return _sharing_code(cases) if config.sweep and not has_others else cases


def _problem(config: Config, model: Model) -> Problem:
    solver = config.solver
    saves = solver.get("num_saves")
    problem = make_problem(
        model.sde,
        resampled(model.initial) if config.asks_for_accuracy else model.initial,
        t1=solver["t1"],
        num_steps=solver.get("num_steps", 1),
        step_ts=solver.get("step_ts"),
        num_samples=solver.get("num_samples", FIRST_SAMPLES),
        args=model.args,
        measure=model.measure,
        observables=solver.get("observables"),
        method=solver.get("method"),
        scheme=solver.get("scheme"),
        ts=None if saves is None else np.linspace(0, solver["t1"], saves + 1),
    )
    if config.asks_for_accuracy:
        check_first_round(problem)
    else:
        check_memory(problem, count := solver["num_replicas"])
        if count > _MAX_REPLICAS:
            raise ValueError(
                f"`num_replicas` is {count:,}; the limit is {_MAX_REPLICAS:,}. Raise "
                "`num_samples` instead."
            )
    warn_of_ignored_options(problem)
    return problem


def _sharing_code(cases: list[Case]) -> list[Case]:
    """The same cases, with the numbers that differ between them made into arrays.

    A model's functions are usually new closures each time, which would compile again.
    """
    columns = zip(*(case.traces for case in cases), strict=True)

    def replayed(case: Case, drift: Replay, diffusion: Replay, measure: Replay) -> Case:
        sde = dataclasses.replace(case.problem.sde, drift=drift, diffusion=diffusion)
        problem = dataclasses.replace(case.problem, sde=sde, measure=measure, args=None)
        return case._replace(problem=problem)

    return list(map(replayed, cases, *map(_replays, columns)))


def _replays(traces: tuple[Trace, ...]) -> list[Replay]:
    firsts = [next(other for other in traces if other.form == own.form) for own in traces]
    differing: dict[Trace, set[int]] = {first: set() for first in firsts}
    for own, first in zip(traces, firsts, strict=True):
        pairs = enumerate(zip(own.numbers, first.numbers, strict=True))
        differing[first] |= {place for place, (a, b) in pairs if content(a) != content(b)}
    return [
        Replay(
            first, {place: jnp.asarray(own.numbers[place]) for place in differing[first]}
        )
        for own, first in zip(traces, firsts, strict=True)
    ]
