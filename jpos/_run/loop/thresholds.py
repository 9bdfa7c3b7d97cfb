"""A step's part in the derivatives through thresholds in the drift and in updates."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax

from jpos._base.ensemble import Ensemble, finite
from jpos._base.state import Noises, States
from jpos._run.plan.plan import Plan
from jpos._step.events.steering import at_dates, steered
from jpos._step.step import Step
from jpos._step.thresholds.drift import smoothed, with_switching_times
from jpos._step.thresholds.probing import ProbePoints
from jpos._step.thresholds.updates import Cells, thresholds_of
from jpos._trace.autodiff import derivatives_only


def steered_to_dates(
    plan: Plan, step: Step, noise: Noises, cells: Cells
) -> tuple[Noises, Cells]:
    """Return `noise` with a tangent for coming updates, and `cells` with its score.

    The value of the noise is unchanged. Its tangent preserves each path's distance from the
    thresholds of the updates ahead, as in Bismut's formula. That leaves little of the
    derivative to the cells, whose likelihood ratio is noisier.
    """
    dates, t = plan.problem.timeline.dates, step.t
    assert dates is not None
    for number, jumping in enumerate(plan.softening.updates):
        if jumping is None:
            continue
        times = dates.times.astype(t.dtype)
        is_ahead = (dates.owners == number) & (times > t + step.dt / 2)
        is_ahead &= times < step.t1 + step.dt / 2
        first = jnp.min(jnp.where(is_ahead, times, step.t1))
        last = jnp.max(jnp.where(is_ahead, times, t))
        thresholds = thresholds_of(
            plan.equation.updates[number].function, first, step.states, jumping
        )
        if thresholds is not None:
            thresholds = thresholds._replace(jumps=thresholds.jumps & jnp.any(is_ahead))
            shifted, score = steered(at_dates(thresholds, (first, last), step), step, noise)
            noise += derivatives_only(shifted)
            cells = cells._replace(steering=cells.steering + score)
    return noise, cells


def with_drift_thresholds(plan: Plan, step: Step) -> Step:
    """Return `step` with a drift whose thresholds can be differentiated, if the plan asks.

    A jump in the state is smoothed, and a jump in time gets its derivative by that time.
    """
    dynamics, problem, drift = plan.dynamics, plan.problem, plan.equation.dynamics.drift
    if (jumping := plan.softening.drift) is not None:
        dynamics = replace(dynamics, drift=smoothed(dynamics, drift, jumping, step.dt))
    if plan.follows_times:
        # A switch often lies on a point of the grid, which rounding must not count twice.
        nudge = problem.timeline.rounding(step.dt.dtype)
        ends = jnp.stack([step.t, step.t + step.dt]) + nudge
        dynamics = with_switching_times(dynamics, drift, ends)
    return replace(step, dynamics=dynamics.within(step.times.window))


def probe_points(plan: Plan, ensemble: Ensemble, last: States) -> ProbePoints:
    """Return the points, each a time and a state, from which thresholds are sought.

    The times span the run. The states are fresh draws of the start, and a few of the `last`
    states, which are the same on any mesh.
    """
    times, first = plan.problem.first_probes()
    places = np.arange(len(times), dtype=np.uint32) % ensemble.size
    chosen = (places[:, None] == ensemble.indices()[None]).astype(last.dtype)
    last = ensemble.size * ensemble.outer(chosen, finite(lax.stop_gradient(last)))
    return jnp.column_stack([jnp.tile(times, 2), jnp.concatenate([first, last])])
