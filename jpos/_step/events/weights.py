"""Derivatives by what changes the chance of a jump or of a stop.

Along a path, such an event either happens or not. So each path has a weight of one, whose
derivative is that of the probability of its events: the likelihood-ratio method.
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
    """`None` if the paths have no weights."""
    walls = [] if cells is None else [cells.score]
    walls += [] if history is None or history.score is None else [history.score]
    jumps = [] if history is None or history.pending is None else [history.pending.score]
    if not (parts := walls + jumps):
        return None
    return Scores(add(parts), add(walls or [jnp.zeros_like(parts[0])]))


def weighted_mean(values: PyTree, scores: Scores | None, ensemble: Ensemble) -> PyTree:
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
    """`states`, for a caller who will not get their weights. If `hazard` has a derivative,
    theirs is an error in reverse mode. Forward mode cannot tell whether it will be used, so
    there it is NaN."""
    return states


@functools.partial(unweighted.defjvp, symbolic_zeros=True)
def _unweighted_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    states, (own, hazard) = unweighted(*primals), tangents
    if isinstance(hazard, SymbolicZero):
        return states, own
    unknown = jnp.broadcast_to(jnp.nan * hazard, states.shape).astype(states.dtype)
    return states, nondifferentiable_backward(unknown, msg=_UNWEIGHTED)
