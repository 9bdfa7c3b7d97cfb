"""One step of an ensemble whose coefficients depend on its mean field.

A first-order scheme takes the field of the step's start. A second-order scheme takes that
step as a predictor, and repeats it with the same noise in a field that goes linearly to the
predictor's. The predictor meets the same walls, jumps and constraints, so the field is
right to second order whatever moves the paths.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jpos._base.diagnostics import Diagnostics
from jpos._base.ensemble import Ensemble
from jpos._base.state import Time
from jpos._problem.mean_field import Field
from jpos._problem.timeline import StepTimes
from jpos._run.plan.plan import Plan
from jpos._run.setup.fields import field_values
from jpos._step.dynamics import inside
from jpos._step.events.weights import scores_of, weighted_mean
from jpos._step.step import Seeds

from .advance import Paths, advance

Stepped = tuple[Paths, Diagnostics]


def advance_coupled(
    plan: Plan,
    plan_in: Callable[[Field], Plan],
    ensemble: Ensemble,
    seeds: Seeds,
    times: StepTimes,
    paths: Paths,
) -> Stepped:
    """Take a step as `advance` does, with the plan that `plan_in` makes for each field."""
    start = times.t
    # A step may be too short for the precision of the time.
    end = jnp.where(start + times.dt > start, start + times.dt, jnp.inf)

    def mean(t: Time, paths: Paths) -> PyTree:
        values = field_values(plan.problem, inside(times.window, t), paths.states)
        return weighted_mean(values, scores_of(paths.history, paths.cells), ensemble)

    first = mean(start, paths)

    def taken(last: PyTree) -> Stepped:
        return advance(
            plan_in(Field(start, end, first, last)), ensemble, seeds, times, paths
        )

    if plan.problem.scheme.order == 1:
        return taken(first)

    def repeated(before: Stepped, is_corrector: Array) -> tuple[Stepped, None]:
        last = lax.cond(
            is_corrector, lambda: mean(start + times.dt, before[0]), lambda: first
        )
        return taken(last), None

    # In a loop, the step is compiled only once.
    nothing = paths, Diagnostics.none(paths.states.dtype)
    return lax.scan(repeated, nothing, jnp.array([False, True]))[0]
