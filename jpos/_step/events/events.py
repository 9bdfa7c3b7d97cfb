"""The order of the events in a step, and the ranking of the paths that balances them.

The jumps of the first half of a step come before the scheme. The boundary and then the
jumps of the second half come after it. The paths are ranked anew in each step, so that
neighbours can be given their share of each outcome (Array-RQMC).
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
from jpos._step.support.box import Support

from .domain import Domain, Interval, Passage
from .gillespie import Gillespie
from .history import Fault, History
from .steering import at_walls, steered
from .stopping import with_stops

# Completes a step. It takes the states after the scheme, the boundary's 32-bit random
# words and the score of the noise, and returns the states and the history at the end.
Finish = Callable[[States, Any, Any], tuple[States, History | None]]

# The substreams of a step's events. The noise has number 1.
_FIRST_JUMPS, _STOPS, _LAST_JUMPS = 0, 2, 3
# Bounds the fastest rate of a linear part times the step, if there is a boundary. A
# Brownian bridge ignores how the drift changes within a step.
MAX_LINEAR_CHANGE = 0.3


@dataclass(frozen=True)
class Ranking:
    """An order of the paths in which neighbours have similar futures.

    The sort keys are the first `MAX_KEYS` features of the `blocks`.
    """

    blocks: Sequence[Block]

    def __call__(
        self, t: Time, states: States, moving: Selection, ensemble: Ensemble
    ) -> Ranks:
        rows = [each(block.features(t, states, ensemble))(states) for block in self.blocks]
        keys = jnp.concatenate([jnp.asarray(part) for part in rows])
        return ranked(keys[:MAX_KEYS], moving, ensemble)


class NoEvents:
    """The stand-in for `Events` in an equation with no boundary, jumps or stopped paths."""

    domain = jumps = support = ranking = None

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
    """An equation's boundary and jumps, as they act on a whole ensemble.

    Attributes:
        domain: The boundary, if there is one.
        jumps: The simulation of the jumps, if there are any.
        inherits_stops: Whether the run continues an earlier run that may have stopped
            paths.
        linear_rate: The fastest rate of the linear part, if there is a boundary too.
        support: The box that no start, jump, update or reset may leave, if there is one.
        ranking: The order over which events are balanced, or `None` for independent paths.
        weighs_stops: Whether stops have likelihood-ratio weights, which give the
            derivatives of their probabilities.
    """

    domain: Domain | None
    jumps: Gillespie | None
    inherits_stops: bool = False
    linear_rate: Scalar | None = None
    support: Support | None = None
    ranking: Ranking | None = None
    weighs_stops: bool = False

    def signals(self, t: Time, x: State) -> Float[Array, " signals"]:
        """Return numbers that depend on the time wherever the boundary or a jump does."""
        parts = [x[:0] if self.domain is None else self.domain.signals(t, x)]
        if self.jumps is not None:
            channels = self.jumps.channels
            parts += [channels.rates(t, x), *channels.changes(t, x, channels.typical_words)]
        return jnp.concatenate(parts)

    def begin(
        self,
        states: States,
        times: tuple[Time, Time],
        stopped: Selection | None,
        ensemble: Ensemble,
        seeds: Seeds,
    ) -> tuple[States, History]:
        """Return the first states and history of a run from `times[0]` to `times[1]`.

        If the run continues an earlier one, `stopped` marks the paths that stopped there. A
        start outside the domain is a fault, and makes all states NaN.
        """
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
        history = self._ranked(
            *times, states, self._checked(states, history, ensemble), ensemble
        )
        if self.jumps is not None:
            draws, stream = Draws(ensemble, history.ranks), substream(seeds.stream, EVENTS)
            queue = seeds.points and seeds.points.jumps
            history = history._replace(pending=self.jumps.drawn(draws, stream, None, queue))
            history = self._ranked(*times, states, history, ensemble)
        return _unless_failed(states, history)

    def around(self, step: Step, history: Any) -> tuple[Step, Finish]:
        """Run the jumps of the first half of `step`, and prepare the later events.

        Return the step that the scheme is to take, and a function that applies the boundary
        and the jumps of the second half to the scheme's result.
        """
        start, end = (inside(step.times.window, t) for t in (step.t, step.t + step.dt))
        interval, states, second_half = Interval(start, end, step.dt), step.states, None
        if self.jumps is not None:
            streams = step.event_stream(_FIRST_JUMPS), step.event_stream(_LAST_JUMPS)
            states, history, second_half = self.jumps.first_half(
                step, interval, history, streams
            )
        history = self._checked(states, history, step.ensemble)
        step = replace(step, states=states, moving=history.moving, ranks=history.ranks)

        def finish(ends: States, words: Words, score: Any) -> tuple[States, History]:
            reached = self._at_boundary(step, interval, ends, words, score, history)
            return _unless_failed(*(second_half(*reached) if second_half else reached))

        return step, finish

    def steered(self, step: Step, noise: Noises) -> tuple[Noises, Any]:
        """Return `noise` with the tangent of Bismut's formula, and that tangent's score.

        The values of the noise are unchanged. The score is `None` unless stops are
        weighted.
        """
        if self.domain is None or not self.weighs_stops:
            return noise, None
        return steered(at_walls(self.domain, step), step, noise)

    def moved(
        self, t: Time, old: States, new: States, history: Any
    ) -> tuple[States, History]:
        """Return the states and the history after an update from `old` to `new`.

        Stopped paths stay at `old`. The boundary acts on the others where they land.
        """
        moving = history.moving
        if (domain := self.domain) is not None:
            new = where(moving, new, old)
            new = each(functools.partial(domain.settle, t))(Passage(old, new))
            stops = each(functools.partial(domain.holds, t))(new)
            history = history._replace(moving=moving & ~stops)
        return where(moving, new, old), history

    def _checked(self, states: States, history: History, ensemble: Ensemble) -> History:
        """Return `history`, with a fault if any of the `states` is outside the support."""
        if self.support is None:
            return history
        is_outside = each(self.support.excludes)(states)
        return history.failing(Fault.outside_support, is_outside, ensemble)

    def _at_boundary(
        self,
        step: Step,
        interval: Interval,
        ends: States,
        words: Words,
        score: Any,
        history: History,
    ) -> tuple[States, History]:
        """Reflect, stop or reset the paths that the scheme took to `ends`, and rank them.

        `words` are the uniform random bits for reflection, and `score` is that of the
        steered noise.
        """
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
        """Return `history` with new ranks, if the paths are ranked.

        A path whose pending jump is likely to come before `t1` is ranked by its state after
        that jump.
        """
        if self.ranking is None:
            return history
        if self.jumps is not None and history.pending is not None:
            states = self.jumps.foreseen(t, t1, states, history.pending)
        return history._replace(ranks=self.ranking(t, states, history.moving, ensemble))


def _unless_failed(states: States, history: History) -> tuple[States, History]:
    """Return both arguments, with all states NaN if the history has a fault."""
    return jnp.where(history.fault == Fault.successful, states, jnp.nan), history
