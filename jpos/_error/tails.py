"""What weighted paths may miss of a rare event, if their score leads them astray.

A poor score fills one route to a goal with light paths, and leaves a likelier route to a
few heavy ones. Replicas then agree on too small a value. The sign of this lies short of the
goal: at some distance from it, a single heavy path outweighs all the light paths that are
nearer. So the way to each goal is cut into *stages*, and the heaviest path in each is
compared with the weight of all paths there.

If the event needs a rare draw that no score leads to, as of a user's own distribution for
the start, all the light paths descend from the luckiest draw. The sign of that is that the
ensembles disagree widely on the weight beyond the goal.
"""

import operator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble
from jpos._base.host import namespace
from jpos._base.scaling import reciprocal
from jpos._sampling.splitting.goals import Goals

# The number of equal stages between the mean of the ensemble and a goal.
_NUM_STAGES = 32
# A stage is resolved if no path has more than this share of its weight.
_RESOLVED = 0.1
# Ensembles agree if the squared mean root of their weights beyond a goal is this share of
# the mean weight. For lognormal weights, the standard deviation is then about the mean.
_AGREEMENT = 0.85


class Stages(NamedTuple):
    """The weights of the paths that have come some part of the way to each goal.

    The last stage is that of the paths beyond the goal. Weights have a mean of one.

    Attributes:
        mass: The probability of being in each stage.
        heaviest: The largest weight of a path there.
        parts: What the paths beyond each goal add to the mean absolute deviation of each
            entry of the measure.
        root: The square root of the probability beyond each goal.
    """

    mass: Float[Any, "*times goals stages"]
    heaviest: Float[Any, "*times goals stages"]
    parts: Float[Any, "*times goals entries"]
    root: Float[Any, "*times goals 1"]

    @classmethod
    def of(
        cls,
        goals: Goals,
        weights: Float[Array, " samples"],
        deviations: Float[Array, "entries samples"],
        ensemble: Ensemble,
    ) -> Self:
        """Measure the stages, given each path's weighted absolute `deviations`."""
        whole_way = ensemble.weighted(weights).mean(goals.distances)
        left = jnp.clip(goals.distances * reciprocal(whole_way)[:, None], 0, 1)
        stages = jnp.minimum(_NUM_STAGES * (1 - left), _NUM_STAGES - 1).astype(jnp.int32)
        stages = jnp.where(goals.are_beyond, _NUM_STAGES, stages)

        def by_stage(stages: Array) -> tuple[Array, Array]:
            most = jax.ops.segment_max(weights, stages, _NUM_STAGES + 1)
            sums = ensemble.sums_by(stages, _NUM_STAGES + 1, weights)
            return sums / ensemble.size, ensemble.max(jnp.maximum(most, 0)[:, None])

        mass, heaviest = jax.vmap(by_stage)(stages)
        parts = ensemble.outer(goals.are_beyond.astype(deviations.dtype), deviations)
        return cls(mass, heaviest, parts, jnp.sqrt(mass[:, -1:]))

    def added(self, other: "Stages") -> "Stages":
        """Pool the stages of two sets of ensembles."""
        heaviest = namespace(other.mass).maximum(self.heaviest, other.heaviest)
        return jax.tree.map(operator.add, self, other)._replace(heaviest=heaviest)

    def pooled(self) -> "Stages":
        """Pool the stages of the ensembles along the leading axis."""
        sums = jax.tree.map(lambda leaf: leaf.sum(axis=0), self)
        return sums._replace(heaviest=self.heaviest.max(axis=0))

    def unseen(self, count: int, size: int) -> Float[Any, "times entries"]:
        """Return what `count` pooled ensembles of this `size` may have missed.

        A route that one heavy path stands for may keep its share of a resolved stage all
        the way. If that path dominates its stage, or the ensembles disagree, the route may
        keep all of its weight.
        """
        xp, last = namespace(self.mass), self.mass[..., -1:]
        # From the goal backwards, these are of the paths in each stage or a later one.
        mass, is_crossed = xp.cumsum(self.mass[..., ::-1], axis=-1), last > 0
        single = xp.maximum.accumulate(self.heaviest[..., ::-1], axis=-1) / size
        shares = single / xp.where(is_crossed, mass, 1)
        of_last = 3 * single / xp.where(is_crossed, last, 1)
        is_resolved = (shares < _RESOLVED) & (self.root**2 > _AGREEMENT * count * last)
        missed = xp.where(is_crossed, xp.where(is_resolved, shares, of_last), 0)
        effects = missed.max(axis=-1, keepdims=True) * self.parts / count
        return effects.max(axis=-2, initial=0)
