"""The scores by which paths are sorted before they are split.

The distances to several goals cannot be compared, since each has its own units and its own
law. So a path's *depth* towards a goal is `-log S`, where `S` is the probability of being
at least as near to it. Each goal then gets a like number of paths in each decade of `S`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble, column_sums, matmul
from jpos._base.scaling import reciprocal
from jpos._base.xla import materialised

from .cells import PerPath
from .goals import Goals

PerGoal = Float[Array, "goals samples"]

# The number of bins in which `S` is tabulated, from the mean to the front of the ensemble.
_NUM_BINS = 32
# Beyond a goal, the depth grows by at most this much. The paths there then keep their
# order, but do not crowd out those that near another goal.
_MOST_BEYOND = 0.5
# The weight in a score of the mean depth, which orders paths that tie in their greatest.
_TIE_BREAK = 0.01


class Scores(NamedTuple):
    """The order in which paths are split.

    Attributes:
        values: The score of each path.
        floors: The probabilities down to which the highest and the lowest scores are to be
            resolved. A tail that is not to be split has the floor one.
    """

    values: PerPath
    floors: Float[Array, "2"]


def given_scores(values: PerPath, weights: PerPath, ensemble: Ensemble) -> Scores:
    """Return the user's scores, to be resolved down to the paths that share the highest.

    An infinite score, as the logarithm of a distance can be, ranks as the extreme.
    """
    is_finite, signed = jnp.isfinite(values), jnp.stack([values, -values])
    signed = lax.stop_gradient(jnp.where(is_finite[None], signed, -jnp.inf))
    most, least = ensemble.max(signed)
    values = jnp.where(is_finite, values, jnp.where(values > 0, most, -least))
    return Scores(values, jnp.append(ensemble.mean(weights * (values >= most)), 1))


def scores_for(goals: Goals, weights: PerPath, ensemble: Ensemble) -> Scores:
    """Return the default scores, which lead to all the `goals` at once.

    A path's score is its greatest depth. It is negative for the goals that do not lie on
    the way to the rarest one, so that they get the other tail, with ranks of their own.
    """
    # A path that lies on a goal may be on either side of it.
    tiny = jnp.finfo(goals.gaps.dtype).tiny
    ahead = jnp.where(goals.are_beyond, goals.gaps + tiny, -goals.gaps)
    # The front holds the paths that are beyond a goal, or else the nearest ones.
    past = ahead - jnp.minimum(ensemble.max(lax.stop_gradient(ahead)), tiny)[:, None]
    if len(past) == 1:
        return Scores(ahead[0], jnp.append(ensemble.mean(weights * (past[0] >= 0)), 1))

    depths, floors = _depths(past, weights, ensemble)
    rarest = jnp.argmin(floors)
    at_front = weights * (past[rarest] >= 0) / floors[rarest]
    is_on_way = ensemble.mean(depths * at_front[None]) >= -jnp.log(floors) / 2
    greatest = jnp.max(depths, axis=0)
    is_first = jnp.any((depths == greatest[None]) & is_on_way[:, None], axis=0)
    # Depths exceed minus one, so these values are positive, and a sign can name the tail.
    values = 2 + greatest + _TIE_BREAK * column_sums(depths) / len(depths)
    tails = jnp.stack([is_on_way, ~is_on_way])
    return Scores(
        jnp.where(is_first, values, -values),
        jnp.min(jnp.where(tails, floors[None], 1), axis=1),
    )


def _depths(
    past: PerGoal, weights: PerPath, ensemble: Ensemble
) -> tuple[PerGoal, Float[Array, " goals"]]:
    """Return each path's depth towards each goal, and the probability of each front.

    `past` is the signed distance past the front. The depth is linear within each bin.
    Behind the mean it falls from zero towards minus one, which keeps the order there.
    """
    spans = lax.stop_gradient(jnp.stack([jnp.maximum(-past, 0), jnp.abs(past)]))
    before, after = reciprocal(ensemble.weighted(weights).mean(spans))[..., None]
    places, excess = _NUM_BINS * (1 + past * before), jnp.abs(past) * after
    bins = jnp.where(past < 0, jnp.clip(jnp.floor(places), 0, _NUM_BINS - 1), _NUM_BINS)
    bins = materialised(bins.astype(jnp.int32))

    masses = jax.vmap(lambda row: ensemble.sums_by(row, _NUM_BINS + 1, weights))(bins)
    tails = matmul(masses, jnp.tri(_NUM_BINS + 1, dtype=past.dtype)) / ensemble.size
    tails = jnp.maximum(tails, jnp.finfo(past.dtype).tiny)
    low, high = (
        jnp.take_along_axis(-jnp.log(tails), bins + n, axis=1, mode="clip") for n in (0, 1)
    )
    within, beyond = (high - low) * (places - bins), _MOST_BEYOND * excess / (1 + excess)
    within /= 1 - jnp.minimum(within, 0)
    return materialised(low + jnp.where(past < 0, within, beyond)), tails[:, -1]
