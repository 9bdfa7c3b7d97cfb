"""The work of one step of one path, counted in arithmetic operations from the jaxpr.

`estimate` weighs sampling against compiling by this count, which needs to be right only
within a small factor. A clock would be more exact, but then a key would not always give the
same estimate.
"""

import math
from typing import Any

import jax

from jpos._base.state import StateFunction
from jpos._run.setup.fields import traced_field
from jpos._sampling.methods import AbstractMethod
from jpos._trace.interpreter import nested

from .plan import Plan

# A transcendental function, a random number and an event each count as so many operations.
_FUNCTION, _RANDOM, _EVENT = 50, 40, 200
_FUNCTIONS = "sin cos tan pow log log1p atan atan2 asin acos fft"
_COSTS = dict.fromkeys(_FUNCTIONS.split(), _FUNCTION) | {"jpos_wave": _FUNCTION / 5}


def work_of(plan: Plan) -> float:
    """Return the operations of a step of `plan`, without constraints or ranks."""
    dynamics, size, events = plan.equation.dynamics, plan.layout.size, plan.events
    evaluation = _operations_of(
        lambda *at: (dynamics.whole_drift(*at), dynamics.diffusion(*at)), plan
    )
    # An implicit step takes a few Newton iterations, each with a Jacobian.
    num_evaluations = plan.scheme.order * (4 * (1 + size) if plan.scheme.is_implicit else 1)
    num_events = sum(
        part is not None for part in (events.domain, events.jumps, events.support)
    )
    step = (
        num_evaluations * (evaluation + 8 * size)
        + _RANDOM * plan.dynamics.num_noises
        + num_events * (_EVENT + _RANDOM * size)
    )
    if plan.problem.sde.mean_field is None:
        return step
    field = traced_field(plan.problem).function
    return plan.problem.scheme.order * (step + _operations_of(field, plan))


def work_of_method(method: AbstractMethod, size: int) -> float:
    """Return what constraints, ranks or splitting add to a step of `size` coordinates."""
    if method.splits_paths:
        return 2 * _EVENT + _RANDOM * size
    return (4 * _EVENT + 5 * _RANDOM * size) * method.has_constraints


def _operations_of(function: StateFunction, plan: Plan) -> float:
    closed = jax.make_jaxpr(function)(*plan.layout.example())
    return sum(map(_operations, nested(closed.jaxpr.eqns)))


def _operations(eqn: Any) -> float:
    name, size = eqn.primitive.name, sum(math.prod(var.aval.shape) for var in eqn.outvars)
    if name == "dot_general":
        # A processor takes about four terms of a matrix product at once.
        (summed, _), _ = eqn.params["dimension_numbers"]
        return size * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed) / 4
    return size * _COSTS.get(name, 1)
