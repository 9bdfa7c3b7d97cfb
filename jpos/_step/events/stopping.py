"""Which paths of an ensemble stop or are reset in a step, and the score of that.

Scores, shared among paths that are alike.

A score multiplies all the later noise of its path. Ranks cancel that noise among
neighbours, but only if their scores are alike too. Paths in nearly one state have a future
that is linear in it, so they may all take their scores from the least-squares line.
"""

import functools
import math

import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble, column_sums, each, or_one, where
from jpos._base.loops import on_few
from jpos._base.random.strata import Draws, Selection
from jpos._base.random.streams import Stream, substream
from jpos._base.scaling import reciprocal
from jpos._base.state import State, States
from jpos._base.xla import materialised
from jpos._step.step import Step
from jpos._trace.autodiff import SAVED, first_order_only, with_derivatives_of

from .domain import Domain, Interval, Passage, Stop
from .history import Fault, History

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
    """`ends` and `history` after the stops on the way. If those are weighted, the step's
    noise has this `score`."""
    dynamics, ensemble, passages = step.dynamics, step.ensemble, Passage(step.states, ends)

    def stop(old: State, new: State, index: Array) -> Stop:
        own = substream(stream, 1, index)
        return domain.stop(dynamics, interval, Passage(old, new), own)

    risks = each(functools.partial(domain.risk, dynamics, interval))(passages)
    risks = materialised(jnp.where(history.moving, risks, 0))
    selected = Draws(ensemble, history.ranks).select(substream(stream, 0), risks)
    selected = checkpoint_name(selected, SAVED)
    none = jnp.zeros_like(selected)
    others = Stop(ends, none, jnp.ones_like(risks), none if domain.resets else None)
    ends, stops, choices, is_endless = on_few(selected, each(stop), others)(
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
