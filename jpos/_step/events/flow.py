"""Jumps beside motion that a step does not resolve: a linear part, or a stiff drift.

The state cannot rest between its jumps then. It follows the scheme's `flow`, so each jump
decays and turns from the time at which it happens. What the scheme's step adds to that
flow, such as the noise, is the *offset*. The jumps of the second half see the offset and
the jumps of the first half do not, while the scheme's step sees only the jumps of the first
half. This symmetry keeps the second order.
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

# A piece of a path is halved if its total rate changes by over `_MAX_CHANGE` of its mean.
# It is kept anyway if its length times the flow's fastest rate is at most `_RESOLVED`, or
# if the change is worth at most `_FEW_JUMPS` expected jumps.
_MAX_CHANGE, _RESOLVED, _FEW_JUMPS = 0.2, 0.25, 1e-5


class _FlowProgress(NamedTuple):
    """The state of the loop that advances the paths through half a step, piece by piece.

    Attributes:
        states: The states after the pieces so far, without the offset.
        history: The history, with each path's next jump.
        total: Each path's total rate times the length of the half step.
        left: The fraction of the half step that each path has left.
        reach: The longest piece that each path tries next, as a fraction of the half step.
        num_done: The number of iterations so far.
        goes_on: Whether any path has time left, and there is no fault.
    """

    states: States
    history: History
    total: PerPath
    left: PerPath
    reach: PerPath
    num_done: Int[Array, ""]
    goes_on: Array


class GillespieAlongFlow(Gillespie):
    """Gillespie's algorithm, with paths that follow the scheme's flow between jumps."""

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
    """The jumps of one step, along the scheme's flow.

    Attributes:
        jumps: The simulation that draws and applies single jumps.
        scheme: The scheme whose `flow` the paths follow.
        dynamics: The equation.
        ensemble: The ensemble that the paths form.
        interval: The whole step.
        states: The states at the start of the step.
    """

    jumps: Gillespie
    scheme: AbstractScheme
    dynamics: Dynamics
    ensemble: Ensemble
    interval: Interval
    states: States

    def first_half(
        self, history: History, streams: tuple[Stream, Stream]
    ) -> tuple[States, History, SecondHalf]:
        """Run the jumps of the first half, with the results of `Gillespie.first_half`.

        The scheme steps from the old states plus what the jumps have changed by the middle
        of the step.
        """
        (former, latter), whole = self.interval.halves(), jnp.ones_like(self.states[0])
        drifts = materialised(
            each(functools.partial(self.dynamics.drift, former.start))(self.states)
        )
        middle, history = self._over(former, self.states, drifts, None, history, streams[0])
        unjumped = self._flowed(former, 0 * whole, whole, self.states, drifts)
        start = self.states + where(history.moving, middle - unjumped, 0)

        def second_half(end: States, history: History) -> tuple[States, History]:
            flow = functools.partial(
                self.scheme.flow, self.dynamics, former.start, self.interval.dt, whole[0]
            )
            offset = materialised(where(history.moving, end - each(flow)(start, drifts), 0))
            end, history = self._over(latter, middle, drifts, offset, history, streams[1])
            return end + offset, history

        return start, history, second_half

    def _flowed(
        self, half: Interval, begun: PerPath, share: PerPath, states: States, drifts: States
    ) -> States:
        """Return `states` after the fraction `share` of `half`, by the flow alone.

        Each path starts at the fraction `begun`. The flow may hold the slow part of the
        drift at `drifts`, its value at the start of the step.
        """
        count = self.scheme.num_flow_steps

        def flow_path(begun: Scalar, share: Scalar, x: State, drift: State) -> State:
            def step(x: State, number: Scalar) -> tuple[State, None]:
                t = half.at(begun + share * number / count)
                return self.scheme.flow(
                    self.dynamics, t, half.dt, share / count, x, drift
                ), None

            return lax.scan(step, x, jnp.arange(count, dtype=x.dtype))[0]

        return materialised(each(flow_path)(begun, share, states, drifts))

    def _over(
        self,
        half: Interval,
        states: States,
        drifts: States,
        offset: States | None,
        history: History,
        stream: Stream,
    ) -> tuple[States, History]:
        """Return the states, less their `offset`, and the history after `half`."""
        channels, ensemble = self.jumps.channels, self.ensemble

        def seen(states: States) -> States:
            return states if offset is None else states + offset

        def hazards(left: PerPath, states: States) -> Float[Array, "channels samples"]:
            return materialised(
                each(channels.rates)(half.at(1 - left), seen(states)) * half.dt
            )

        def reached(
            states: States, history: History, left: PerPath, reach: PerPath, num_done: Array
        ) -> _FlowProgress:
            current = hazards(left, states)
            history = history.failing(
                Fault.negative_rate, jnp.any(current < 0, 0), ensemble
            )
            goes_on = ensemble.any(left > 0) & (history.fault == Fault.successful)
            return _FlowProgress(
                states, history, column_sums(current), left, reach, num_done, goes_on
            )

        def piece(now: _FlowProgress) -> _FlowProgress:
            """Advance each path to its next jump, as predicted from its present rate.

            The trapezoidal rule then says how much of the wait was used, and the next wait
            makes up the difference. A piece over which the rate changes too much is
            rejected and halved.
            """
            pending, max_share = now.history.next_jumps, jnp.minimum(now.left, now.reach)
            is_aimed = pending.wait < now.total * max_share
            share = jnp.where(
                is_aimed, jnp.maximum(pending.wait, 0) / or_one(now.total), max_share
            )
            share = lax.stop_gradient(share)
            moved = self._flowed(half, 1 - now.left, share, now.states, drifts)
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
