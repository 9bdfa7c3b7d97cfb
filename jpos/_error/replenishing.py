"""Ranked runs that give the places of stopped paths to copies of the moving ones.

Between narrow walls nearly all paths stop, and the few that are left carry the measure. A
stopped path has a known measure at every later time, so it can be added to a sum and
dropped. The moving paths are then copied, evenly along their ranks, until they fill the
ensemble again, and their common weight falls in proportion. Every mean stays unbiased.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from jpos._base.ensemble import where
from jpos._base.random.ranks import scattered
from jpos._base.random.streams import single_words, substream, to_uniform
from jpos._base.state import States, Time
from jpos._base.types import Scalar
from jpos._run.loop.carry import Carry
from jpos._step.step import COPIES

from .runs import Summary, SummaryLoop, SummaryTask

# The ensemble is replenished when the share of moving paths falls below this.
_LEAST_MOVING = 0.7
# Paths with less weight are not copied, since they could only add blow-ups.
_LEAST_WEIGHT = 1e-6


class Ledger(NamedTuple):
    """What a run remembers of the paths that it has dropped.

    Attributes:
        weight: The share of the probability that the present paths stand for.
        sums: What the dropped paths add to the mean at each save time, from early to late.
        founders: The states of the paths that began the run, when last seen. One copy
            continues each of them, so they are an ordinary ensemble without weights.
        founder: The founder that each path continues, or the ensemble's size if none.
    """

    weight: Scalar
    sums: Inexact[Array, "times entries"]
    founders: States
    founder: Int[Array, " samples"]

    def with_present(self, states: States) -> States:
        """Return the founders, with those that are still continued at these `states`."""
        return jnp.asarray(self.founders).at[:, self.founder].set(states, mode="drop")


@dataclasses.dataclass(frozen=True)
class ReplenishedLoop(SummaryLoop):
    """A `SummaryLoop` that keeps a `Ledger`."""

    def watch(self, t: Time, carry: Carry) -> Carry:
        carry = super().watch(t, carry)
        if (ledger := carry.ledger) is None:
            sums, paths = jnp.zeros_like(carry.records.mean), jnp.arange(self.ensemble.size)
            ledger = Ledger(jnp.ones((), carry.states.dtype), sums, carry.states, paths)
            return carry._replace(ledger=ledger)
        assert carry.history is not None
        share = self.ensemble.mean(carry.history.moving.astype(carry.states.dtype))
        is_due = (share > 0) & (share < _LEAST_MOVING) & (ledger.weight > _LEAST_WEIGHT)
        return lax.cond(is_due, self._replenished, lambda same, _: same, carry, share)

    def record(self, t: Time, carry: Carry) -> Summary:
        """Return the weighted mean, and all other statistics of the founders."""
        if (ledger := carry.ledger) is None:
            return super().record(t, carry)
        summary = super().record(
            t, carry._replace(states=ledger.with_present(carry.states))
        )
        present = ledger.weight * self.ensemble.mean(self._entries(t, carry.states))
        # The save is already counted.
        return summary._replace(mean=ledger.sums[carry.num_saved - 1] + present)

    def _replenished(self, carry: Carry, share: Scalar) -> Carry:
        """Drop the stopped paths, given the `share` of the others, and copy those."""
        history, ledger, size = carry.history, carry.ledger, self.ensemble.size
        assert history is not None and history.ranks is not None

        def of_stopped(t: Time) -> Array:
            return self.ensemble.mean(
                where(history.moving, 0, self._entries(t, carry.states))
            )

        times = jnp.sort(self.plan.problem.ts).astype(share.dtype)
        sums = ledger.sums + ledger.weight * lax.map(of_stopped, times)

        kept = jnp.argsort(jnp.where(history.moving, history.ranks, size))
        ranks = scattered(size)
        stream = substream(self.seeds.stream, COPIES, carry.num_done + carry.num_saved)
        offset = to_uniform(single_words(stream, 1)[0], share.dtype)
        places = jnp.floor(
            (np.stack([ranks - 1.0, ranks]).astype(share.dtype) + offset) * share
        )
        sources = kept[jnp.minimum(places[1], share * size - 1).astype(int)]

        def copied(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[..., sources], tree)

        states, is_first_copy = copied(carry.states), places[0] < places[1]
        founder = jnp.where(is_first_copy, copied(ledger.founder), size)
        return carry._replace(
            states=states,
            residue=copied(carry.residue),
            history=history._replace(
                moving=jnp.ones(size, bool),
                ranks=jnp.asarray(ranks),
                pending=copied(history.pending),
            ),
            watched=carry.watched._replace(states=states[:, : self.num_probes]),
            ledger=Ledger(
                ledger.weight * share, sums, ledger.with_present(carry.states), founder
            ),
        )


class ReplenishedTask(SummaryTask):
    """A `SummaryTask` for ranked paths that can stop."""

    @property
    def loop_type(self) -> type[SummaryLoop]:
        return ReplenishedLoop
