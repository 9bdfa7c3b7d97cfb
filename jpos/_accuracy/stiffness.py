"""How fast the fastest mode of an equation is."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._plan.equation import dynamics_of
from .._problem.problem import Problem
from .._programs import program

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
