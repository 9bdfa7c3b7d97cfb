"""Assembly of a `Solution` from the finished runs of its replicas.

The replicas' means are averaged, the run is audited, and its outcome is decided. The same
code runs on JAX's arrays in a trace, and on NumPy's on the host.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jpos._api.results.settings import Settings
from jpos._api.results.solution import Solution
from jpos._api.results.statistics import standard_error, unknown_error
from jpos._api.results.text import as_leaf
from jpos._base.diagnostics import LOSSES
from jpos._base.ensemble import add
from jpos._base.host import constant, namespace
from jpos._base.programs import program
from jpos._base.sharding import gathered
from jpos._base.xla import parted
from jpos._error.audit.audit import Doubts, Pushed, audit
from jpos._error.audit.doubts import reasons
from jpos._error.audit.gradients import with_derivatives_tested
from jpos._error.audit.probes import ProbeStates
from jpos._problem.initial import checksums
from jpos._run.loop.carry import Carry
from jpos._run.outcomes import NAMES, result_of, throw_if_failed
from jpos._run.plan.outline import Outline
from jpos._run.plan.plan import Plan
from jpos._run.setup.problem import NUM_PROBES, Problem
from jpos._sampling.dense.generator_rule import Choices
from jpos._step.events.history import Fault
from jpos._step.events.weights import unweighted


class Assembled(NamedTuple):
    """The combined replicas of a solve.

    Attributes:
        solution: The solution, still without what `finish` adds.
        outline: The outline of the plan that was run.
        choices: Counts of the steps that took or refused the generator's targets, summed
            over the replicas; `None` if there was no such choice.
    """

    solution: Solution
    outline: Outline
    choices: Choices | None


class _Review(NamedTuple):
    """The findings about a run that need its plan, and so must be traced.

    Attributes:
        doubts: The doubts that the audit raised.
        has_valid_times: Whether the times are in order and within the interval.
        last_update: The time of the latest update, or minus infinity if none was made;
            `None` if the equation has no updates.
        outline: The outline of the plan.
    """

    doubts: Doubts
    has_valid_times: Bool[Array, ""]
    last_update: Float[Array, ""] | None
    outline: Outline


def assemble(plan: Plan, runs: Carry, throw: bool = False) -> Assembled:
    """Combine traced runs, which are stacked along a leading axis of replicas.

    A derivative that proves wrong when the program runs raises if `throw`, and is otherwise
    NaN.
    """
    probes, *others = _evidence(runs)
    if plan.problem.sde.mean_field is not None:
        plan = Plan.at_end(plan.problem, probes)
    outputs = runs.records.mean, _unweighted(plan, runs)
    mean, (samples, paths) = with_derivatives_tested(*outputs, plan, probes, throw)
    records = runs.records._replace(mean=mean, states=paths)
    runs = runs._replace(states=samples, records=records)
    return _combined(plan.problem, runs, _review(plan, probes, *others))


def assemble_on_host(problem: Problem, runs: Carry) -> Assembled:
    """Combine runs that are NumPy arrays, as `assemble` does. Nothing that is compiled here
    depends on the number of replicas.
    """
    review = jax.device_get(_compiled_review(problem, *_evidence(runs)))
    with np.errstate(all="ignore"):
        return _combined(problem, runs, review)


def finish(assembled: Assembled, settings: Settings) -> Solution:
    """Return the solution with what no compiled program provides: the settings, the plan in
    words, and NaN for the unknown standard error of a single replica.
    """
    solution, outline, _ = assembled
    stderr = solution.stderr
    return dataclasses.replace(
        solution,
        stderr=jax.tree.map(unknown_error, solution.mean) if stderr is None else stderr,
        _settings=settings,
        _plan=as_leaf(outline.description.text(dict(settings.fixed)["num_steps"])),
    )


def unless_failed(solution: Solution) -> Solution:
    """Return `solution`, or raise the reason for its failure."""

    def reason(detail: tuple[Any, Any]) -> str:
        t, doubts = detail
        return (
            f"It first happened at t = {float(t):.6g}." if t < np.inf else reasons(doubts)
        )

    detail = solution.stats["failed_at"], solution.stats["doubts"]
    return throw_if_failed(solution, solution.result, detail, reason)


def _evidence(runs: Carry) -> tuple[ProbeStates, Pushed, Any]:
    """Return what `_review` needs of the runs: a few final states of the first replica, the
    components that a wall has pushed, and the number of updates that lie behind.
    """
    pushed = runs.history and runs.history.pushed
    return (
        gathered(runs.states[0])[:, :NUM_PROBES].T,
        None if pushed is None else pushed.any(axis=0),
        None if runs.num_updated is None else runs.num_updated[0],
    )


def _review(plan: Plan, probes: ProbeStates, pushed: Pushed, num_updated: Any) -> _Review:
    """Audit the run, check its times, and find the time of its last update."""
    grid, last_update = plan.problem.timeline, None
    if grid.dates is not None:
        times = jnp.pad(constant(grid.dates.times), (1, 0), constant_values=-jnp.inf)
        last_update = times[num_updated]
    return _Review(
        audit(plan, probes, pushed), grid.is_valid(), last_update, Outline.of(plan)
    )


@program
def _compiled_review(problem: Problem, probes: ProbeStates, *others: Any) -> _Review:
    return _review(Plan.at_end(problem, probes), probes, *others)


def _combined(problem: Problem, runs: Carry, review: _Review) -> Assembled:
    """Average the replicas into a solution, with the save times in the user's order."""
    xp, unpack = namespace(runs.states), review.outline.packing.unpack
    ts = xp.asarray(problem.ts)
    rank = xp.argsort(xp.argsort(ts, stable=True)) if len(ts) > 1 else slice(None)
    records = jax.tree.map(lambda leaf: leaf[:, rank], runs.records)
    mean = jax.tree.map(lambda leaf: leaf.mean(axis=0), records.mean)
    code, failed_at = _judged(problem, runs, mean, review)

    def unflatten(states: Any) -> PyTree:
        return problem.layout.unflatten(states.swapaxes(-1, -2), split=parted)

    worst, so_far, start = jax.tree.map(
        lambda leaf: leaf.max(axis=0), (runs.diagnostics, records.diagnostics, runs.start)
    )
    samples, paths = unflatten(runs.states), records.states
    stats = {
        "unmatched_steps": worst.unmatched,
        "unmatched_start": start.unmatched > 0,
        **{f"dropped_{loss.name}": worst.losses[n] for n, loss in enumerate(LOSSES)},
        "generator_steps": worst.choices[0],
        "generator_rejected": worst.choices[1],
        "num_iterations": worst.num_iterations,
        "residual": worst.residual,
        "distance": (worst.distance / problem.num_steps).astype(worst.distance.dtype),
        "iterations_so_far": so_far.num_iterations,
        "unmatched_so_far": so_far.unmatched,
        "failed_at": constant(problem.absolute(failed_at).astype(failed_at.dtype)),
        "doubts": review.doubts,
    }
    if runs.history is not None and review.outline.can_stop:
        stats["stopped"] = xp.where(runs.history.moving, 0, checksums(samples))
    if review.last_update is not None:
        stats["last_update"] = review.last_update
    has_spread, placeholder = len(runs.states) > 1, Settings((), {})
    solution = Solution(
        ts=problem.absolute(ts),
        mean=unpack(mean),
        stderr=unpack(jax.tree.map(standard_error, records.mean)) if has_spread else None,
        replica_means=unpack(jax.tree.map(lambda a: a.swapaxes(0, 1), records.mean)),
        samples=samples,
        weights=None if runs.weights is None else runs.weights / problem.num_samples,
        paths=None if paths is None else unflatten(paths.swapaxes(0, 1)),
        result=result_of(code),
        stats=stats,
        _settings=placeholder,
    )
    choices = jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=leaf.dtype), runs.choices)
    return Assembled(solution, review.outline, choices)


def _judged(
    problem: Problem, runs: Carry, mean: dict[str, Any], review: _Review
) -> tuple[Any, Any]:
    """Return the code of the result, and the time of the first non-finite value.

    Where several outcomes apply, the last in the list wins, so a cause hides its effects.
    """
    xp = namespace(runs.states)
    finite = xp.ones(problem.ts.shape, bool)
    for leaf in jax.tree.leaves(mean):
        finite &= xp.isfinite(leaf).all(axis=1)
    # A failed implicit step or projection leaves a state that is not finite.
    lost_at = runs.failed_at.min()
    failed_at = xp.minimum(lost_at, xp.where(finite, xp.inf, xp.asarray(problem.ts)).min())
    outcomes = [("unreliable", review.doubts > 0), ("nonfinite", failed_at < xp.inf)]
    if problem.scheme.is_implicit:
        outcomes.append(("step_not_solved", lost_at < xp.inf))
    if problem.sde.manifold is not None:
        is_off = lost_at <= xp.asarray(problem.t0).astype(lost_at.dtype)
        outcomes += [
            ("projection_failed", lost_at < xp.inf),
            ("start_off_manifold", is_off),
        ]
    if runs.history is not None:
        worst = runs.history.fault.max()
        outcomes += [(fault.name, worst == fault) for fault in list(Fault)[1:]]
    code = np.int32(NAMES.index("successful"))
    for name, applies in [*outcomes, ("invalid_times", ~review.has_valid_times)]:
        code = xp.where(applies, np.int32(NAMES.index(name)), code)
    return code, failed_at


def _unweighted(plan: Plan, runs: Carry) -> Any:
    """Return the final states and the saved paths, which lack the weights of their events.

    The derivative of a mean by a jump rate or a chance of stopping has a likelihood ratio.
    Bare states do not carry that, so their derivative by such a parameter is refused.
    """
    states, paths, hazards = runs.states, runs.records.states, []
    if runs.history is not None and runs.history.score is not None:
        hazards.append(jnp.sum(runs.history.score))
    if plan.events.jumps is not None:
        problem, dtype, rates = plan.problem, states.dtype, plan.events.jumps.channels.rates
        t0, t1 = problem.t0.astype(dtype), problem.t1.astype(dtype)
        hazards.append(jnp.sum(rates(t1, jnp.mean(states, axis=(0, 2)))) * (t1 - t0))
    if not hazards:
        return states, paths
    return jax.tree.map(lambda leaf: unweighted(leaf, add(hazards)), (states, paths))
