"""A model of the time that a step takes on one CPU core, from the equation's jaxpr.

A clock would be more exact, but then a key would not always give the same estimate.
"""

import math
from typing import Any, NamedTuple

import jax

from jpos._trace.interpreter import nested

from .plan import Plan
from .scheme import grid_of

# All costs are in nanoseconds. These are for each number that a primitive returns.
_OPERATIONS: dict[str, float] = dict.fromkeys(
    ("sin", "cos", "tan", "pow", "atan", "atan2", "asin", "acos"), 15
)
_OPERATIONS |= dict.fromkeys(("exp", "log", "log1p", "expm1", "tanh", "erf", "logistic"), 3)
_OPERATIONS |= {"sqrt": 1, "rsqrt": 1, "div": 1, "gather": 1, "fft": 4, "stop_gradient": 0}
# A number from any other primitive, and one term of a matrix product.
_OTHER, _PRODUCT = 0.2, 0.06
# For each path: a normal number, a component, and an event.
_NORMAL, _COMPONENT, _EVENT = 9, 2, 40
# What constraints or ranks add for each path, and for each component of a path.
_POS_PATH, _POS_COMPONENT = 200, 18
# The fixed cost of a step, without and with constraints or ranks.
_PLAIN_STEP, _POS_STEP = 10_000, 100_000


class Cost(NamedTuple):
    """The modelled time of one step.

    Attributes:
        per_path: The seconds for each path.
        fixed: The seconds that do not depend on the number of paths.
    """

    per_path: float
    fixed: float

    @classmethod
    def of(cls, plan: Plan) -> "Cost":
        """Return the cost of a step of `plan` without constraints or ranks."""
        dynamics, size = plan.equation.dynamics, plan.layout.size
        traced = jax.make_jaxpr(lambda *at: (dynamics.drift(*at), dynamics.diffusion(*at)))
        per_evaluation = sum(
            map(_nanoseconds, nested(traced(*plan.layout.example()).jaxpr.eqns))
        )
        total = plan.scheme.order * (per_evaluation + _COMPONENT * size)
        if plan.scheme.is_implicit:
            # A few Newton iterations, each with a Jacobian.
            total *= 4 * (1 + size)
        if dynamics.linear is not None:
            total += size * (4 * _OPERATIONS["fft"] if grid_of(dynamics) else _COMPONENT)
        num_events = sum(
            part is not None for part in (plan.events.domain, plan.events.jumps)
        )
        total += _NORMAL * plan.dynamics.num_noises + num_events * (_EVENT + _NORMAL * size)
        return cls(1e-9 * total, 1e-9 * _PLAIN_STEP)

    def optimized(self, size: int) -> "Cost":
        """Return this cost with constraints or ranks, for a state of `size` numbers."""
        added = 1e-9 * (_POS_PATH + _POS_COMPONENT * size)
        return Cost(self.per_path + added, 1e-9 * _POS_STEP)

    def seconds(self, num_steps: float, num_samples: int) -> float:
        return num_steps * (self.fixed + num_samples * self.per_path)


def _nanoseconds(eqn: Any) -> float:
    """Return the modelled time of one equation of a jaxpr."""
    size = sum(math.prod(var.aval.shape) for var in eqn.outvars)
    if eqn.primitive.name != "dot_general":
        return size * _OPERATIONS.get(eqn.primitive.name, _OTHER)
    (summed, _), _ = eqn.params["dimension_numbers"]
    return size * _PRODUCT * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)
