"""From the arguments of `solve` to a checked `Problem`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .. import _checks
from .._ensemble.explicit import gathered
from .._observables.argument import as_list
from .._schemes.base import AbstractScheme
from .._schemes.weak_order2 import WeakOrder2
from .._timeline import times_are_valid
from .compiled_code import COMPILED_CODE
from .initial import AbstractDistribution, Samples, leading_axis
from .methods import AbstractMethod, Combined
from .problem import Problem
from .sde import SDE


def _state(t: Any, x: PyTree, args: PyTree) -> PyTree:
    return x


def make_problem(
    sde: Any,
    initial: Any,
    *,
    t1: Any,
    num_samples: Any,
    num_steps: Any = 1,
    t0: Any = 0.0,
    args: PyTree = None,
    observables: Any = None,
    method: Any = None,
    scheme: Any = None,
    measure: Any = None,
    ts: Any = None,
    save_paths: bool = False,
) -> Problem:
    COMPILED_CODE.make_room()
    method = Combined() if method is None else method
    scheme = WeakOrder2() if scheme is None else scheme
    measure = _state if measure is None else measure
    _checks.instance("sde", sde, SDE, "jpos.SDE(drift, diffusion)")
    _checks.instance("method", method, AbstractMethod, "jpos.Combined()")
    _checks.instance("scheme", scheme, AbstractScheme, "jpos.Euler()")
    _checks.function("measure", measure)
    num_samples = check_initial(initial, num_samples)
    start, end = _checks.interval(t0, t1)
    problem = Problem(
        sde=sde,
        initial=initial,
        args=args,
        observables=None if observables is None else as_list(observables),
        method=method,
        scheme=scheme,
        measure=measure,
        t0=start,
        t1=end,
        ts=end[None] if ts is None else _save_times(ts, t0, t1),
        num_steps=_checks.count("num_steps", num_steps),
        num_samples=num_samples,
        save_paths=bool(save_paths),
        times_vary=_checks.is_traced((t0, t1, ts, sde.breakpoints))
        and (ts is not None or sde.breakpoints is not None),
    )
    return gathered(_checks.dynamic(problem))


def check_initial(initial: Any, num_samples: Any) -> int:
    """Check that `initial` can give `num_samples` states, and return that number."""
    _checks.instance("initial", initial, AbstractDistribution, "jpos.Point(x0)")
    num_samples = _checks.count("num_samples", num_samples)
    if isinstance(initial, Samples):
        given = leading_axis("initial", initial.array)
        if given != num_samples:
            has_replicas = jax.tree.leaves(initial.array)[0].shape[1:2] == (num_samples,)
            remedy = "" if has_replicas else f" Set `num_samples={given}`."
            raise ValueError(
                f"`num_samples` is {num_samples}, but `initial` holds {given} samples on "
                f"its leading axis.{remedy} To continue a run, pass the `Solution` itself, "
                "as in `solve(sde, solution, t1=...)`: its `samples` begin with an axis of "
                "replicas."
            )
    return num_samples


def _save_times(ts: Any, t0: Any, t1: Any) -> Array:
    times = _checks.array(ts)
    if not (_checks.is_real_vector(times) and times.size):
        raise ValueError(
            f"`ts` must be a non-empty 1-D array of real times, such as `[t1]`, not {ts!r}."
        )
    times = times.astype(jax.dtypes.canonicalize_dtype(times.dtype))
    if not _checks.is_traced((ts, t0, t1)) and not times_are_valid(
        float(t0), float(t1), times
    ):
        raise ValueError(
            f"`ts` must lie between t0 = {t0} and t1 = {t1}, but runs from "
            f"{times.min()} to {times.max()}."
        )
    return jnp.asarray(times)
