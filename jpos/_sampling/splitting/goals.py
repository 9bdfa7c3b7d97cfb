"""The goals of splitting, and where the paths are relative to them.

A *goal* is a wall that stops or resets paths, a step or a kink of the measure, or the
corner where several of those steps and kinks make a joint event. It divides the states into
two sides, and the side that holds less probability lies *beyond* it.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.scaling import LocationScale
from jpos._base.state import State, StateFunction, States, Time
from jpos._base.xla import materialised
from jpos._step.events.domain import Domain
from jpos._trace.switches.switches import Switches, switches_of

from .joint import MAX_PARTS, Corner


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
        updates_switch: bool,
        forecasts: States | None = None,
    ) -> Self:
        """Find the walls of `domain` and the switches of `measure` at the time `t`.

        The means of `ensemble` must have the weights of the paths. `updates_switch` says
        whether an update has a step or a kink. With `forecasts` of the final states, the
        gaps are theirs, but with the centre and the spread of the present gaps. The
        forecasts then change the order of the paths, and not how deep they go.
        """
        domain = domain or Domain()
        switches, arrays = switches_of(measure, t, states[:, 0])
        sides = each(functools.partial(_sides, domain, switches, arrays, t))
        gaps, are_above = materialised(sides(states))
        if forecasts is not None:
            later = materialised(finite(sides(forecasts)[0]))
            now, then = (
                LocationScale.of(lax.stop_gradient(a), ensemble) for a in (gaps, later)
            )
            gaps = now.centre[:, None] + now.spread[:, None] * then.standardised(later)
            are_above = gaps > 0
        usual = ensemble.mean(are_above.astype(gaps.dtype)) > 0.5
        gaps, are_beyond = finite(jnp.abs(gaps)), are_above != usual[:, None]

        num_walls = len(gaps) - (num_switches := len(switches.are_steps()))
        of_walls = cls(gaps[:num_walls], are_beyond[:num_walls])
        parts = [cls(gaps[num_walls:], are_beyond[num_walls:])]
        if len(states) > 1 and 1 < num_switches <= MAX_PARTS:
            point = jnp.append(t, ensemble.mean(lax.stop_gradient(states)))
            corner = Corner.of(switches, arrays, point, usual[num_walls:])
            parts = [cls(*corner.goals(*parts[0], ensemble))]
        if domain.resets or updates_switch:
            are_marked = _are_marked(measure, t, lax.stop_gradient(states), ensemble)[None]
            are_reset = np.reshape(domain.are_resetting, (-1, 1)) & are_marked
            of_walls = of_walls._replace(are_beyond=of_walls.are_beyond | are_reset)
            if updates_switch:
                parts.append(cls(jnp.ones(are_marked.shape, gaps.dtype), are_marked))
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), of_walls, *parts)

    @property
    def distances(self) -> Float[Array, "goals samples"]:
        """How far each path still has to go to each goal."""
        return jnp.where(self.are_beyond, 0, self.gaps)


def _sides(
    domain: Domain, switches: Switches, arrays: list[Array], t: Time, x: State
) -> tuple[Float[Array, " goals"], Bool[Array, " goals"]]:
    """Return the gap from `x` to each wall and switch, and which side `x` is on."""
    gaps = domain.gaps(t, x)
    if not switches.eqns:
        return gaps, gaps > 0
    found = switches.evaluate(jnp.append(t, x), arrays)
    return jnp.append(gaps, found.gaps), jnp.append(gaps > 0, found.above > 0.5)


def _are_marked(
    measure: StateFunction, t: Time, states: States, ensemble: Ensemble
) -> Bool[Array, " samples"]:
    """Return the paths on which an entry of the measure differs from its value on most.

    Such an entry, like a count of spikes or a flag, is all that remembers a reset or a
    threshold of an update. These paths count as beyond the walls that reset, where no path
    lies. For an update they are beyond a goal of their own, so that they are not merged
    away after its date.
    """
    values = each(lambda x: ravel_pytree(measure(t, x))[0])(states)
    values = values.astype(jnp.result_type(values, states))
    deviations = materialised(jnp.abs(values - ensemble.mean(values)[:, None]))
    are_usual = deviations == -ensemble.max(-deviations)[:, None]
    is_shared = ensemble.mean(are_usual.astype(states.dtype)) > 0.5
    return jnp.any(is_shared[:, None] & ~are_usual, axis=0)
