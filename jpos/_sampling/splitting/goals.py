"""The goals of splitting, and the score that leads paths to them.

A *goal* is a wall that stops paths, or a step or a kink of the measure. It divides the
states into two sides, and the side that holds less probability lies *beyond* it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.scaling import LocationScale, reciprocal
from jpos._base.state import State, StateFunction, States, Time
from jpos._base.xla import materialised
from jpos._step.events.domain import Domain
from jpos._trace.switches.switches import switches_of

# Beyond a goal, progress goes on only from the first of these amounts to the second. The
# paths there then keep their order, but do not crowd out those that near another goal.
_LEAST_BEYOND, _MOST_BEYOND = 0.01, 0.5


class Scores(NamedTuple):
    """The order in which paths are split.

    Attributes:
        values: The score of each path.
        limits: The score above which paths need no more splitting, and the same for the
            negative score. A tail that is not to be split has the limit minus infinity.
    """

    values: Float[Array, " samples"]
    limits: Float[Array, "2"]


class Goals(NamedTuple):
    """Where the paths are, relative to each goal.

    Attributes:
        gaps: How far each path is from each goal, on either side.
        are_beyond: Which paths are beyond each goal.
    """

    gaps: Float[Array, "goals samples"]
    are_beyond: Bool[Array, "goals samples"]

    @classmethod
    def of(
        cls,
        domain: Domain | None,
        measure: StateFunction,
        t: Time,
        states: States,
        ensemble: Ensemble,
        forecasts: States | None = None,
    ) -> Self:
        """Find the walls of `domain` and the switches of `measure` at the time `t`.

        The means of `ensemble` must have the weights of the paths. With `forecasts` of the
        final states, the gaps are theirs, but with the centre and the spread of the present
        gaps. The forecasts then change the order of the paths, and not how deep they go.
        """
        sides = each(_sides(domain, measure, t, states[:, 0]))
        gaps, are_above = materialised(sides(states))
        if forecasts is not None:
            later = materialised(finite(sides(forecasts)[0]))
            now, then = (
                LocationScale.of(lax.stop_gradient(a), ensemble) for a in (gaps, later)
            )
            gaps = now.centre[:, None] + now.spread[:, None] * then.standardised(later)
            are_above = gaps > 0
        are_beyond = (
            are_above != (ensemble.mean(are_above.astype(gaps.dtype)) > 0.5)[:, None]
        )
        return cls(finite(jnp.abs(gaps)), are_beyond)

    @property
    def distances(self) -> Float[Array, "goals samples"]:
        """How far each path still has to go to each goal."""
        return jnp.where(self.are_beyond, 0, self.gaps)

    def scores(self, ensemble: Ensemble) -> Scores:
        """Return the default scores.

        A path's progress to a goal is counted in mean deviations of the ensemble, and its
        score is its greatest progress. For the goals that lie opposite to the furthest one,
        the score is negative. Each of the two tails then keeps its own paths.
        """
        centre, spread = LocationScale.of(lax.stop_gradient(self.distances), ensemble)
        unit = reciprocal(spread)
        ways, gaps = centre * unit, self.gaps * unit[:, None]
        extra = _LEAST_BEYOND + (_MOST_BEYOND - _LEAST_BEYOND) * gaps / (1 + gaps)
        progress = materialised(ways[:, None] + jnp.where(self.are_beyond, extra, -gaps))
        limits = ways + _LEAST_BEYOND / 2
        if len(ways) == 1:
            return Scores(progress[0], jnp.append(limits, -jnp.inf))
        is_opposite = ensemble.mean(progress * progress[jnp.argmax(ways)][None]) < 0
        sides = jnp.stack([~is_opposite, is_opposite])
        ahead, behind = jnp.max(
            jnp.where(sides[..., None], progress[None], -jnp.inf), axis=1
        )
        return Scores(
            jnp.where(ahead >= behind, ahead, -behind),
            jnp.max(jnp.where(sides, limits[None], -jnp.inf), axis=1),
        )


def _sides(
    domain: Domain | None, measure: StateFunction, t: Time, example: State
) -> Callable[[State], tuple[Array, Array]]:
    """Return a function that gives a state's gap to each goal, and which side it is on."""
    switches, arrays = switches_of(measure, t, example)
    walls = functools.partial((domain or Domain()).gaps, t)

    def sides(x: State) -> tuple[Array, Array]:
        gaps = walls(x)
        if not switches.eqns:
            return gaps, gaps > 0
        found = switches.evaluate(jnp.append(t, x), arrays)
        return jnp.append(gaps, found.gaps), jnp.append(gaps > 0, found.above > 0.5)

    return sides
