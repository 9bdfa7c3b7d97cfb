"""The splitting and merging of an ensemble's paths between two steps."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jpos._base.ensemble import Ensemble, each
from jpos._base.random.ranks import ordered, scattered
from jpos._base.random.strata import Draws, Ranks
from jpos._base.random.streams import Stream, substream, to_uniform, words
from jpos._base.state import State, StateFunction, States, Time
from jpos._step.events.events import Events
from jpos._step.events.history import History
from jpos._trace.interpreter import can_trace

from .cells import PerPath, resampled
from .goals import Goals
from .scores import Scores, given_scores, scores_for

# Maps the number of updates so far, the time and a state to what the measure will be.
FinalMeasure = Callable[[Any, Time, State], PyTree]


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
        measure: The measure at the end of the run, whose switches are goals.
        events: The walls, which are goals too, and the jumps.
        updates_switch: Whether an update has a step or a kink.
        forecast: Maps the time and the states to their expected states at `t1`, if known.
        num_updated: How many of the scheduled updates are behind the paths, if any.
    """

    score: StateFunction | None
    measure: FinalMeasure
    events: Events
    updates_switch: bool
    forecast: Callable[[Time, States], States] | None = None
    num_updated: Any = None

    @staticmethod
    def cells(ensemble: Ensemble) -> Ranks:
        """Return the number of each path's cell, which is its rank throughout a run."""
        return ensemble.local_part(jnp.asarray(scattered(ensemble.size)))

    def __call__(
        self,
        t: Time,
        states: States,
        weights: PerPath,
        history: History,
        ensemble: Ensemble,
        stream: Stream,
    ) -> Split:
        assert history.ranks is not None
        paths = states, weights, history.ranks, ensemble
        sources, weights, slopes = self.copies(t, lambda x: x, *paths, substream(stream, 0))
        history = history._replace(moving=ensemble.whole(history.moving)[sources])
        if (jumps := self.events.jumps) is not None:
            # The copies of a path must not share its next jump.
            draws = Draws(ensemble, history.ranks)
            pending = jumps.drawn(draws, substream(stream, 1), None, None)
            history = history._replace(pending=pending)
        return Split(sources, weights, history, slopes)

    def copies(
        self,
        t: Time,
        to_states: Callable[[Array], States],
        rows: Float[Array, "rows samples"],
        weights: PerPath,
        ranks: Ranks,
        ensemble: Ensemble,
        stream: Stream,
    ) -> tuple[Int[Array, " samples"], PerPath, Float[Array, "rows samples"]]:
        """Resample the paths at `to_states(rows)`, into the cells that `ranks` numbers.

        Return the sources and the weights of the copies, and the gradient of each score by
        the `rows`.
        """
        (scores, floors), slopes = _with_slopes(
            lambda rows: self._scores(t, to_states(rows), weights, ensemble), rows
        )
        order = ordered(ensemble.whole(-scores))
        indices = lax.iota(jnp.uint32, ensemble.size)
        uniforms = to_uniform(words(stream, indices, 1)[0], weights.dtype)
        copies = resampled(ensemble.whole(weights)[order], floors, uniforms)
        return order[copies.places[ranks]], copies.weights[ranks], slopes

    def _scores(
        self, t: Time, states: States, weights: PerPath, ensemble: Ensemble
    ) -> Scores:
        if self.score is None:
            goals = self.goals(t, states, ensemble.weighted(weights))
            return scores_for(goals, weights, ensemble)
        values = each(functools.partial(self.score, t))(states)
        return given_scores(values, weights, ensemble)

    def goals(self, t: Time, states: States, weighted: Ensemble) -> Goals:
        """Return the goals of the default score: walls at `t`, and the final measure."""
        measure = functools.partial(self.measure, self.num_updated)
        place = t, states, weighted, self.updates_switch
        forecasts = self.forecast and self.forecast(t, states)
        return Goals.of(self.events.domain, measure, *place, forecasts)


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
