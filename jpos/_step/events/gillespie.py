"""Gillespie's algorithm for all the jumps in half a step, one after another.

The state rests between its jumps, and the rates are evaluated at the middle time of the
half step. A path jumps when the integral of its total rate has used up an exponential
waiting time. Its score gains the log hazard of each jump, less that integral.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jpos._base.ensemble import Ensemble, column_sums, each, where
from jpos._base.loops import repeat
from jpos._base.random.sobol import Words
from jpos._base.random.strata import Draws, Selection
from jpos._base.random.streams import Stream, substream, threefry, to_exponential
from jpos._base.state import State, States, Time
from jpos._base.types import Flag
from jpos._base.xla import materialised
from jpos._step.dynamics import AbstractSurface
from jpos._step.step import Step
from jpos._trace.autodiff import derivatives_only

from .channels import Channels
from .domain import Domain, Interval, Passage
from .history import Fault, History, Pending

# Bounds the number of jumps of one path in half a step. Reverse mode needs a bound, and
# an exploding process needs an end.
MAX_JUMPS = 16**3
PerPath = Float[Array, " samples"]
# Runs the jumps of a step's second half, from the states after the scheme and boundary.
SecondHalf = Callable[[States, History], tuple[States, History]]


class _JumpProgress(NamedTuple):
    """The state of the loop over the jumps in an interval.

    Attributes:
        states: The states after the jumps so far.
        history: The history, with each path's next jump.
        hazards: Each channel's rate times the length of the interval.
        total: The sum of the hazards, or zero for a stopped path.
        left: The fraction of the interval that each path has left.
        due: The paths that jump again within the interval.
        goes_on: Whether any path is due, and there is no fault.
        num_done: The number of iterations so far.
    """

    states: States
    history: History
    hazards: Float[Array, "channels samples"]
    total: PerPath
    left: PerPath
    due: Selection
    goes_on: Flag
    num_done: Int[Array, ""]


@dataclass(frozen=True)
class Gillespie:
    """The simulation of an ensemble's jumps, in two halves around the scheme's step.

    Attributes:
        channels: The kinds of jump.
        domain: The boundary, if any, which acts on a path where it lands.
        surface: The manifold, if any, onto which a path is put back after a jump.
    """

    channels: Channels
    domain: Domain | None
    surface: AbstractSurface | None

    def drawn(
        self, draws: Draws, stream: Stream, among: Selection | None, queue: Words | None
    ) -> Pending:
        """Draw the next jump of each path, balanced over the paths `among`, or over all.

        If there is a `queue` of 32-bit random words, the jump comes from its front instead.
        The queue is refilled from its own words, so a path has the same sequence of jumps
        on any grid.
        """
        count = 1 + self.channels.num_words
        if queue is None:
            words = draws.words(stream, count, among)
        else:
            counters = draws.ensemble.indices()[None], jnp.arange(count)[:, None]
            new = threefry(queue[np.array([0, count]), None], *counters)[0]
            words, queue = queue[:count], jnp.concatenate([queue[count:], new])
        wait = to_exponential(words[0], self.channels.layout.dtype)
        return Pending(wait, words[1:], jnp.zeros_like(wait), queue)

    def redrawn(
        self,
        history: History,
        due: Selection,
        ensemble: Ensemble,
        stream: Stream,
        number: Array,
    ) -> Pending:
        """Return the pending jumps, with new ones for the paths that were `due`."""
        old = history.next_jumps
        new = self.drawn(
            Draws(ensemble, history.ranks), substream(stream, number), due, old.queue
        )
        return jax.tree.map(functools.partial(where, due), new, old)._replace(
            score=old.score
        )

    def foreseen(self, t: Time, t1: Time, states: States, pending: Pending) -> States:
        """Return the states after the pending jumps that are likely to come before `t1`."""

        def with_next_jump(x: State, pending: Pending) -> State:
            rates = self.channels.rates(t, x)
            picked = self.channels.pick(rates, pending.words)
            is_coming = pending.wait < column_sums(rates) * (t1 - t)
            return self.channels.jump(t, x, picked & is_coming, pending.words)

        return each(with_next_jump)(states, pending)

    def first_half(
        self,
        step: Step,
        interval: Interval,
        history: History,
        streams: tuple[Stream, Stream],
    ) -> tuple[States, History, SecondHalf]:
        """Run the jumps of the first half of `interval`.

        Return the states from which the scheme steps, their history, and the function that
        runs the second half after the scheme. Each half has one of the `streams`.
        """
        states, ensemble = step.states, step.ensemble
        former, latter = interval.halves()
        return (
            *self._over(former, states, history, ensemble, streams[0]),
            lambda states, history: self._over(
                latter, states, history, ensemble, streams[1]
            ),
        )

    def _over(
        self,
        interval: Interval,
        states: States,
        history: History,
        ensemble: Ensemble,
        stream: Stream,
    ) -> tuple[States, History]:
        """Return the states and the history after all the jumps in `interval`."""
        reached = functools.partial(self._reached, interval, ensemble)

        def one_jump(now: _JumpProgress) -> _JumpProgress:
            history, due, old = now.history, now.due, now.history.next_jumps
            # Derivatives hold the time of a jump fixed, and weight the path instead.
            spent = lax.stop_gradient(jnp.where(due, old.wait / now.total, 0))
            left, jump = now.left - spent, functools.partial(self.jump, interval)
            landed, stops, hazard = each(jump)(now.states, now.hazards, old.words, 1 - left)
            likelihood = jnp.log(jnp.where(due, hazard, 1)) - now.total * spent

            pending = self.redrawn(history, due, ensemble, stream, now.num_done)
            pending = pending._replace(score=old.score + derivatives_only(likelihood))
            moving = history.moving & ~(due & stops)
            history = history._replace(moving=moving, pending=pending)
            return reached(where(due, landed, now.states), history, left, now.num_done + 1)

        first = reached(states, history, jnp.ones_like(states[0]), jnp.int32(0))
        last = repeat(lambda now: now.goes_on, one_jump, first, MAX_JUMPS)
        history = last.history.failing(Fault.too_many_jumps, last.due, ensemble)
        pending, used = history.next_jumps, last.total * last.left
        pending = pending._replace(
            wait=pending.wait - lax.stop_gradient(used),
            score=pending.score - derivatives_only(used),
        )
        # A rate that is undefined must not pass for zero.
        states = where(jnp.isnan(used), jnp.nan, last.states)
        return states, history._replace(pending=pending)

    def _reached(
        self,
        interval: Interval,
        ensemble: Ensemble,
        states: States,
        history: History,
        left: PerPath,
        num_done: Array,
    ) -> _JumpProgress:
        """Return the state of the loop at `states`, with the hazards evaluated there."""
        rates = each(functools.partial(self.channels.rates, interval.at(0.5)))(states)
        hazards = materialised(rates * interval.dt)
        history = history.failing(Fault.negative_rate, jnp.any(hazards < 0, 0), ensemble)
        total = jnp.where(history.moving, column_sums(hazards), 0)
        due = history.next_jumps.wait < total * left
        goes_on = ensemble.any(due) & (history.fault == Fault.successful)
        return _JumpProgress(states, history, hazards, total, left, due, goes_on, num_done)

    def jump(
        self, interval: Interval, x: State, hazards: Array, words: Array, share: Array
    ) -> tuple[State, Array, Array]:
        """Return where one path lands, whether it stops there, and its channel's hazard.

        The jump happens at the fraction `share` of `interval`, and the random `words`
        decide its channel and mark.
        """
        t, picked = interval.at(share), self.channels.pick(hazards, words)
        new, stops = self.channels.jump(t, x, picked, words), jnp.array(False)
        if self.surface is not None:
            new = self.surface.retracted(t, new)
        if self.domain is not None:
            new = self.domain.settle(t, Passage(x, new))
            stops = self.domain.holds(t, new)
        return new, stops, column_sums(jnp.where(picked, hazards, 0))
