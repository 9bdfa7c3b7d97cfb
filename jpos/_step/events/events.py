"""By what the paths of an equation with events are ranked.

A step's events: the jumps of its first half, and later the boundary and the others.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble, each, where
from jpos._base.random.ranks import MAX_KEYS, ranked
from jpos._base.random.sobol import Words
from jpos._base.random.strata import Draws, Ranks, Selection
from jpos._base.random.streams import substream
from jpos._base.state import Noises, State, States, Time
from jpos._base.types import Scalar
from jpos._base.xla import materialised
from jpos._problem.observables import Block
from jpos._step.dynamics import inside
from jpos._step.step import EVENTS, Seeds, Step

from .domain import Domain, Interval, Passage
from .gillespie import Gillespie
from .history import Fault, History
from .steering import at_walls, steered
from .stopping import with_stops


@dataclass(frozen=True)
class Ranking:
    """The first features of these blocks are the keys."""

    blocks: Sequence[Block]

    def __call__(
        self, t: Time, states: States, moving: Selection, ensemble: Ensemble
    ) -> Ranks:
        rows = [each(block.features(t, states, ensemble))(states) for block in self.blocks]
        keys = jnp.concatenate([jnp.asarray(part) for part in rows])
        return ranked(keys[:MAX_KEYS], moving, ensemble)


# From the scheme's ends, and the words for the boundary and the score of the noise, to
# the ends of the whole step.
Finish = Callable[[States, Any, Any], tuple[States, History | None]]

# The substreams of a step's events. The noise has number 1.
_FIRST_JUMPS, _STOPS, _LAST_JUMPS = 0, 2, 3
# A bridge ignores how the drift changes within a step, so a linear part may decay or turn
# by at most so much in one.
MAX_LINEAR_CHANGE = 0.3


class NoEvents:
    """What an equation without a boundary, jumps or stopped paths has in their place."""

    domain = jumps = None

    def begin(self, states: States, *_: Any) -> tuple[States, None]:
        return states, None

    def around(self, step: Step, history: Any) -> tuple[Step, Finish]:
        return step, lambda ends, words, score: (ends, None)

    def steered(self, step: Step, noise: Noises) -> tuple[Noises, None]:
        return noise, None

    def moved(self, t: Time, old: States, new: States, history: Any) -> tuple[States, None]:
        return new, None


@dataclass(frozen=True)
class Events:
    """An equation's boundary and jumps, whether it `inherits_stops` from the run that it
    continues, and the `ranking` that balances them, unless they are to be plain. If it
    `weighs_stops`, those have derivatives. `linear_rate` is the largest of a linear part
    beside the boundary."""

    domain: Domain | None
    jumps: Gillespie | None
    inherits_stops: bool = False
    linear_rate: Scalar | None = None
    ranking: Ranking | None = None
    weighs_stops: bool = False

    def signals(self, t: Time, x: State) -> Float[Array, " signals"]:
        """Numbers that change with the time wherever the events do."""
        parts = [x[:0] if self.domain is None else self.domain.signals(t, x)]
        if self.jumps is not None:
            channels = self.jumps.channels
            mark = jnp.full(channels.num_words, 3 << 30, jnp.uint32)
            parts += [channels.rates(t, x), *channels.changes(t, x, mark)]
        return jnp.concatenate(parts)

    def begin(
        self,
        states: States,
        times: tuple[Time, Time],
        stopped: Selection | None,
        ensemble: Ensemble,
        seeds: Seeds,
    ) -> tuple[States, History]:
        """For a run between `times`. `stopped` marks the paths that an earlier run stopped,
        if this one continues it."""
        moving = jnp.ones(states.shape[1], bool) if stopped is None else ~stopped
        t, history = times[0], History(jnp.int32(Fault.successful), moving)
        if (domain := self.domain) is not None:
            excludes = functools.partial(domain.excludes, t, continued=stopped is not None)
            history = history.failing(Fault.start_outside, each(excludes)(states), ensemble)
            stops = each(functools.partial(domain.holds, t))(states)
            history = history._replace(moving=moving & ~stops)
            if self.weighs_stops:
                history = history._replace(score=jnp.zeros(len(moving), states.dtype))
            if domain.pushes and len(states) > 1:
                history = history._replace(pushed=jnp.zeros(len(states), bool))
        history = self._ranked(*times, states, history, ensemble)
        if self.jumps is not None:
            draws, own = Draws(ensemble, history.ranks), substream(seeds.stream, EVENTS)
            queue = seeds.points and seeds.points.jumps
            history = history._replace(pending=self.jumps.drawn(draws, own, None, queue))
            history = self._ranked(*times, states, history, ensemble)
        return _unless_failed(states, history)

    def around(self, step: Step, history: Any) -> tuple[Step, Finish]:
        """What is left of `step` for the scheme after the first jumps, and what follows."""
        start, end = (inside(step.times.window, t) for t in (step.t, step.t + step.dt))
        interval, states, second_half = Interval(start, end, step.dt), step.states, None
        if self.jumps is not None:
            streams = step.event_stream(_FIRST_JUMPS), step.event_stream(_LAST_JUMPS)
            states, history, second_half = self.jumps.first_half(
                step, interval, history, streams
            )
        step = replace(step, states=states, moving=history.moving, ranks=history.ranks)

        def finish(ends: States, words: Words, score: Any) -> tuple[States, History]:
            reached = self._at_boundary(step, interval, ends, words, score, history)
            return _unless_failed(*(second_half(*reached) if second_half else reached))

        return step, finish

    def steered(self, step: Step, noise: Noises) -> tuple[Noises, Any]:
        """The same noise, and the score that pays for any change of its derivatives."""
        if self.domain is None or not self.weighs_stops:
            return noise, None
        return steered(at_walls(self.domain, step), step, noise)

    def moved(
        self, t: Time, old: States, new: States, history: Any
    ) -> tuple[States, History]:
        """After an update that would take all paths from `old` to `new`."""
        moving = history.moving
        if (domain := self.domain) is not None:
            new = where(moving, new, old)
            new = each(functools.partial(domain.settle, t))(Passage(old, new))
            stops = each(functools.partial(domain.holds, t))(new)
            history = history._replace(moving=moving & ~stops)
        return where(moving, new, old), history

    def _at_boundary(
        self,
        step: Step,
        interval: Interval,
        ends: States,
        words: Words,
        score: Any,
        history: History,
    ) -> tuple[States, History]:
        domain, ensemble = self.domain, step.ensemble
        if self.linear_rate is not None:
            is_fast = self.linear_rate * step.dt > 1.001 * MAX_LINEAR_CHANGE
            history = history.failing(Fault.linear_too_fast, is_fast, ensemble)
        if domain is not None:
            deflect = functools.partial(domain.deflect, step.dynamics, interval)
            free = materialised(ends)
            ends = each(deflect)(Passage(step.states, free), words)
            if history.pushed is not None:
                shares = ensemble.mean((ends != free).astype(jnp.float32))
                history = history._replace(pushed=history.pushed | (shares > 0))
        if domain is not None or self.inherits_stops:
            ends = materialised(where(history.moving, ends, step.states))
        ranked = functools.partial(self._ranked, interval.end, step.t1, ensemble=ensemble)
        if domain is None or not (domain.stops or domain.resets):
            return ends, ranked(ends, history)
        stream = step.event_stream(_STOPS)
        stopped = functools.partial(with_stops, domain, step, interval, ends)
        if not domain.resets:
            return stopped(ranked(ends, history), stream, score)
        # A path that is reset has other neighbours in the next step.
        ends, history = stopped(history, stream, score)
        return ends, ranked(ends, history)

    def _ranked(
        self, t: Time, t1: Time, states: States, history: History, ensemble: Ensemble
    ) -> History:
        """By what is already known of where the paths will go."""
        if self.ranking is None:
            return history
        if self.jumps is not None and history.pending is not None:
            states = self.jumps.foreseen(t, t1, states, history.pending)
        return history._replace(ranks=self.ranking(t, states, history.moving, ensemble))


def _unless_failed(states: States, history: History) -> tuple[States, History]:
    return jnp.where(history.fault == Fault.successful, states, jnp.nan), history
