"""Derivatives by parameters that change the probability of a jump or of a stop.

Along a path such an event either happens or not, so a pathwise derivative misses the
change. In the likelihood-ratio method, each path has the weight `exp(score)`. The score is
zero, but has the derivatives of the log probability of the path's events.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import nondifferentiable_backward
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jpos._base.ensemble import Ensemble, add
from jpos._step.thresholds.measure import Scores
from jpos._step.thresholds.updates import Cells
from jpos._trace.autodiff import derivatives_only

from .history import History

_UNWEIGHTED = (
    "`samples` and `paths` have no derivative by anything that changes the `rate` of a "
    "jump or the chance of stopping at an `Absorbing` boundary, nor has a run that "
    "continues from them. Differentiate the `mean` of one solve."
)


def scores_of(history: History | None, cells: Cells | None) -> Scores | None:
    """Return each path's summed scores of jumps, stops and thresholds in updates.

    The result is `None` if the paths have no weights.
    """
    walls = [] if cells is None else [cells.score]
    walls += [] if history is None or history.score is None else [history.score]
    jumps = [] if history is None or history.pending is None else [history.pending.score]
    if not (parts := walls + jumps):
        return None
    return Scores(add(parts), add(walls or [jnp.zeros_like(parts[0])]))


def weighted_mean(values: PyTree, scores: Scores | None, ensemble: Ensemble) -> PyTree:
    """Return the ensemble mean of `values`, with the derivatives that the weights add.

    The weights are normalised to a mean of one, and leave the value of the mean unchanged.
    """
    means = jax.tree.map(ensemble.mean, values)
    if scores is None:
        return means
    weights = jnp.exp(scores.events)
    excess = weights / ensemble.mean(weights) - 1

    def weighted(leaf: Array, mean: Array) -> Array:
        terms = jnp.broadcast_to(excess, leaf.shape) * (leaf - mean[..., None])
        return mean + derivatives_only(ensemble.mean(terms).astype(mean.dtype))

    return jax.tree.map(weighted, values, means)


@jax.custom_jvp
def unweighted(states: Array, hazard: Array) -> Array:
    """Return `states`, for a caller who will not get their likelihood-ratio weights.

    `hazard` depends on whatever changes the probability of an event. If it has a tangent,
    the derivative of `states` would be wrong, so reverse mode raises an error. Forward mode
    cannot tell whether the derivative will be used, and makes it NaN.
    """
    return states


@functools.partial(unweighted.defjvp, symbolic_zeros=True)
def _unweighted_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    states, (states_tangent, hazard_tangent) = unweighted(*primals), tangents
    if isinstance(hazard_tangent, SymbolicZero):
        return states, states_tangent
    unknown = jnp.broadcast_to(jnp.nan * hazard_tangent, states.shape).astype(states.dtype)
    return states, nondifferentiable_backward(unknown, msg=_UNWEIGHTED)
