"""Terms of the equation that a switch has kept idle on every path.

An update may raise a flag beyond a threshold, a drift may pay only beyond a strike, and a
jump may have a rate only there. What such a term writes into the state is then the same on
all paths, and looks like a constant. So the term is applied at states far from the paths.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble, each, finite, where
from jpos._base.state import State, States, Time
from jpos._base.types import Scalar
from jpos._problem.initial import ContinuedEnsembles
from jpos._run.plan.plan import Plan

# The number of times, from the start to a save time, at which the terms are tried.
_NUM_TIMES = 31


@dataclass(frozen=True)
class Dormant:
    """The terms of an equation that have a step or a kink.

    Attributes:
        plan: The plan that holds the equation.
        in_motion: Whether the drift, the diffusion or a jump has one.
    """

    plan: Plan
    in_motion: bool

    @classmethod
    def of(cls, plan: Plan) -> "Dormant | None":
        """Return the equation's terms, or `None` if none has a step or a kink."""
        in_motion = plan.motion_switches
        return cls(plan, in_motion) if in_motion or plan.equation.updates_switch else None

    def woken(
        self, t: Time, states: States, ensemble: Ensemble, stretched: States, factor: Scalar
    ) -> Float[Array, "dim more_samples"]:
        """Return the `states` as they might be at `t`, had the paths once been far out.

        The far states are the `stretched` ones, moved further by `factor` times the noise
        of the run, since an update may have taken all their spread. Each path tries another
        time and another date.
        """
        plan, indices = self.plan, ensemble.indices()
        t0, dates = plan.problem.t0.astype(t.dtype), plan.problem.timeline.dates
        times = t0 + (t - t0) * ((indices % _NUM_TIMES).astype(t.dtype) + 0.5) / _NUM_TIMES
        noise = each(plan.dynamics.diffusion.probed)(times, states) * jnp.sqrt(t - t0)
        far = stretched + jnp.where(indices % 2 == 0, factor, -factor)[None] * finite(noise)
        tried = []
        if self.in_motion:
            motion = each(lambda s, x: self._motion(s, t - t0, x))
            tried.append(states + (motion(times, far) - motion(times, states)))
        if dates is not None and plan.equation.updates_switch:
            times, owners = (leaf[indices // 2 % len(leaf)] for leaf in dates)
            times, slack = times.astype(t.dtype), plan.problem.timeline.rounding(t.dtype)
            is_continued = isinstance(plan.problem.initial, ContinuedEnsembles)
            is_past = (times <= t + slack) & (is_continued | (times >= t0 - slack))
            for number, update in enumerate(plan.equation.updates):
                updated = functools.partial(each(update.function), times)
                change = where(
                    is_past & (owners == number), updated(far) - updated(states), 0
                )
                tried.append(states + change)
        return jnp.concatenate(tried or [states], axis=1)

    def _motion(self, t: Time, duration: Time, x: State) -> State:
        """Return a rough move over the whole `duration`, with the coefficients at `x`."""
        dynamics, jumps = self.plan.equation.dynamics, self.plan.events.jumps
        move = duration * dynamics.drift(t, x)
        move += jnp.sqrt(duration) * dynamics.diffusion.probed(t, x)
        return move if jumps is None else move + duration * jumps.channels.mean_change(t, x)
