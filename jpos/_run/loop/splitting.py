"""The splitting of a run's carry, at its start and between its steps."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp

from jpos._base.ensemble import Ensemble, each
from jpos._base.random.streams import substream
from jpos._base.state import Time
from jpos._problem.initial import AbstractTransformed, layout_of
from jpos._problem.timeline import Action
from jpos._run.plan.plan import Plan
from jpos._sampling.splitting.splitter import Splitter
from jpos._sampling.splitting.start import split_start
from jpos._sampling.start import transform_of
from jpos._step.step import COPIES, SPLIT_START, Seeds

from .carry import Carry


def split_first(
    plan: Plan, ensemble: Ensemble, seeds: Seeds, t0: Time, carry: Carry
) -> Carry:
    """Return the first carry, with the ranks of its cells and with a random start split.

    The plain draw in `carry` still decides whether the start lies outside the domain.
    """
    splitter, initial, layout = _splitter(plan, carry), plan.problem.initial, plan.layout
    assert carry.history is not None
    ranks = splitter.cells(ensemble)
    history = carry.history._replace(ranks=ranks)
    if not isinstance(initial, AbstractTransformed):
        return carry._replace(history=history)
    latent = plan.source.latent(seeds, ensemble, layout_of(initial).size, layout.dtype)
    transform = each(transform_of(initial, layout))
    stream = substream(seeds.stream, SPLIT_START)
    states, weights = split_start(splitter, t0, transform, latent, ranks, ensemble, stream)
    if (domain := plan.events.domain) is not None:
        history = history._replace(
            moving=~each(functools.partial(domain.holds, t0))(states)
        )
    states = jnp.where(jnp.isnan(carry.states), jnp.nan, states)
    return carry._replace(states=states, weights=weights, history=history)


def split_after(
    plan: Plan, ensemble: Ensemble, seeds: Seeds, action: Action, carry: Carry
) -> Carry:
    """Return the carry with its paths split and merged after the step of `action`."""
    splitter, step = _splitter(plan, carry), action.step
    assert carry.weights is not None and carry.history is not None
    stream = substream(substream(seeds.stream, COPIES, step.number), step.part)
    sources, weights, history, slopes = splitter(
        action.time, carry.states, carry.weights, carry.history, ensemble, stream
    )
    states, residue, slopes = jax.tree.map(
        lambda rows: ensemble.whole(rows)[:, sources], (carry.states, carry.residue, slopes)
    )
    # A path that has blown up must not be merged out of sight.
    is_lost = ensemble.any(jnp.any(~jnp.isfinite(carry.states), axis=0))
    states = jnp.where(is_lost, jnp.nan, states)
    return carry._replace(
        states=states, residue=residue, weights=weights, history=history, memory=slopes
    )


def _splitter(plan: Plan, carry: Carry) -> Splitter:
    assert plan.splitter is not None
    return replace(plan.splitter, num_updated=carry.num_updated)
