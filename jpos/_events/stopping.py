"""Which paths of an ensemble stop or are reset in a step, and the score of that."""

import functools

import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from .._ensemble.fusion import materialised
from .._ensemble.loops import on_few
from .._ensemble.random import Stream, substream
from .._ensemble.strata import Draws
from .._ensemble.sums import each, or_one
from .._projection.shift import SAVED
from .._state import State, States
from .._step import Step
from .._tracing.derivatives import first_order_only, with_derivatives_of
from .domain import Domain, Interval, Passage, Stop
from .history import Fault, History
from .pooling import pooled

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
