"""The mean field at some states, and the problem with a field bound into it."""

import functools
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jpos._base.ensemble import Ensemble, each
from jpos._base.state import States, Time
from jpos._problem.mean_field import Field, ProbingField, packing_of
from jpos._trace.trace import Traced, trace

from .problem import Problem


def traced_field(problem: Problem) -> Traced:
    """Return the function whose mean is the field, with floating-point values."""
    function: Any = problem.sde.mean_field
    cast = packing_of(function, problem.layout).cast
    return trace(lambda t, x: cast(function(t, x)), *problem.layout.example())


def field_values(problem: Problem, t: Time, states: States) -> PyTree:
    """Return that function on each path."""
    function = traced_field(problem).function
    return each(functools.partial(function, t.astype(states.dtype)))(states)


def field_of(
    problem: Problem, t: Time, states: States, ensemble: Ensemble | None = None
) -> PyTree:
    """Return the mean field of the `states`, which by default are a whole ensemble."""
    mean = (ensemble or Ensemble(states.shape[1])).mean
    return jax.tree.map(mean, field_values(problem, t, states))


def in_field(problem: Problem, field: Field | ProbingField) -> Problem:
    """Return the problem whose drift and diffusion see this `field`."""
    parts: Any = problem.sde.drift, problem.sde.diffusion
    given = tuple(part.given(field) for part in parts)
    return eqx.tree_at(lambda tree: (tree.sde.drift, tree.sde.diffusion), problem, given)


def in_field_of(
    problem: Problem, t: Time, states: States, ensemble: Ensemble | None = None
) -> Problem:
    """Return the problem with any mean field held at that of these `states`."""
    if problem.sde.mean_field is None:
        return problem
    field = field_of(problem, t, states, ensemble)
    return in_field(problem, Field.constant(field, states.dtype))


def in_probing_field(
    problem: Problem,
    t: Time,
    states: States,
    ensemble: Ensemble | None = None,
    velocity: Any = 0,
) -> Problem:
    """Return the problem in the `ProbingField` of these `states`, if it has a field."""
    function: Any = problem.sde.mean_field
    if function is None:
        return problem
    ensemble = ensemble or Ensemble(states.shape[1])
    line = t.astype(states.dtype), ensemble.mean(states), velocity
    field = ProbingField(field_of(problem, t, states, ensemble), function, *line)
    return in_field(problem, field)
