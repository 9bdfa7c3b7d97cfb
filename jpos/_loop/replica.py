"""One replica of a solve, from start to end."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from .._ensemble.random import Stream, substream
from .._ensemble.sums import Ensemble
from .._plan.derivatives import Differentiable
from .._plan.plan import Plan
from .._step import DERIVATIVES
from .._tracing.derivatives import with_derivatives_of
from .carry import Carry
from .loop import Loop

Report = Callable[[Array], None]


def run_replica(
    plans: Differentiable,
    ensemble: Ensemble,
    stream: Stream,
    index: Any,
    report: Report | None,
) -> Carry:
    def run(plan: Plan, stream: Stream, report: Report | None = None) -> Carry:
        loop = Loop(plan, ensemble, plan.source.seeds(stream, ensemble))
        grid = plan.problem.timeline
        return loop.run(loop.begin(index), grid, grid.max_actions, report)

    carry = run(plans.plan, stream, report)
    if (other := plans.other) is None:
        return carry
    # With independent noise, a product of a mean and its derivative has no bias.
    mean = with_derivatives_of(
        lambda: run(other, substream(stream, DERIVATIVES)).records.mean, carry.records.mean
    )
    return carry._replace(records=carry.records._replace(mean=mean))
