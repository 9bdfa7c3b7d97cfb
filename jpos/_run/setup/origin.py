"""Times counted from an origin near a late `t0`, so that they keep their precision.

A short run that starts at a large time would lose its steps to rounding. Counted from the
origin, its times are as precise as those of a run that starts at zero.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jpos._base import checks
from jpos._problem.initial import ContinuedEnsembles
from jpos._problem.sde import SDE
from jpos._trace.snapshot import Snapshot

from .problem import Problem

# Limits on the rounding of `t0`, as a fraction of the run's length. Beyond the first, times
# are counted from an origin. Functions that read the time still get it rounded, so beyond
# the second they are refused.
_LATE, _TOO_LATE = 2e-6, 1e-3


def origin_for(t0: Any, t1: Any, other_times: Any, dtype: Any) -> float:
    """Return a number near a late `t0` that JAX holds exactly, or zero if none is needed.

    `other_times` holds all further times of the run, and `dtype` is that of the state. If
    any time is traced, the origin is zero.
    """
    if checks.is_traced((t0, t1, other_times)) or _rounded_share(t0, t1, dtype) <= _LATE:
        return 0.0
    return float(np.asarray(t0, dtype))


def since(origin: float, times: Any) -> Any:
    """Return `times` counted from `origin`, with the subtraction done in float64."""
    return np.asarray(times, np.float64) - origin if origin and times is not None else times


def sde_since(origin: float, sde: SDE) -> SDE:
    """Return `sde` with its breakpoints and update times counted from `origin`."""
    updates = [
        type(update)(since(origin, update.times), update.apply) for update in sde.updates
    ]
    return dataclasses.replace(
        sde, breakpoints=since(origin, sde.breakpoints), updates=updates
    )


def with_origin(problem: Problem, origin: float, t0: Any, t1: Any) -> Problem:
    """Return `problem` with functions that still get the user's own times.

    The times of `problem` are already counted from `origin`. `t0` and `t1` are the ends of
    the run as the user gave them.
    """
    dtype, initial = problem.layout.dtype, problem.initial
    if problem.reads_time and _rounded_share(t0, t1, dtype) > _TOO_LATE:
        raise ValueError(
            f"`t0` is {float(t0):g}, where {dtype} resolves only "
            f"{np.spacing(np.asarray(abs(t0), dtype)):g}, and a function reads the time. "
            "Count the time from a nearer origin, such as `t0=0`, or use float64: "
            '`jax.config.update("jax_enable_x64", True)`.'
        )
    if isinstance(initial, ContinuedEnsembles) and initial.last_update is not None:
        last_update = since(origin, initial.last_update)
        initial = eqx.tree_at(lambda ensembles: ensembles.last_update, initial, last_update)

    def offset(node: Any) -> Any:
        is_timed = isinstance(node, Snapshot) and node.reads_time
        return (
            dataclasses.replace(node, offset=np.asarray(origin, dtype))
            if is_timed
            else node
        )

    problem = jax.tree.map(offset, problem, is_leaf=lambda node: isinstance(node, Snapshot))
    return dataclasses.replace(problem, initial=initial, origin=jnp.asarray(origin, float))


def _rounded_share(t0: Any, t1: Any, dtype: Any) -> float:
    """Return the rounding error of `t0` as a fraction of the run's length."""
    return float(np.finfo(dtype).eps) * abs(float(t0)) / (float(t1) - float(t0))
