"""From the runs of the replicas to a `Solution`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import _checks
from .._audit.audit import Doubts, audit
from .._audit.doubts import reasons
from .._audit.gradients import guarded
from .._audit.probes import NUM_PROBES, ProbeStates
from .._ensemble.explicit import gathered
from .._ensemble.packing import parted
from .._ensemble.sums import add
from .._events.history import Fault, History
from .._events.weights import unweighted
from .._loop.carry import Carry
from .._methods.choices import Choices
from .._plan.description import describe
from .._plan.plan import Plan
from .._problem.initial import checksums
from .._problem.problem import Problem
from .._projection.diagnostics import LOSSES
from .outcomes import RESULTS, name_of, throw_if_failed
from .settings import Settings
from .solution import Solution
from .spread import standard_error, unknown_error
from .text import as_leaf


class Assembled(NamedTuple):
    """A `solution`, its `plan` in words, and any `choices` of all its replicas."""

    solution: Solution
    plan: str
    choices: Choices | None


def assemble(plan: Plan, runs: Carry, key: PRNGKeyArray) -> Assembled:
    """Combine finished runs, stacked along a leading axis of replicas; then `finish`."""
    problem, layout = plan.problem, plan.layout
    ts, num_steps, num_replicas = problem.ts, problem.num_steps, len(runs.states)
    rank = jnp.argsort(jnp.argsort(ts)) if len(ts) > 1 else slice(None)
    probes = gathered(runs.states[0])[:, :NUM_PROBES].T
    records = jax.tree.map(lambda leaf: leaf[:, rank], runs.records)
    records = records._replace(mean=guarded(records.mean, plan, probes))
    mean = jax.tree.map(functools.partial(jnp.mean, axis=0), records.mean)
    doubts = _doubts(plan, runs.history, probes)
    result, failed_at = _judged(problem, runs, mean, doubts)

    worst = functools.partial(jnp.max, axis=0)
    losses = zip(LOSSES, worst(runs.diagnostics.losses), strict=True)
    taken, refused = worst(runs.diagnostics.choices)
    unflatten = jax.vmap(jax.vmap(functools.partial(layout.unflatten, split=parted), -1))
    unpack = plan.packing.unpack
    samples, paths = _unweighted(plan, runs, records.states)
    samples = unflatten(samples)
    stderr = (
        unpack(jax.tree.map(standard_error, records.mean)) if num_replicas > 1 else None
    )
    solution = Solution(
        ts=ts,
        mean=unpack(mean),
        stderr=stderr,
        replica_means=unpack(jax.tree.map(lambda a: a.swapaxes(0, 1), records.mean)),
        samples=samples,
        paths=jax.vmap(unflatten, 1)(paths) if problem.save_paths else None,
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
            "doubts": doubts,
            **_stops(plan, runs, samples),
            **_last_update(problem, runs),
        },
        _settings=Settings.of(
            problem,
            key,
            num_steps=num_steps,
            num_samples=problem.num_samples,
            num_replicas=num_replicas,
        ),
    )
    choices = jax.tree.map(functools.partial(jnp.sum, axis=0), runs.choices)
    return Assembled(solution, describe(plan), choices)


def _doubts(plan: Plan, history: History | None, states: ProbeStates) -> Doubts:
    pushed = history and history.pushed
    pushed = None if pushed is None else jnp.any(pushed, axis=0)
    return audit(plan, states, pushed)


def _stops(plan: Plan, runs: Carry, samples: PyTree) -> dict[str, Array]:
    domain = plan.events.domain
    can_stop = (domain is not None and domain.stops) or plan.problem.has_stopped_paths
    if runs.history is None or not can_stop:
        return {}
    return {"stopped": jnp.where(runs.history.moving, 0, checksums(samples))}


def _last_update(problem: Problem, runs: Carry) -> dict[str, Array]:
    if (dates := problem.timeline.dates) is None:
        return {}
    assert runs.num_updated is not None
    times = jnp.pad(jax.lax.stop_gradient(dates.times), (1, 0), constant_values=-jnp.inf)
    return {"last_update": times[runs.num_updated[0]]}


def _judged(
    problem: Problem, runs: Carry, mean: dict[str, Array], doubts: Doubts
) -> tuple[RESULTS, Array]:
    """The result, in which a cause hides its effects, and the time of the first failure."""
    ts = problem.ts
    finite = jnp.ones(ts.shape, bool)
    for leaf in jax.tree.leaves(mean):
        finite &= jnp.all(jnp.isfinite(leaf), axis=1)
    failed_at = jnp.minimum(
        jnp.min(runs.failed_at), jnp.min(jnp.where(finite, jnp.inf, ts))
    )
    result = RESULTS.where(doubts > 0, RESULTS.unreliable, RESULTS.successful)
    result = RESULTS.where(failed_at < jnp.inf, RESULTS.nonfinite, result)
    # What is not solved or projected leaves a state that is not finite.
    lost_at = jnp.min(runs.failed_at)
    if problem.scheme.is_implicit:
        result = RESULTS.where(lost_at < jnp.inf, RESULTS.step_not_solved, result)
    if problem.sde.manifold is not None:
        result = RESULTS.where(lost_at < jnp.inf, RESULTS.projection_failed, result)
        is_off = lost_at <= problem.t0.astype(lost_at.dtype)
        result = RESULTS.where(is_off, RESULTS.start_off_manifold, result)
    if runs.history is not None:
        for fault in list(Fault)[1:]:
            is_found = jnp.max(runs.history.fault) == fault
            result = RESULTS.where(is_found, getattr(RESULTS, fault.name), result)
    return RESULTS.where(
        problem.timeline.is_valid(), result, RESULTS.invalid_times
    ), failed_at


def _unweighted(plan: Plan, runs: Carry, paths: Any) -> Any:
    states, hazards = runs.states, []
    if runs.history is not None and runs.history.score is not None:
        hazards.append(jnp.sum(runs.history.score))
    if plan.events.jumps is not None:
        problem, dtype, rates = plan.problem, states.dtype, plan.events.jumps.channels.rates
        t0, t1 = problem.t0.astype(dtype), problem.t1.astype(dtype)
        hazards.append(jnp.sum(rates(t1, jnp.mean(states, axis=(0, 2)))) * (t1 - t0))
    if not hazards:
        return states, paths
    return jax.tree.map(lambda leaf: unweighted(leaf, add(hazards)), (states, paths))


def finish(assembled: Assembled, throw: bool) -> Solution:
    """The last touches to what `assemble` made, outside of compiled code."""

    solution, plan, _ = assembled

    def reason(detail: tuple[Any, Any]) -> str:
        t, doubts = detail
        return (
            f"It first happened at t = {float(t):.6g}. " if t < np.inf else reasons(doubts)
        )

    result, detail = (
        solution.result,
        (solution.stats["failed_at"], solution.stats["doubts"]),
    )
    if throw:
        solution = throw_if_failed(solution, result, detail, reason)
    elif not _checks.is_traced((result, detail)) and name_of(result) == "unreliable":
        _checks.warn(reason(detail))
    stderr = solution.stderr
    stderr = jax.tree.map(unknown_error, solution.mean) if stderr is None else stderr
    return dataclasses.replace(solution, stderr=stderr, _plan=as_leaf(plan))
