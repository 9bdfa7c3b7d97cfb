"""From the arguments of `solve` to a checked `Problem`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jpos._base import checks
from jpos._base.sharding import gathered
from jpos._problem.histogram import sharp_histograms
from jpos._problem.initial import AbstractDistribution, Samples, layout_of, leading_axis
from jpos._problem.sde import SDE
from jpos._problem.snapshots import (
    distribution_snapshot,
    observables_snapshot,
    sde_snapshot,
    snapshot_of,
)
from jpos._problem.timeline import steps_are_valid, times_are_valid
from jpos._sampling.methods import AbstractMethod, Combined, Splitting
from jpos._step.schemes.base import AbstractScheme
from jpos._step.schemes.explicit import WeakOrder2

from .origin import origin_for, sde_since, since, with_origin
from .problem import Problem
from .pulses import with_pulses


def _state(t: Any, x: PyTree, args: PyTree) -> PyTree:
    """Return the state itself, which is the default measure."""
    return x


def make_problem(
    sde: Any,
    initial: Any,
    *,
    t1: Any,
    num_samples: Any = None,
    num_steps: Any = 1,
    step_ts: Any = None,
    t0: Any = 0.0,
    args: PyTree = None,
    observables: Any = None,
    method: Any = None,
    scheme: Any = None,
    measure: Any = None,
    ts: Any = None,
    save_paths: bool = False,
) -> Problem:
    """Check the arguments of `solve`, and return them as a `Problem`.

    The user's functions become snapshots, a late start gets an origin, and short pulses get
    breakpoints. `estimate` leaves `num_samples` out, and sets it later.
    """
    method = Combined() if method is None else method
    scheme = WeakOrder2() if scheme is None else scheme
    measure = _state if measure is None else measure
    checks.instance("sde", sde, SDE, "jpos.SDE(drift, diffusion)")
    checks.instance("method", method, AbstractMethod, "jpos.Combined()")
    checks.instance("scheme", scheme, AbstractScheme, "jpos.Euler()")
    checks.function("measure", measure)
    checks.instance("initial", initial, AbstractDistribution, "jpos.Point(x0)")
    num_samples = 1 if num_samples is None else check_initial(initial, num_samples)
    checks.interval(t0, t1)
    user_interval = t0, t1
    other_times = ts, step_ts, sde.breakpoints, [update.times for update in sde.updates]
    initial = distribution_snapshot(gathered(initial))
    if origin := origin_for(t0, t1, other_times, layout_of(initial).dtype):
        ts, step_ts = (
            None if times is None else checks.array(times) for times in (ts, step_ts)
        )
        t0, t1, ts, step_ts = (since(origin, times) for times in (t0, t1, ts, step_ts))
        sde = sde_since(origin, sde)
    start, end = checks.interval(t0, t1)
    num_steps, edges = _steps(num_steps, step_ts, t0, t1)
    splits = ts, sde.breakpoints, *(update.times for update in sde.updates)
    splits_steps = any(times is not None for times in splits)
    sde, layout = sde_snapshot(sde, layout_of(initial), args)
    with sharp_histograms():
        measure = snapshot_of("measure", measure, layout, args)
    if observables is not None:
        observables = observables_snapshot(observables, layout, args)
    if isinstance(method, Splitting) and method.score is not None:
        method = Splitting(snapshot_of("score", method.score, layout, args))
    problem = Problem(
        sde=sde,
        initial=initial,
        observables=observables,
        method=method,
        scheme=scheme,
        measure=measure,
        t0=start,
        t1=end,
        ts=end[None] if ts is None else _save_times(ts, t0, t1),
        step_ts=edges,
        num_steps=num_steps,
        layout=layout,
        num_samples=num_samples,
        save_paths=bool(save_paths),
        splits_steps=splits_steps,
        times_vary=splits_steps and checks.is_traced((t0, t1, step_ts, splits)),
    )
    if problem.is_weighted:
        _check_weighted(problem)
    return with_pulses(
        gathered(with_origin(problem, origin, *user_interval) if origin else problem)
    )


def _check_weighted(problem: Problem) -> None:
    """Refuse what cannot go with weighted paths."""
    if problem.method.splits_paths and problem.save_paths:
        raise ValueError(
            "`save_paths` cannot go with `Splitting`, whose paths are copied and merged at "
            "every step. Put what you need into `measure`, or carry it in the state."
        )
    if problem.sde.mean_field is not None:
        raise ValueError(
            "`mean_field` cannot go with `Splitting`, or continue its weighted paths: few "
            "of those are typical, so the field would be noisy. Solve for the field with "
            "another `method` first, and put it into `drift` as a function of the time."
        )


def check_initial(initial: Any, num_samples: Any) -> int:
    """Check that `initial` can give `num_samples` states, and return that number."""
    checks.instance("initial", initial, AbstractDistribution, "jpos.Point(x0)")
    num_samples = checks.count("num_samples", num_samples)
    if isinstance(initial, Samples):
        num_given = leading_axis("initial", initial.array)
        if num_given != num_samples:
            has_replicas = jax.tree.leaves(initial.array)[0].shape[1:2] == (num_samples,)
            remedy = "" if has_replicas else f" Set `num_samples={num_given}`."
            raise ValueError(
                f"`num_samples` is {num_samples}, but `initial` holds {num_given} samples "
                f"on its leading axis.{remedy} To continue a run, pass the `Solution` "
                "itself, as in `solve(sde, solution, t1=...)`: its `samples` begin with "
                "an axis of replicas."
            )
    return num_samples


def _steps(num_steps: Any, step_ts: Any, t0: Any, t1: Any) -> tuple[int, Array | None]:
    """Check and return the number of steps, and their ends if those are given."""
    if step_ts is None:
        if num_steps is None:
            raise TypeError(
                "Give `num_steps`, such as 100, or the steps' ends as `step_ts`."
            )
        return checks.count("num_steps", num_steps), None
    times = checks.array(step_ts)
    if not (checks.is_real_vector(times) and times.size > 1):
        raise ValueError(
            "`step_ts` must be a 1-D array of real times from `t0` to `t1`, both included, "
            f"not {step_ts!r}."
        )
    if num_steps is not None and checks.count("num_steps", num_steps) != len(times) - 1:
        raise ValueError(
            f"`num_steps` is {num_steps}, but `step_ts` has {len(times) - 1} steps. Leave "
            "`num_steps` out."
        )
    times = times.astype(jax.dtypes.canonicalize_dtype(times.dtype))
    is_known = not checks.is_traced((step_ts, t0, t1))
    if is_known and not steps_are_valid(float(t0), float(t1), times):
        raise ValueError(
            f"`step_ts` must increase from t0 = {t0} to t1 = {t1}, both included, but runs "
            f"from {times[0]} to {times[-1]}, and its shortest step is "
            f"{np.diff(times).min():.3g} in {times.dtype}. `np.union1d` sorts times and "
            "removes repeated ones."
        )
    return len(times) - 1, jnp.asarray(times)


def _save_times(ts: Any, t0: Any, t1: Any) -> Array:
    """Check and return the save times. Traced values are left to the run to check."""
    times = checks.array(ts)
    if not (checks.is_real_vector(times) and times.size):
        raise ValueError(
            f"`ts` must be a non-empty 1-D array of real times, such as `[t1]`, not {ts!r}."
        )
    times = times.astype(jax.dtypes.canonicalize_dtype(times.dtype))
    if not checks.is_traced((ts, t0, t1)) and not times_are_valid(
        float(t0), float(t1), times
    ):
        raise ValueError(
            f"`ts` must lie between t0 = {t0} and t1 = {t1}, but runs from "
            f"{times.min()} to {times.max()}."
        )
    return jnp.asarray(times)
