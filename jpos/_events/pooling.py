"""Scores, shared among paths that are alike.

A score multiplies all the later noise of its path. Ranks cancel that noise among
neighbours, but only if their scores are alike too. Paths in nearly one state have a future
that is linear in it, so they may all take their scores from the least-squares line.
"""

import math

import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from .._ensemble.scaling import reciprocal
from .._ensemble.strata import Selection
from .._ensemble.sums import Ensemble, column_sums, or_one, where
from .._projection.shift import SAVED
from .domain import Passage
from .history import History

PerPath = Float[Array, " samples"]

# Sharing acts on the scores like more diffusion: at most this much of a step's own.
_MAX_DIFFUSION = 0.01


def pooled(
    history: History,
    new: PerPath,
    survives: Selection,
    passages: Passage,
    ensemble: Ensemble,
) -> PerPath:
    """The scores of `history`, plus the `new` ones of a step."""
    assert history.score is not None
    if history.ranks is None:
        return history.score + new
    # Their mean is zero. What is left of it would multiply the measure's mean over the
    # moving paths, which can be far from that over all.
    count, total = ensemble.means([history.moving.astype(new.dtype), new])
    score = history.score + new - jnp.where(history.moving, total / or_one(count), 0)

    size = max(math.isqrt(ensemble.size) // 2, 1)
    groups = checkpoint_name((history.ranks // size).astype(jnp.int32), SAVED)

    def sums(values: Array) -> Array:
        """For each path, those over the survivors of its group."""
        own = where(survives, values, 0)
        return ensemble.sums_by(groups, -(-ensemble.size // size), own)[groups]

    old, end = lax.stop_gradient(passages)
    inverse = 1 / or_one(sums(jnp.ones_like(end[0])))
    centre, move = (
        jnp.stack([sums(r) * inverse for r in rows]) for rows in (end, jnp.abs(end - old))
    )
    offsets = end - centre
    is_same = jnp.abs(offsets) <= 64 * jnp.finfo(end.dtype).eps * jnp.abs(end)
    offsets = jnp.where(is_same, 0, jnp.where(move > 0, offsets * reciprocal(move), 1e9))
    spread = sums(jnp.max(offsets**2, axis=0)) * inverse
    share = jnp.where(survives, _MAX_DIFFUSION / jnp.maximum(spread, _MAX_DIFFUSION), 0)
    place = column_sums(offsets)
    place *= lax.rsqrt(or_one(sums(place**2)))
    share, inverse, place = checkpoint_name((share, inverse, place), SAVED)
    line = sums(score) * inverse + place * sums(place * score)
    return score + share * (line - score)
