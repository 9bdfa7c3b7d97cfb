"""Times counted from a late origin, so that their precision is that of the run's length."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jpos._base import checks
from jpos._problem.initial import Ensembles
from jpos._problem.sde import SDE
from jpos._trace.snapshot import Snapshot

from .problem import Problem

# A start is late if its rounding exceeds this share of the run. Functions that read the
# time get it rounded, and are refused beyond the second share.
_LATE, _TOO_LATE = 2e-6, 1e-3


def origin_for(t0: Any, t1: Any, others: Any, dtype: Any) -> float:
    """Zero, or else a number near a late `t0` that JAX holds exactly. The `others` are all
    further times, and `dtype` is that of the state."""
    if checks.is_traced((t0, t1, others)) or _rounded_share(t0, t1, dtype) <= _LATE:
        return 0.0
    return float(np.asarray(t0, dtype))


def since(origin: float, times: Any) -> Any:
    return np.asarray(times, np.float64) - origin if origin and times is not None else times


def sde_since(origin: float, sde: SDE) -> SDE:
    updates = [type(own)(since(origin, own.times), own.apply) for own in sde.updates]
    return dataclasses.replace(
        sde, breakpoints=since(origin, sde.breakpoints), updates=updates
    )


def with_origin(problem: Problem, origin: float, t0: Any, t1: Any) -> Problem:
    """From a problem whose times are counted from `origin`, one whose functions still get
    the user's. Those run from `t0` to `t1`."""
    dtype, initial = problem.layout.dtype, problem.initial
    if problem.reads_time and _rounded_share(t0, t1, dtype) > _TOO_LATE:
        raise ValueError(
            f"`t0` is {float(t0):g}, where {dtype} resolves only "
            f"{np.spacing(np.asarray(abs(t0), dtype)):g}, and a function reads the time. "
            "Count the time from a nearer origin, such as `t0=0`, or use float64: "
            '`jax.config.update("jax_enable_x64", True)`.'
        )
    if isinstance(initial, Ensembles) and initial.last_update is not None:
        last_update = since(origin, initial.last_update)
        initial = eqx.tree_at(lambda own: own.last_update, initial, last_update)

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
    return float(np.finfo(dtype).eps) * abs(float(t0)) / (float(t1) - float(t0))
