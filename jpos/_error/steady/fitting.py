"""The least-squares fit of the control variates, to an ensemble that has mixed.

Poisson's equation holds at every state, so the fit may use any. It uses the ensemble at one
end of the last stage, and the ensemble at the other end judges it. Both are also stretched,
so that the fit holds in tails that the search will reach and these paths have not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jpos._error.account import FEW_EFFECTIVE

from .controls import Controls
from .mixing import Mixed
from .probing import HostStates, Prober

# The scales of the squeeze that are tried, as multiples of the furthest path's distance. A
# wide one suits a polynomial equation, and a narrow one resolves finer features.
_SCALES = (1, 3, 10)
# The stretch of the ensemble, and the weight of the stretched states.
_STRETCH, _FAINT = 1.5, 0.02
# An entry keeps its control if that lowers its variance by this factor.
_LEAST_GAIN = 4
# The share of a path's time average that one excursion to the stretched states may take.
_EXCURSION = 1 / 16


class _Design(NamedTuple):
    """The terms of the controls and the measure at some states, and their weights."""

    terms: Float[np.ndarray, "terms states"]
    values: Inexact[np.ndarray, "entries states"]
    weights: Float[np.ndarray, " states"]

    @classmethod
    def of(cls, prober: Prober, states: HostStates) -> "_Design":
        """Evaluate at those `states` and their stretched copies that are possible."""
        centre = states.mean(axis=1, keepdims=True)
        both = prober(states), prober(centre + _STRETCH * (states - centre))
        terms = np.hstack([one.terms for one in both])
        values = np.hstack([one.entries for one in both])
        is_kept = np.hstack([one.is_allowed for one in both])
        is_kept &= np.isfinite(terms.sum(axis=0) + values.sum(axis=0))
        weights = np.repeat([1, _FAINT], states.shape[1])
        return cls(terms[:, is_kept], values[:, is_kept], weights[is_kept])

    def solved(self) -> Inexact[np.ndarray, "entries terms"]:
        """Return the coefficients with which the terms best cancel the measure's change."""
        rows = np.vstack([self.terms, np.ones_like(self.terms[0])]).T
        sizes = np.abs(rows).mean(axis=0, dtype=float)
        sizes[sizes == 0] = 1
        # Directions that only rounding sets apart would get huge coefficients.
        cutoff = 100 * float(np.finfo(rows.dtype).eps)
        sides = (self.weights[:, None] * side for side in (rows / sizes, self.values.T))
        return (np.linalg.lstsq(*sides, rcond=cutoff)[0] / sizes[:, None])[:-1].T

    def means(self, coefficients: np.ndarray) -> Inexact[np.ndarray, " entries"]:
        """Return the mean of the measure less its controls."""
        return np.average(self.values - coefficients @ self.terms, 1, self.weights**2)

    def deviations(self, coefficients: np.ndarray) -> Float[np.ndarray, "entries states"]:
        """Return how far the measure less its controls is from its mean."""
        left = self.values - coefficients @ self.terms
        return np.abs(left - self.means(coefficients)[:, None])

    def variances(self, coefficients: np.ndarray) -> Float[np.ndarray, " entries"]:
        return np.average(self.deviations(coefficients) ** 2, 1, self.weights**2)


def fitted_controls(prober: Prober, mixed: Mixed) -> Controls:
    """Return the controls that leave least variance, with zeros where they gain little."""
    none, states = prober.controls, mixed.after.states
    assert none is not None
    centre, best, best_gain = states.mean(axis=1), none, 0.0
    furthest = np.abs(states - centre[:, None]).max(axis=1)
    is_used = mixed.is_spread & (
        furthest > 1e3 * np.finfo(centre.dtype).eps * np.abs(centre)
    )
    for scale in _SCALES if is_used.any() and mixed.after.is_allowed.all() else ():
        unit = np.where(is_used, 1 / (scale * furthest), 0).astype(centre.dtype)
        scaled = prober._replace(
            controls=Controls(centre, unit, none.coefficients, none.reach)
        )
        coefficients = _Design.of(scaled, mixed.before.states).solved()
        judge = _Design.of(scaled, states)
        gains = judge.variances(0 * coefficients) / judge.variances(coefficients)
        pays = (gains > _LEAST_GAIN) & _is_sound(mixed, judge.means(coefficients))
        if (gain := np.log(gains[pays]).sum()) > best_gain:
            reach = _EXCURSION * judge.deviations(coefficients).max(axis=1) * pays
            kept = (coefficients * pays[:, None]).astype(none.coefficients.dtype)
            best, best_gain = (
                Controls(centre, unit, kept, reach.astype(none.reach.dtype)),
                gain,
            )
    return best


def _is_sound(mixed: Mixed, means: np.ndarray) -> Bool[np.ndarray, " entries"]:
    """Return which entries have a light tail, and plain means near these `means`.

    If a measure has no finite mean, a control can still make it constant over all the paths
    in sight. That constant is meaningless.
    """
    values = np.hstack([mixed.before.entries, mixed.after.entries]).astype(means.dtype)
    plain, count = values.mean(axis=1), values.shape[1]
    deviations = np.abs(values - plain[:, None])
    is_light = deviations.sum(axis=1) > 2 * FEW_EFFECTIVE * deviations.max(axis=1)
    return is_light & (np.abs(means - plain) < 8 * values.std(axis=1) / count**0.5)
