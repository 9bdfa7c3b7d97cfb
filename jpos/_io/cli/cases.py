"""The problems that a config states: one, or one for each combination of a sweep."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from jpos._error.search.ladder import FIRST_SAMPLES
from jpos._run.plan.checks import check_first_round, check_memory, warn_of_ignored_options
from jpos._run.setup.arguments import make_problem
from jpos._run.setup.problem import Problem
from jpos.models import Model

from .config import Config
from .model import Source

# The limit of `num_replicas`, since a checkpoint has entries for each replica.
_MAX_REPLICAS = 100_000


class Case(NamedTuple):
    """One combination of the parameters of a config.

    Attributes:
        swept: The value of each swept parameter; empty without a sweep.
        model: The model with those values.
        problem: The model together with the config's solver settings.
    """

    swept: dict[str, Any]
    model: Model
    problem: Problem

    @property
    def label(self) -> str:
        return ", ".join(f"{name} = {value!r}" for name, value in self.swept.items())


def cases_of(config: Config, source: Source) -> list[Case]:
    """Return a case for each combination of the sweep, the last list varying fastest."""
    cases = []
    for values in itertools.product(*config.sweep.values()):
        swept = dict(zip(config.sweep, values, strict=True))
        model = source.build(config.parameters | swept)
        cases.append(Case(swept, model, _problem(config, model)))
    return cases


def _problem(config: Config, model: Model) -> Problem:
    """Return the problem for `model`, or raise if its sizes are too large to run."""
    solver = config.solver
    saves = solver.get("num_saves")
    problem = make_problem(
        model.sde,
        model.initial,
        t1=1.0 if config.is_steady else solver["t1"],
        num_steps=solver.get("num_steps", 1),
        step_ts=solver.get("step_ts"),
        num_samples=solver.get("num_samples"),
        args=model.args,
        measure=model.measure,
        observables=solver.get("observables"),
        method=solver.get("method"),
        scheme=solver.get("scheme"),
        ts=None if saves is None else np.linspace(0, solver["t1"], saves + 1),
    )
    if config.asks_for_accuracy:
        check_first_round(dataclasses.replace(problem, num_samples=FIRST_SAMPLES))
    else:
        check_memory(problem, count := solver["num_replicas"])
        if count > _MAX_REPLICAS:
            raise ValueError(
                f"`num_replicas` is {count:,}; the limit is {_MAX_REPLICAS:,}. Raise "
                "`num_samples` instead."
            )
    warn_of_ignored_options(problem)
    return problem
