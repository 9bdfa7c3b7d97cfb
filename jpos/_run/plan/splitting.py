"""The splitter of a problem whose method is `Splitting`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jpos._base import checks
from jpos._base.ensemble import Ensemble, matmul
from jpos._base.state import State, States, Time
from jpos._base.types import Scalar
from jpos._sampling.methods import Splitting
from jpos._sampling.splitting.splitter import FinalMeasure, Splitter
from jpos._step.events.events import Events
from jpos._trace.trace import trace

from .facts import Facts

# The most coordinates of a forecast, and the squarings that give the matrix of its flow.
_MAX_FORECAST, _NUM_SQUARINGS = 64, 16


def splitter_for(facts: Facts, events: Events | None) -> Splitter | None:
    """Return the splitter, or `None` for another method. Refuse one without any score."""
    problem, layout = facts.problem, facts.layout
    if not isinstance(method := problem.method, Splitting):
        return None
    assert events is not None
    splitter = Splitter(None, _final_measure(facts), events, facts.equation.updates_switch)
    if (given := method.score) is not None:

        def score(t: Time, x: State) -> Scalar:
            return checks.real_output("score", given(t, x), max_ndim=0).astype(layout.dtype)

        return replace(splitter, score=trace(score, *layout.example()).function)
    splitter = replace(splitter, forecast=_forecast(facts))
    at_start = replace(splitter, num_updated=np.int32(0))
    goals = jax.eval_shape(
        lambda t, x: at_start.goals(t, x[:, None], Ensemble(1)), *layout.example()
    )
    if not goals.gaps.size:
        raise ValueError(
            "`Splitting()` takes its score from a wall, or from a threshold in "
            "`measure` such as `x > 4`, and there is neither. Give it a `score` that is "
            "high where paths are rare, as in `Splitting(lambda t, x, args: x)`."
        )
    return splitter


def _final_measure(facts: Facts) -> FinalMeasure:
    """Return the measure at `t1` of an earlier state, after each update that is still due.

    The next date of each update is applied at once. A path's score then follows what the
    update is about to record, such as a fixing or a flag.
    """
    timeline = facts.problem.timeline

    def measure(num_updated: Any, t: Time, x: State) -> PyTree:
        t1 = timeline.t1.astype(t.dtype)
        if timeline.dates is not None:
            times, owners = timeline.dates.times.astype(t.dtype), timeline.dates.owners
            is_due = jnp.arange(len(times)) >= num_updated
            is_due &= times <= t1 + timeline.rounding(t.dtype)
            for number, update in enumerate(facts.equation.updates):
                is_own = is_due & (owners == number)
                date = jnp.min(jnp.where(is_own, times, t1))
                x = jnp.where(is_own.any(), update.function(date, x), x)
        return facts.measure.function(t1, x)

    return measure


def _forecast(facts: Facts) -> Callable[[Time, States], States] | None:
    """Return the map from present states to expected final ones, if that is simple.

    It is for a linear drift with constant coefficients, and a measure that is taken once. A
    path with a high velocity then ranks above one that is only a little ahead of it. In one
    dimension a forecast would not change the order.
    """
    problem, equation, size = facts.problem, facts.equation, facts.layout.size
    is_linear = equation.drift.degree <= 1 and not equation.drift.uses_time
    is_free = not (problem.sde.boundary or problem.sde.updates or problem.has_stopped_paths)
    if not (is_linear and is_free and len(problem.ts) == 1 and 1 < size <= _MAX_FORECAST):
        return None

    def forecast(t: Time, states: States) -> States:
        drift, zero = equation.dynamics.whole_drift, jnp.zeros_like(states[:, 0])
        matrix, constant = jax.jacfwd(drift, 1)(t, zero), drift(t, zero)
        step = jnp.maximum(problem.ts[0].astype(t.dtype) - t, 0) / 2**_NUM_SQUARINGS
        change = jnp.pad(step * jnp.column_stack([matrix, constant]), ((0, 1), (0, 0)))
        # The flow is `1 + change`, which is squared without losing the digits of `change`.
        change = lax.fori_loop(0, _NUM_SQUARINGS, lambda _, a: 2 * a + matmul(a, a), change)
        return states + matmul(change[:-1, :-1], states) + change[:-1, -1:]

    return forecast if facts.has_derivative(jax.jacfwd) else None
