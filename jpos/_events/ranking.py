"""By what the paths of an equation with events are ranked."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp

from .._ensemble.ranks import MAX_KEYS, ranked
from .._ensemble.strata import Ranks, Selection
from .._ensemble.sums import Ensemble, each
from .._observables.base import Block
from .._state import States, Time


@dataclass(frozen=True)
class Ranking:
    """The first features of these blocks are the keys."""

    blocks: Sequence[Block]

    def __call__(
        self, t: Time, states: States, moving: Selection, ensemble: Ensemble
    ) -> Ranks:
        rows = [each(block.features(t, states, ensemble))(states) for block in self.blocks]
        keys = jnp.concatenate([jnp.asarray(part) for part in rows])
        return ranked(keys[:MAX_KEYS], moving, ensemble)
