"""A step with events: the jumps of its first half, the scheme, the boundary, the rest."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._ensemble.fusion import stored
from .._ensemble.loops import on_few
from .._ensemble.random import Stream, substream, to_normal
from .._ensemble.strata import Draws, Ranks, Selection
from .._ensemble.sums import Ensemble, each, where
from .._equation.boundaries.base import Domain, Interval, Passage
from .._equation.dynamics import Dynamics
from .._equation.jumps import Channels
from .._equation.sde import SDE
from .._equation.state import State, Time
from .._observables.base import States
from .._projection.diagnostics import Diagnostics
from .._schemes.base import AbstractScheme
from .flow import Flow
from .history import Fault, History
from .leaps import Leaps

# The scheme's step from states, of which some are moving, and its diagnostics.
Move = Callable[
    [States, Selection, Float[Array, "noises samples"]], tuple[States, Diagnostics]
]

# The substreams of a step's events.
_EARLY_JUMPS, _NOISE, _STOPS, _LATE_JUMPS = range(4)


class Crowd(NamedTuple):
    """An ensemble on its way to `t1`, and how to `rank` it, unless it is to be plain."""

    ensemble: Ensemble
    t1: Time
    rank: Callable[[Time, States, Selection, Ensemble], Ranks] | None


@dataclasses.dataclass(frozen=True)
class Events:
    """An equation's boundary and jumps, and whether it `inherits_stops` from the run that
    it continues. It has at least one of the three."""

    domain: Domain | None
    leaps: Leaps | None
    inherits_stops: bool = False

    @classmethod
    def of(
        cls, sde: SDE, dynamics: Dynamics, args: PyTree, inherits_stops: bool = False
    ) -> Self | None:
        layout = dynamics.layout
        domain = None if sde.boundary is None else sde.boundary.domain(layout, args)
        leaps = Leaps(Channels.of(sde.jumps, layout, args), domain) if sde.jumps else None
        return (
            cls(domain, leaps, inherits_stops)
            if domain or leaps or inherits_stops
            else None
        )

    def refuse_unknown_stops(self) -> None:
        if self.domain is not None and self.domain.may_move:
            raise ValueError(
                "`initial` was saved by a release that did not record which paths have "
                "stopped, and its samples do not tell if `distance` depends on the time. "
                "Solve from the start again."
            )

    def fitted(self, scheme: AbstractScheme, dynamics: Dynamics) -> Dynamics:
        """The equation with the coefficients that this scheme is to see."""
        if self.domain is None:
            return dynamics
        if dynamics.linear is not None or not scheme.is_explicit:
            raise ValueError(
                "`boundary` cannot go with `linear` or `Implicit`: crossings are found "
                "only in steps that resolve all motion. Move `linear` into `drift`, leave "
                "`scheme` out, and take shorter steps."
            )
        drift, diffusion = map(self.domain.extended, (dynamics.drift, dynamics.diffusion))
        diffusion = dynamics.diffusion if dynamics.additive else diffusion
        return dataclasses.replace(dynamics, drift=drift, diffusion=diffusion)

    def signals(self, t: Time, x: State) -> Float[Array, " signals"]:
        """Numbers that change with the time wherever the events do."""
        parts = [] if self.domain is None else [self.domain.gaps(t, x)]
        if self.leaps is not None:
            channels = self.leaps.channels
            mark = jnp.full(channels.num_words, 3 << 30, jnp.uint32)
            parts += [channels.rates(t, x), *channels.changes(t, x, mark)]
        return jnp.concatenate(parts)

    def begin(
        self,
        t: Time,
        states: States,
        stopped: Selection | None,
        crowd: Crowd,
        stream: Stream,
    ) -> tuple[States, History]:
        """`stopped` marks the paths that an earlier run stopped, if this one continues
        it."""
        moving = jnp.ones(states.shape[1], bool) if stopped is None else ~stopped
        history = History(jnp.int32(Fault.successful), moving)
        if (domain := self.domain) is not None:
            excludes = functools.partial(domain.excludes, t, continued=stopped is not None)
            outside = each(excludes)(states)
            history = history.failing(Fault.start_outside, outside, crowd.ensemble)
            _, stops = each(functools.partial(domain.settle, t))(states)
            history = history._replace(moving=moving & ~stops)
            if not domain.stops and len(states) > 1:
                history = history._replace(pushed=jnp.zeros(len(states), bool))
        history = self._ranked(t, states, history, crowd)
        if self.leaps is not None:
            pending = self.leaps.drawn(Draws(crowd.ensemble, history.ranks), stream, None)
            history = self._ranked(t, states, history._replace(pending=pending), crowd)
        return _unless_failed(states, history)

    def advance(
        self,
        scheme: AbstractScheme,
        dynamics: Dynamics,
        interval: Interval,
        move: Move,
        states: States,
        history: History,
        crowd: Crowd,
        stream: Stream,
    ) -> tuple[States, History, Diagnostics]:
        ensemble, second_half = crowd.ensemble, None
        streams = substream(stream, _EARLY_JUMPS), substream(stream, _LATE_JUMPS)
        if self.leaps is not None and scheme.num_flow_steps:
            flow = Flow(self.leaps, scheme, dynamics, ensemble, interval, states)
            states, history, second_half = flow.first_half(history, streams)
        elif self.leaps is not None:
            states, history, second_half = self.leaps.first_half(
                interval, states, history, ensemble, streams
            )

        count, domain = dynamics.num_noises, self.domain
        words = Draws(ensemble, history.ranks).words(
            substream(stream, _NOISE),
            count + (domain.num_words if domain else 0),
            history.moving if domain and domain.stops else None,
        )
        noise = stored(to_normal(words[:count]).astype(states.dtype))
        new, diagnostics = move(states, history.moving, noise)
        if domain is not None:
            deflect = functools.partial(domain.deflect, dynamics, interval)
            free = stored(new)
            new = each(deflect)(Passage(states, free), words[count:])
            if history.pushed is not None:
                shares = ensemble.mean((new != free).astype(jnp.float32))
                history = history._replace(pushed=history.pushed | (shares > 0))
        if domain is not None or self.inherits_stops:
            new = stored(where(history.moving, new, states))
        history = self._ranked(interval.late, new, history, crowd)
        if domain is not None and domain.stops:
            draws, own = Draws(ensemble, history.ranks), substream(stream, _STOPS)
            passages = Passage(states, new)
            new, stops = _stopped(
                domain, dynamics, interval, passages, history.moving, draws, own
            )
            history = history._replace(moving=history.moving & ~stops)

        if second_half is not None:
            new, history = second_half(new, history)
        return *_unless_failed(new, history), diagnostics

    def _ranked(self, t: Time, states: States, history: History, crowd: Crowd) -> History:
        """By what is already known of where the paths will go."""
        if crowd.rank is None:
            return history
        if self.leaps is not None and history.pending is not None:
            states = self.leaps.foreseen(t, crowd.t1, states, history.pending)
        return history._replace(ranks=crowd.rank(t, states, history.moving, crowd.ensemble))


def _stopped(
    domain: Domain,
    dynamics: Dynamics,
    interval: Interval,
    passages: Passage,
    moving: Selection,
    draws: Draws,
    stream: Stream,
) -> tuple[States, Selection]:
    """The ends of the passages, and which paths have stopped on the way."""

    def stop(old: State, new: State, index: Array) -> tuple[State, Array]:
        return domain.stop(
            dynamics, interval, Passage(old, new), substream(stream, 1, index)
        )

    risks = each(functools.partial(domain.risk, dynamics, interval))(passages)
    unlucky = draws.lots(substream(stream, 0), stored(jnp.where(moving, risks, 0)))
    others = (passages.new, jnp.zeros_like(moving))
    return on_few(unlucky, each(stop), others)(*passages, draws.ensemble.indices())


def _unless_failed(states: States, history: History) -> tuple[States, History]:
    return jnp.where(history.fault == Fault.successful, states, jnp.nan), history
