"""The splitting and merging of an ensemble's paths between two steps."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jpos._base.ensemble import Ensemble, each
from jpos._base.random.ranks import ordered, scattered
from jpos._base.random.strata import Draws
from jpos._base.random.streams import Stream, substream, to_uniform, words
from jpos._base.state import State, StateFunction, States, Time
from jpos._step.events.events import Events
from jpos._step.events.history import History
from jpos._trace.interpreter import can_trace

from .cells import PerPath, resampled
from .goals import Goals, Scores


class Split(NamedTuple):
    """An ensemble after splitting.

    Attributes:
        sources: For each path on this device, the index of the path that it copies.
        weights: The weight of each copy.
        history: The history of the copies, ranked by their scores.
        slopes: The gradient of the score of each path before it was copied, or else zero.
    """

    sources: Int[Array, " samples"]
    weights: PerPath
    history: History
    slopes: States


@dataclass(frozen=True)
class Splitter:
    """Resamples weighted paths, so that they spread evenly over the decades of a tail.

    The tail is resolved down to the weight of the paths beyond the furthest goal, or else
    of those that share the highest score. So it deepens until a goal is reached.

    Attributes:
        score: The user's score, or `None` for that of the goals.
        measure: The measure, whose switches at `t1` are goals.
        t1: The end of the run.
        events: The walls, which are goals too, and the jumps.
        forecast: Maps the time and the states to their expected states at `t1`, if known.
    """

    score: StateFunction | None
    measure: StateFunction
    t1: Time
    events: Events
    forecast: Callable[[Time, States], States] | None = None

    @staticmethod
    def ranked(history: History, ensemble: Ensemble) -> History:
        """Return `history` with the number of each path's cell as its rank."""
        cells = jnp.asarray(scattered(ensemble.size))
        return history._replace(ranks=ensemble.local_part(cells))

    def __call__(
        self,
        t: Time,
        states: States,
        weights: PerPath,
        history: History,
        ensemble: Ensemble,
        stream: Stream,
    ) -> Split:
        weighted, size = ensemble.weighted(weights), ensemble.size
        (scores, limits), slopes = _with_slopes(
            lambda states: self._scores(t, states, weighted), states
        )
        signed = jnp.stack([scores, -scores])
        are_best = signed >= jnp.minimum(ensemble.max(signed), limits)[:, None]
        floors = weighted.mean(are_best.astype(weights.dtype)) / ensemble.mean(weights)

        indices = lax.iota(jnp.uint32, size)
        order = ordered(ensemble.whole(-scores))
        uniforms = to_uniform(words(substream(stream, 0), indices, 1)[0], weights.dtype)
        copies = resampled(ensemble.whole(weights)[order], floors, uniforms)

        sources = order[copies.places[history.ranks]]
        history = history._replace(moving=ensemble.whole(history.moving)[sources])
        if (jumps := self.events.jumps) is not None:
            # The copies of a path must not share its next jump.
            draws = Draws(ensemble, history.ranks)
            pending = jumps.drawn(draws, substream(stream, 1), None, None)
            history = history._replace(pending=pending)
        return Split(sources, copies.weights[history.ranks], history, slopes)

    def _scores(self, t: Time, states: States, weighted: Ensemble) -> Scores:
        if self.score is None:
            return self.goals(t, states, weighted).scores(weighted)
        scores = each(functools.partial(self.score, t))(states)
        # An infinite score, as the logarithm of a distance can be, ranks as the extreme.
        is_finite = jnp.isfinite(scores)
        signed = lax.stop_gradient(jnp.stack([scores, -scores]))
        most, least = weighted.max(jnp.where(is_finite[None], signed, -jnp.inf))
        scores = jnp.where(is_finite, scores, jnp.where(scores > 0, most, -least))
        return Scores(scores, jnp.array([jnp.inf, -jnp.inf], scores.dtype))

    def goals(self, t: Time, states: States, weighted: Ensemble) -> Goals:
        """Return the goals of the default score: walls at `t`, and the final measure."""
        final, forecasts = (
            self.t1.astype(t.dtype),
            self.forecast and self.forecast(t, states),
        )

        def measure(_: Time, x: State) -> Any:
            return self.measure(final, x)

        return Goals.of(self.events.domain, measure, t, states, weighted, forecasts)


def _with_slopes(
    scored: Callable[[States], Scores], states: States
) -> tuple[Scores, States]:
    """Return `scored(states)`, and the gradient of each score, or zero if it has none."""

    def total(states: States) -> tuple[Array, Scores]:
        result = scored(states)
        return jnp.sum(result.values), result

    if not can_trace(differentiated := jax.jit(jax.grad(total, has_aux=True)), states):
        return scored(states), jnp.zeros_like(states)
    slopes, result = differentiated(states)
    return result, slopes
