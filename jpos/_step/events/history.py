"""What an ensemble with events carries from step to step besides its states."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jpos._base.ensemble import Ensemble
from jpos._base.random.sobol import Words
from jpos._base.random.strata import Ranks, Selection


class Fault(enum.IntEnum):
    """Why an ensemble cannot go on. Each member is named after a member of `RESULTS`."""

    successful = 0
    start_outside = 1
    negative_rate = 2
    too_many_jumps = 3
    too_many_resets = 4
    linear_too_fast = 5
    start_off_manifold = 6
    outside_support = 7


class Pending(NamedTuple):
    """Each path's next jump.

    Drawing it in advance balances even rare jumps over the whole run.

    Attributes:
        wait: The integral of the total rate that remains until the jump. It starts as a
            standard exponential number.
        words: The uniform 32-bit words that decide the jump's channel and mark.
        score: Zero, with the derivatives of the log probability of the path's jumps so far.
        queue: The words of later jumps, if the noise source has drawn them in advance.
    """

    wait: Float[Array, " samples"]
    words: Words
    score: Float[Array, " samples"]
    queue: Words | None = None


class History(NamedTuple):
    """The state of an ensemble's events between two steps.

    Attributes:
        fault: The first `Fault` that occurred, or `Fault.successful`.
        moving: The paths that have not stopped.
        ranks: Each path's rank, or `None` if the paths are independent.
        pending: Each path's next jump, or `None` without jumps.
        pushed: The components that a reflecting wall has turned back on any path. It is
            kept only for a state with several components.
        score: Zero, with the derivatives of the log probability of each path's stop, or of
            its survival. It is kept only if stops are weighted.
    """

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
        """Return this history with `fault` recorded, if `paths` marks any moving path.

        An earlier fault is kept.
        """
        is_new = (self.fault == Fault.successful) & ensemble.any(paths & self.moving)
        return self._replace(fault=jnp.where(is_new, int(fault), self.fault))
