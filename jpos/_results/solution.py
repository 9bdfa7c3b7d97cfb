"""What `solve` returns, and how it is made from the runs of the replicas."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .. import _checks
from .._equation.state import Layout
from .._equation.tracing import safe_sqrt
from .._observables.base import AbstractObservables
from .._observables.function import as_list
from .._projection.diagnostics import LOSSES
from .._run.problem import Problem
from .._run.stepper import Carry
from .._run.timeline import times_are_valid
from . import text
from .outcomes import RESULTS, name_of, throw_if_failed


class Settings(eqx.Module):
    """What a result was computed with, in a form that can pass through `jit`."""

    fixed: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    arrays: dict[str, Any]

    @classmethod
    def of(cls, problem: Problem, key: PRNGKeyArray, **others: Any) -> "Settings":
        chosen = problem.observables
        fixed = {
            "noise": problem.sde.noise,
            "calculus": problem.sde.calculus,
            "method": " ".join(repr(problem.method).split()),
            "scheme": repr(problem.scheme),
            "observables": chosen and ", ".join(map(_describe, as_list(chosen))),
            "key_type": str(jax.random.key_impl(key)),
        }
        arrays = {"t0": problem.t0, "t1": problem.t1, "key": jax.random.key_data(key)}
        return cls(tuple((fixed | others).items()), arrays)

    @classmethod
    def restored(cls, values: dict[str, Any]) -> "Settings":
        """The inverse of `as_dict`."""
        arrays = {name: np.asarray(values[name]) for name in ("t0", "t1", "key")}
        return cls(tuple(item for item in values.items() if item[0] not in arrays), arrays)

    def extended(self, **more: Any) -> "Settings":
        return Settings(self.fixed + tuple(more.items()), self.arrays)

    def as_dict(self) -> dict[str, Any]:
        arrays = {name: np.asarray(value).tolist() for name, value in self.arrays.items()}
        return dict(self.fixed) | arrays


def _describe(item: Any) -> str:
    if isinstance(item, AbstractObservables):
        return repr(item)
    return getattr(item, "__name__", type(item).__name__)


class Solution(eqx.Module):
    """The result of `solve`, for `T` save times and `R` replicas of `N` samples.

    Attributes:
        ts: The save times, `(T,)`.
        mean: The mean of `measure`, with a leading `T` axis.
        stderr: Its standard error from the spread of the replicas; NaN for one replica.
            It leaves out step error and ensemble bias, which `estimate` includes.
        samples: The states at `t1`, `(R, N, ...)`.
        paths: The states at `ts`, `(T, R, N, ...)`, if `save_paths`; otherwise `None`.
        result: A member of `RESULTS`.
        stats: Diagnostics, each for the worst replica. `"unmatched_steps"`: steps
            whose constraints were not all met. `"unmatched_start"`: whether that was so
            at `t0`. `"dropped_degenerate"`, `"dropped_tail"`, `"dropped_sharp"`,
            `"dropped_distant"` and `"dropped_unsolved"`: the unmatched steps by
            [reason](method.md#what-is-given-up). `"generator_steps"` and
            `"generator_rejected"`: steps in which `targets="auto"` tried the generator's
            targets, and took or refused them. `"num_iterations"`: Newton
            iterations in all steps. `"residual"`:
            the largest relative miss of a scaled constraint. `"distance"`: the mean
            move of a step as a share of its noise. `"iterations_so_far"` and
            `"unmatched_so_far"`: the two counts up to each of `ts`. `"failed_at"`: when
            a value first was not finite, otherwise infinity.
    """

    ts: Float[Array, " times"]
    mean: PyTree[Array]
    stderr: PyTree[Array]
    samples: PyTree[Array]
    paths: PyTree[Array] | None
    result: RESULTS
    stats: dict[str, Array]
    _settings: Settings

    @property
    def settings(self) -> dict[str, Any]:
        """The sizes, method, times and key that gave this result."""
        return self._settings.as_dict()

    def __repr__(self) -> str:
        if _checks.is_traced(self) or np.ndim(self.stats["unmatched_steps"]):
            return eqx.tree_pformat(self)
        settings = self.settings
        last = int(np.argmax(self.ts))
        columns = jax.tree.map(lambda leaf: leaf[last], (self.mean, self.stderr))
        return "\n".join(
            [
                f"Solution: {name_of(self.result)}",
                "  {num_replicas} x {num_samples} samples, {num_steps} steps, {method}, "
                "{scheme}".format(**settings),
                f"  at t = {float(self.ts[last]):g} (save times: {len(self.ts)}):",
                *text.value_lines(*columns),
                f"  unmatched steps: {int(self.stats['unmatched_steps'])}",
            ]
        )


def assemble(
    problem: Problem, layout: Layout, runs: Carry, num_steps: int, key: PRNGKeyArray
) -> Solution:
    """Combine finished runs, stacked along a leading axis of replicas; then `finish`."""
    ts, num_replicas = problem.ts, len(runs.states)
    rank = jnp.argsort(jnp.argsort(ts)) if len(ts) > 1 else slice(None)
    records = jax.tree.map(lambda leaf: leaf[:, rank], runs.records)
    mean = jax.tree.map(functools.partial(jnp.mean, axis=0), records.mean)

    finite = jnp.ones(ts.shape, bool)
    for leaf in jax.tree.leaves(mean):
        finite &= jnp.all(jnp.isfinite(leaf).reshape(len(ts), -1), axis=1)
    failed_at = jnp.minimum(
        jnp.min(runs.failed_at), jnp.min(jnp.where(finite, jnp.inf, ts))
    )
    result = RESULTS.where(failed_at < jnp.inf, RESULTS.nonfinite, RESULTS.successful)
    valid = times_are_valid(problem.t0, problem.t1, ts)
    if problem.sde.breakpoints is not None:
        valid &= ~jnp.any(jnp.isnan(problem.sde.breakpoints))
    result = RESULTS.where(valid, result, RESULTS.invalid_times)

    worst = functools.partial(jnp.max, axis=0)
    losses = zip(LOSSES, worst(runs.diagnostics.losses), strict=True)
    taken, refused = worst(runs.diagnostics.choices)
    unflatten = jax.vmap(jax.vmap(layout.unflatten, in_axes=-1))
    return Solution(
        ts=ts,
        mean=mean,
        stderr=jax.tree.map(_standard_error, records.mean) if num_replicas > 1 else None,
        samples=unflatten(runs.states),
        paths=jax.vmap(unflatten, 1)(records.states) if problem.save_paths else None,
        result=result,
        stats={
            "unmatched_steps": worst(runs.diagnostics.unmatched),
            "unmatched_start": worst(runs.start.unmatched) > 0,
            **{f"dropped_{loss.name}": count for loss, count in losses},
            "generator_steps": taken,
            "generator_rejected": refused,
            "num_iterations": worst(runs.diagnostics.num_iterations),
            "residual": worst(runs.diagnostics.residual),
            "distance": worst(runs.diagnostics.distance) / num_steps,
            "iterations_so_far": worst(records.diagnostics.num_iterations),
            "unmatched_so_far": worst(records.diagnostics.unmatched),
            "failed_at": jax.lax.stop_gradient(failed_at),
        },
        _settings=Settings.of(
            problem,
            key,
            num_steps=num_steps,
            num_samples=problem.num_samples,
            num_replicas=num_replicas,
        ),
    )


def finish(solution: Solution, throw: bool) -> Solution:
    """The last touches to what `assemble` made, outside of compiled code."""

    def when(t: Any) -> str:
        return f"It first happened at t = {float(t):.6g}. " if float(t) < jnp.inf else ""

    def unknown(mean: Array) -> Array:
        # From NumPy, because `jax_debug_nans` stops at any NaN that JAX computes.
        return jax.device_put(np.full(mean.shape, np.nan, np.finfo(mean.dtype).dtype))

    if throw:
        solution = throw_if_failed(
            solution, solution.result, solution.stats["failed_at"], when
        )
    if solution.stderr is None:
        return dataclasses.replace(solution, stderr=jax.tree.map(unknown, solution.mean))
    return solution


def _standard_error(means: Array) -> Array:
    count = len(means)
    deviations = means - jnp.mean(means, axis=0, keepdims=True)
    # Scaled first, because the squares of small SI values underflow in float32.
    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(deviations), axis=0))
    deviations /= jnp.where(scale > 0, scale, 1)[None].astype(deviations.dtype)
    squares = jnp.sum((deviations * deviations.conj()).real, axis=0)
    return scale * safe_sqrt(squares / (count * (count - 1)))
