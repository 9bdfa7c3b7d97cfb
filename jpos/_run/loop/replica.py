"""The replicas of a solve as part of a JAX trace, where they can be differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from jpos._base import checks
from jpos._base.ensemble import Ensemble
from jpos._base.random.streams import Stream, substream
from jpos._run.plan.derivatives import Differentiable, differentiable
from jpos._run.plan.plan import Plan
from jpos._run.setup.problem import Problem
from jpos._step.step import DERIVATIVES
from jpos._trace.autodiff import derivatives_only

from .carry import Carry
from .loop import Loop
from .monitor import BAR
from .thresholds import probe_points

Report = Callable[[Array], None]


def run_replicas(
    plan: Plan, ensemble: Ensemble, streams: UInt32[Array, "replicas 2"], progress: bool
) -> Carry:
    """Run one replica for each of the `streams`, and return the stacked final carries."""
    plans, count = differentiable(plan), len(streams)
    # A CPU is fastest with one ensemble in its cache; an accelerator wants them all.
    together = jax.default_backend() != "cpu"

    def replica(stream: Stream, index: Any) -> Carry:
        place = (0, 1) if together else (index, count)
        report = _reporter(ensemble, *place) if progress else None
        return _run_replica(plans, ensemble, stream, index, report)

    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], replica(streams[0], 0))
    if together:
        return jax.vmap(replica)(streams, jnp.arange(count))
    # Without the checkpoint, reverse mode would hold the states of all replicas.
    recomputed = jax.checkpoint(lambda pair: replica(*pair), prevent_cse=False)
    return lax.map(recomputed, (streams, jnp.arange(count)))


def _run_replica(
    plans: Differentiable,
    ensemble: Ensemble,
    stream: Stream,
    index: Any,
    report: Report | None,
) -> Carry:
    """Run one replica to its end.

    If `plans` has a second plan, the means keep the values of the first run and take their
    derivatives from a run of the second.
    """

    def run(plan: Plan, stream: Stream, report: Report | None = None) -> Carry:
        def planner(problem: Problem) -> Plan:
            again = differentiable(Plan.of(problem))
            return again.plan if plan is plans.plan else again.other or again.plan

        grid = plan.problem.timeline
        loop = Loop(plan, ensemble, plan.source.seeds(stream, ensemble), grid, planner)
        return loop.run(loop.begin(index), grid.max_actions, report)

    carry = run(plans.plan, stream, report)
    if plans.other is None:
        return carry
    # With independent noise, a product of a mean and its derivative has no bias.
    second_stream = substream(stream, DERIVATIVES) if plans.is_independent else stream
    probes = functools.partial(probe_points, plans.plan, ensemble, carry.states)
    second_means = run(plans.softened(probes), second_stream).records.mean
    # XLA drops the second run unless it is differentiated. It is not put inside a
    # derivative rule, where `vmap` would turn its branches into a form that reverse mode
    # cannot transpose.
    mean = jax.tree.map(
        lambda value, second: lax.stop_gradient(value) + derivatives_only(second),
        carry.records.mean,
        second_means,
    )
    return carry._replace(records=carry.records._replace(mean=mean))


def _reporter(ensemble: Ensemble, index: Any, count: int) -> Report:
    """Return a callback that shows the progress of replica `index` of `count`, from the
    first device only.
    """

    @checks.on_host
    def show(fraction: Any, first_trajectory: Any) -> None:
        if first_trajectory == 0:
            BAR.report(fraction)

    return lambda fraction: jax.debug.callback(
        show, (index + fraction) / count, ensemble.indices()[0]
    )
