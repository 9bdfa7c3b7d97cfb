"""What an ensemble with events has to remember besides its states."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jpos._base.ensemble import Ensemble
from jpos._base.random.sobol import Words
from jpos._base.random.strata import Ranks, Selection


class Fault(enum.IntEnum):
    """Why an ensemble cannot go on. Each has the name of a member of `RESULTS`."""

    successful = 0
    start_outside = 1
    negative_rate = 2
    too_many_jumps = 3
    too_many_resets = 4
    linear_too_fast = 5
    start_off_manifold = 6


class Pending(NamedTuple):
    """Each path's next jump. Drawn in advance, even rare ones are balanced over the run.

    Attributes:
        wait: The jump comes when the integral of the total rate has used this up.
        words: They decide what it is.
        score: Zero, with the derivatives of the log probability of the path's jumps so far.
        queue: If the noise source has drawn the words of later jumps too, those.
    """

    wait: Float[Array, " samples"]
    words: Words
    score: Float[Array, " samples"]
    queue: Words | None = None


class History(NamedTuple):
    """Independent paths have no `ranks`, and without jumps nothing is `pending`. `pushed`
    marks the components that a wall has turned back, if there are several. If stops
    are weighted, `score` is zero with the derivatives of the log probability of each path's
    stop, or of its survival."""

    fault: Int[Array, ""]
    moving: Selection
    ranks: Ranks | None = None
    pending: Pending | None = None
    pushed: Bool[Array, " dim"] | None = None
    score: Float[Array, " samples"] | None = None

    @property
    def next_jumps(self) -> Pending:
        assert self.pending is not None
        return self.pending

    def failing(self, fault: Fault, paths: Selection, ensemble: Ensemble) -> "History":
        """With this fault, if there is none yet and any of the moving `paths` has it."""
        is_new = (self.fault == Fault.successful) & ensemble.any(paths & self.moving)
        return self._replace(fault=jnp.where(is_new, int(fault), self.fault))
