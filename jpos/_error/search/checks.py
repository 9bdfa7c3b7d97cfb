"""What a pilot's states show about an equation, and no comparison of grids would.

How fast the fastest mode of an equation is.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from jpos._base.programs import program
from jpos._error.audit.audit import (
    Pushed,
    audit_equation,
    audit_steps,
    of_linear,
    of_precision,
)
from jpos._error.audit.doubts import reasons
from jpos._error.rare_jumps import RareJumps
from jpos._run.loop.carry import Carry
from jpos._run.outcomes import RESULTS
from jpos._run.plan.equation import dynamics_of
from jpos._run.plan.events import linear_rate
from jpos._run.setup.problem import Problem
from jpos._step.events.events import MAX_LINEAR_CHANGE

# Steps that are far too long even when there are so many will remain so.
MAX_STEPS = 2**14
_NUM_STATES = 16


@dataclasses.dataclass(frozen=True)
class Checks:
    """For the `problem`, at some `states` of its paths.

    Attributes:
        damped_rate: That of the fastest mode, if the scheme damps its variance away.
        doubt: A reason to trust no grid.
    """

    problem: Problem
    states: Float[np.ndarray, "count dim"]
    damped_rate: float
    rare_jumps: RareJumps | None
    doubt: str

    @classmethod
    def of(cls, problem: Problem, first: Carry, last: Carry) -> Self:
        """From the two ends of a run."""
        states, is_implicit = _chosen(first.states, last.states), problem.scheme.is_implicit
        return cls(
            problem,
            states,
            fastest_rate(problem, states) if is_implicit else 0.0,
            jax.device_get(RareJumps.of(problem, states)) if problem.sde.jumps else None,
            _doubt(problem, states, last.history and last.history.pushed),
        )

    def linear(self, dt: float) -> str:
        """Doubts about steps of this length, on which all grids could agree."""
        if self.problem.sde.linear is None:
            return ""
        return reasons(audit_steps(of_linear, self.problem, self.states, np.asarray(dt)))

    def precision(self, dt: float) -> str:
        """Doubts about steps of this length, which all grids could lose alike."""
        if self.states.dtype == np.float64:
            return ""
        return reasons(audit_steps(of_precision, self.problem, self.states, np.asarray(dt)))


def steps_for_walls(problem: Problem) -> int:
    """The fewest with which a boundary can go with `linear`."""
    if problem.sde.boundary is None or problem.sde.linear is None:
        return 1
    exponent = np.asarray(linear_rate(problem)) * (float(problem.t1) - float(problem.t0))
    # A jitter makes a step up to half as long again.
    count = math.ceil(1.6 * exponent / MAX_LINEAR_CHANGE)
    if 4 * count > MAX_STEPS:
        raise ValueError(RESULTS[RESULTS.linear_too_fast])
    return count


def _doubt(problem: Problem, states: np.ndarray, pushed: Pushed) -> str:
    shortest = np.asarray(4 * (float(problem.t1) - float(problem.t0)) / MAX_STEPS)
    return reasons(audit_equation(problem, states, pushed, shortest))


def _chosen(first: Any, last: Any) -> Float[np.ndarray, "count dim"]:
    """States from both ends of a run. They are evenly spaced in their distance from the
    centre, and include the furthest."""
    chosen = []
    for states in (last, first):
        # Paths that blew up give way to their starts.
        rows = np.where(np.isfinite(states), states, first).T
        order = np.argsort(np.abs(rows - np.median(rows, axis=0)).sum(axis=1))
        chosen.append(
            rows[order[np.linspace(0, len(rows) - 1, _NUM_STATES // 2, dtype=int)]]
        )
    return np.concatenate(chosen)


_NUM_TIMES = 5


def fastest_rate(problem: Problem, states: Float[np.ndarray, "count dim"]) -> float:
    """The largest eigenvalue of the drift's Jacobian at `states`, at a few times."""
    times = np.linspace(
        float(problem.t0), float(problem.t1), _NUM_TIMES, dtype=states.dtype
    )
    jacobians = np.asarray(_jacobians(problem, times, states))
    if not np.all(np.isfinite(jacobians)):
        return np.inf
    return float(np.max(np.abs(np.linalg.eigvals(jacobians))))


@program
def _jacobians(
    problem: Problem, times: Any, states: Any
) -> Float[Array, "times count dim dim"]:
    jacobian = jax.jacfwd(dynamics_of(problem).whole_drift, 1)
    return jax.vmap(jax.vmap(jacobian, (None, 0)), (0, None))(times, states)
