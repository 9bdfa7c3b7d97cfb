"""The paths of an ensemble that stop or are reset in a step, and the score of that.

Each path is selected with the probability that it met a wall, by systematic sampling if the
paths are ranked. For derivatives, its score gains the log probability of its outcome.

A score multiplies all the later noise of its path. Ranking cancels that noise among
neighbours, but only if their scores are alike too. So the scores are pooled: paths in
nearly the same state have a future that is linear in the state, and may all take their
scores from the least-squares line.
"""

import functools
import math

import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble, column_sums, each, or_one, where
from jpos._base.loops import on_subset
from jpos._base.random.strata import Draws, Selection
from jpos._base.random.streams import Stream, substream
from jpos._base.scaling import reciprocal
from jpos._base.state import State, States
from jpos._base.xla import materialised
from jpos._step.step import Step
from jpos._trace.autodiff import SAVED, first_order_only, with_derivatives_of

from .domain import Domain, Interval, Passage, Stop
from .history import Fault, History

PerPath = Float[Array, " samples"]

# Pooling acts on the scores like extra diffusion. This bounds it, relative to a step's.
_MAX_DIFFUSION = 0.01

_FIRST_ORDER = (
    "With `boundary=Absorbing(...)`, a second derivative would miss a part of the change "
    "in which paths stop. Take a central difference of two first derivatives. What "
    "`measure` alone depends on, such as a strike, has a second derivative."
)


def with_stops(
    domain: Domain,
    step: Step,
    interval: Interval,
    ends: States,
    history: History,
    stream: Stream,
    score: Float[Array, " samples"] | None,
) -> tuple[States, History]:
    """Return `ends` and `history` after the stops and resets on the way to `ends`.

    `score` is that of the step's steered noise, or `None` if stops are not weighted.
    """
    dynamics, ensemble, passages = step.dynamics, step.ensemble, Passage(step.states, ends)

    def stop(old: State, new: State, index: Array) -> Stop:
        path_stream = substream(stream, 1, index)
        return domain.stop(dynamics, interval, Passage(old, new), path_stream)

    risks = each(functools.partial(domain.risk, dynamics, interval))(passages)
    risks = materialised(jnp.where(history.moving, risks, 0))
    selected = Draws(ensemble, history.ranks).select(substream(stream, 0), risks)
    selected = checkpoint_name(selected, SAVED)
    none = jnp.zeros_like(selected)
    unselected = Stop(ends, none, jnp.ones_like(risks), none if domain.resets else None)
    ends, stops, choices, is_endless = on_subset(selected, each(stop), unselected)(
        *passages, ensemble.indices()
    )
    if is_endless is not None:
        history = history.failing(Fault.too_many_resets, is_endless, ensemble)
    moving = checkpoint_name(history.moving & ~stops, SAVED)

    def total(score: Array) -> Array:
        chances = first_order_only(_FIRST_ORDER, jnp.where(selected, risks, 1 - risks))
        new = score + jnp.log(or_one(chances * choices))
        return pooled(history, new, moving, passages, ensemble)

    if score is not None:
        assert history.score is not None
        new = with_derivatives_of(functools.partial(total, score), history.score)
        history = history._replace(score=new)
    return ends, history._replace(moving=moving)


def pooled(
    history: History,
    new: PerPath,
    survives: Selection,
    passages: Passage,
    ensemble: Ensemble,
) -> PerPath:
    """Return the scores of `history` plus the `new` scores of a step, pooled by rank.

    Within each group of about `sqrt(N) / 2` neighbours, the survivors' scores move towards
    their least-squares line in the state. They move less in a group that is wide beside one
    step's move. The scores of independent paths are only added.

    Pooling raises the net gain of a barrier option's delta 190-fold.
    """
    assert history.score is not None
    if history.ranks is None:
        return history.score + new
    # The new scores have an expectation of zero. Their sample mean would multiply the
    # measure's mean over the moving paths, which can be far from its mean over all paths.
    count, total = ensemble.means([history.moving.astype(new.dtype), new])
    score = history.score + new - jnp.where(history.moving, total / or_one(count), 0)

    group_size = max(math.isqrt(ensemble.size) // 2, 1)
    groups = checkpoint_name((history.ranks // group_size).astype(jnp.int32), SAVED)

    def sums(values: Array) -> Array:
        """Return, for each path, the sum of `values` over the survivors of its group."""
        kept = where(survives, values, 0)
        return ensemble.sums_by(groups, -(-ensemble.size // group_size), kept)[groups]

    old, end = lax.stop_gradient(passages)
    weight = 1 / or_one(sums(jnp.ones_like(end[0])))
    centre, move = (
        jnp.stack([sums(r) * weight for r in rows]) for rows in (end, jnp.abs(end - old))
    )
    offsets = end - centre
    is_same = jnp.abs(offsets) <= 64 * jnp.finfo(end.dtype).eps * jnp.abs(end)
    offsets = jnp.where(is_same, 0, jnp.where(move > 0, offsets * reciprocal(move), 1e9))
    spread = sums(jnp.max(offsets**2, axis=0)) * weight
    share = jnp.where(survives, _MAX_DIFFUSION / jnp.maximum(spread, _MAX_DIFFUSION), 0)
    regressor = column_sums(offsets)
    regressor *= lax.rsqrt(or_one(sums(regressor**2)))
    share, weight, regressor = checkpoint_name((share, weight, regressor), SAVED)
    line = sums(score) * weight + regressor * sums(regressor * score)
    return score + share * (line - score)
