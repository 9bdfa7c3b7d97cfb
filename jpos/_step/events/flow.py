"""Jumps beside motion that a step does not resolve: a linear part, or a stiff drift.

A state cannot rest between its jumps then. It follows the scheme's `flow`, so each jump
decays and turns from the time at which it happens. What the scheme's step adds to that
flow, such as the noise, is an `offset`. The jumps of the second half see it and those of
the first do not, and the step sees only the latter. That symmetry keeps the second order.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jpos._base.ensemble import Ensemble, column_sums, each, or_one, where
from jpos._base.loops import repeat
from jpos._base.random.streams import Stream
from jpos._base.state import State, States
from jpos._base.types import Scalar
from jpos._base.xla import materialised
from jpos._step.dynamics import Dynamics
from jpos._step.schemes.base import AbstractScheme
from jpos._step.step import Step
from jpos._trace.autodiff import derivatives_only

from .domain import Interval
from .gillespie import MAX_JUMPS, Gillespie, PerPath, SecondHalf
from .history import Fault, History

# A piece of a path is halved if its rate changes by more than this share of the mean,
# unless it resolves the flow or the change is worth hardly any jumps.
_MAX_CHANGE, _RESOLVED, _FEW_JUMPS = 0.2, 0.25, 1e-5


class _Progress(NamedTuple):
    """Each path has the share `left` of a half step to go, and tries at most `reach` next.
    `total` is its rate times the length of that half."""

    states: States
    history: History
    total: PerPath
    left: PerPath
    reach: PerPath
    num_done: Int[Array, ""]
    goes_on: Array


class GillespieAlongFlow(Gillespie):
    def first_half(
        self,
        step: Step,
        interval: Interval,
        history: History,
        streams: tuple[Stream, Stream],
    ) -> tuple[States, History, SecondHalf]:
        flow = _Flow(self, step.scheme, step.dynamics, step.ensemble, interval, step.states)
        return flow.first_half(history, streams)


@dataclass(frozen=True)
class _Flow:
    """For the step over `interval` from `states`."""

    jumps: Gillespie
    scheme: AbstractScheme
    dynamics: Dynamics
    ensemble: Ensemble
    interval: Interval
    states: States

    def first_half(
        self, history: History, streams: tuple[Stream, Stream]
    ) -> tuple[States, History, SecondHalf]:
        (former, latter), whole = self.interval.halves(), jnp.ones_like(self.states[0])
        drifts = materialised(
            each(functools.partial(self.dynamics.drift, former.start))(self.states)
        )
        middle, history = self._over(former, self.states, drifts, None, history, streams[0])
        unjumped = self._after(former, 0 * whole, whole, self.states, drifts)
        start = self.states + where(history.moving, middle - unjumped, 0)

        def second_half(end: States, history: History) -> tuple[States, History]:
            flow = functools.partial(
                self.scheme.flow, self.dynamics, former.start, self.interval.dt, whole[0]
            )
            offset = materialised(where(history.moving, end - each(flow)(start, drifts), 0))
            end, history = self._over(latter, middle, drifts, offset, history, streams[1])
            return end + offset, history

        return start, history, second_half

    def _after(
        self, half: Interval, begun: PerPath, share: PerPath, states: States, drifts: States
    ) -> States:
        count = self.scheme.num_flow_steps

        def one(begun: Scalar, share: Scalar, x: State, drift: State) -> State:
            def step(x: State, number: Scalar) -> tuple[State, None]:
                t = half.at(begun + share * number / count)
                return self.scheme.flow(
                    self.dynamics, t, half.dt, share / count, x, drift
                ), None

            return lax.scan(step, x, jnp.arange(count, dtype=x.dtype))[0]

        return materialised(each(one)(begun, share, states, drifts))

    def _over(
        self,
        half: Interval,
        states: States,
        drifts: States,
        offset: States | None,
        history: History,
        stream: Stream,
    ) -> tuple[States, History]:
        """The states at the end of `half`, without their `offset`."""
        channels, ensemble = self.jumps.channels, self.ensemble

        def seen(states: States) -> States:
            return states if offset is None else states + offset

        def hazards(left: PerPath, states: States) -> Float[Array, "channels samples"]:
            return materialised(
                each(channels.rates)(half.at(1 - left), seen(states)) * half.dt
            )

        def reached(
            states: States, history: History, left: PerPath, reach: PerPath, num_done: Array
        ) -> _Progress:
            found = hazards(left, states)
            history = history.failing(Fault.negative_rate, jnp.any(found < 0, 0), ensemble)
            goes_on = ensemble.any(left > 0) & (history.fault == Fault.successful)
            return _Progress(
                states, history, column_sums(found), left, reach, num_done, goes_on
            )

        def piece(now: _Progress) -> _Progress:
            """To the next jump at the present rate. The trapezoidal rule then says how much
            of the wait was used, and the next wait makes up the difference."""
            pending, most = now.history.next_jumps, jnp.minimum(now.left, now.reach)
            is_aimed = pending.wait < now.total * most
            share = jnp.where(
                is_aimed, jnp.maximum(pending.wait, 0) / or_one(now.total), most
            )
            share = lax.stop_gradient(share)
            moved = self._after(half, 1 - now.left, share, now.states, drifts)
            later = hazards(now.left - share, moved)
            total = column_sums(later)

            fastest = each(functools.partial(self.scheme.fastest_rate, self.dynamics))(
                half.at(1 - now.left), lax.stop_gradient(now.states)
            )
            mean, change = (now.total + total) / 2, jnp.abs(total - now.total)
            is_rough = (change > _MAX_CHANGE * mean) & (change * share > _FEW_JUMPS)
            is_rough &= fastest * half.dt * share > _RESOLVED
            taken = (now.left > 0) & ~is_rough
            used = jnp.where(taken, mean * share, 0)
            due = taken & (is_aimed | (used > pending.wait)) & (total > 0)
            left = jnp.where(taken, now.left - share, now.left)

            jump = each(functools.partial(self.jumps.jump, half))
            landed, _, hazard = jump(seen(moved), later, pending.words, 1 - left)
            moved = where(due, moved + (landed - seen(moved)), moved)
            # A rate that is undefined must not pass for zero.
            moved = where(jnp.isnan(used), jnp.nan, where(taken, moved, now.states))

            new = self.jumps.redrawn(now.history, due, ensemble, stream, now.num_done)
            new = new._replace(
                wait=pending.wait - lax.stop_gradient(used) + jnp.where(due, new.wait, 0),
                score=pending.score
                + derivatives_only(jnp.log(jnp.where(due, hazard, 1)) - used),
            )
            is_gentle = change <= _MAX_CHANGE * mean / 2
            reach = jnp.where(is_rough, share / 2, now.reach * jnp.where(is_gentle, 2, 1))
            history = now.history._replace(pending=new)
            return reached(moved, history, left, jnp.minimum(reach, 1), now.num_done + 1)

        left = history.moving.astype(states.dtype)
        first = reached(states, history, left, jnp.ones_like(left), jnp.int32(0))
        last = repeat(lambda now: now.goes_on, piece, first, MAX_JUMPS)
        return last.states, last.history.failing(
            Fault.too_many_jumps, last.left > 0, ensemble
        )
