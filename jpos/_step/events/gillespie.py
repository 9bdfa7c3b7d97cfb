"""All jumps in a stretch of time, one after another as in Gillespie's algorithm.

Between its jumps the state rests, and the rates are those of the middle of the stretch.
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

# For one path in one stretch. Reverse mode needs a bound, and an explosion needs an end.
MAX_JUMPS = 16**3
PerPath = Float[Array, " samples"]
# From the end of the scheme's step to that of the whole step.
SecondHalf = Callable[[States, History], tuple[States, History]]


class _Progress(NamedTuple):
    """`hazards` are the rates times the length of the stretch, of which each path has the
    share `left` to go. Those that are `due` will jump in it."""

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
    channels: Channels
    domain: Domain | None
    surface: AbstractSurface | None

    def drawn(
        self, draws: Draws, stream: Stream, among: Selection | None, queue: Words | None
    ) -> Pending:
        """The next jumps. A `queue` is refilled from its own words, so a path has the same
        sequence of jumps on any grid."""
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
        """The pending jumps, with new ones for the paths that were `due`."""
        old = history.next_jumps
        new = self.drawn(
            Draws(ensemble, history.ranks), substream(stream, number), due, old.queue
        )
        return jax.tree.map(functools.partial(where, due), new, old)._replace(
            score=old.score
        )

    def foreseen(self, t: Time, t1: Time, states: States, pending: Pending) -> States:
        """The states with the pending jump, where that is likely to come before `t1`."""

        def one(x: State, pending: Pending) -> State:
            rates = self.channels.rates(t, x)
            picked = self.channels.pick(rates, pending.words)
            is_coming = pending.wait < column_sums(rates) * (t1 - t)
            return self.channels.jump(t, x, picked & is_coming, pending.words)

        return each(one)(states, pending)

    def first_half(
        self,
        step: Step,
        interval: Interval,
        history: History,
        streams: tuple[Stream, Stream],
    ) -> tuple[States, History, SecondHalf]:
        """Where the scheme's step over `interval` starts, and what follows that step."""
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
        """The states after all their jumps in `interval`."""
        reached = functools.partial(self._reached, interval, ensemble)

        def one_jump(now: _Progress) -> _Progress:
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
    ) -> _Progress:
        rates = each(functools.partial(self.channels.rates, interval.at(0.5)))(states)
        hazards = materialised(rates * interval.dt)
        history = history.failing(Fault.negative_rate, jnp.any(hazards < 0, 0), ensemble)
        total = jnp.where(history.moving, column_sums(hazards), 0)
        due = history.next_jumps.wait < total * left
        goes_on = ensemble.any(due) & (history.fault == Fault.successful)
        return _Progress(states, history, hazards, total, left, due, goes_on, num_done)

    def jump(
        self, interval: Interval, x: State, hazards: Array, words: Array, share: Array
    ) -> tuple[State, Array, Array]:
        """Where one path lands, whether it stops there, and the hazard of that jump."""
        t, picked = interval.at(share), self.channels.pick(hazards, words)
        new, stops = self.channels.jump(t, x, picked, words), jnp.array(False)
        if self.surface is not None:
            new = self.surface.retracted(t, new)
        if self.domain is not None:
            new = self.domain.settle(t, Passage(x, new))
            stops = self.domain.holds(t, new)
        return new, stops, column_sums(jnp.where(picked, hazards, 0))
