"""The record of a projection: its effort, its accuracy and the constraints it dropped."""

import enum
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Verdict(enum.IntEnum):
    """Whether a constraint was kept in one step or, if not, why it was dropped.

    A solution's `stats` has a count for each reason.
    """

    kept = 0
    # The noise cannot move the constraint independently of earlier ones, or there are too
    # few samples.
    degenerate = 1
    # The observable is unbounded, and a few far trajectories dominate it.
    tail = 2
    # The observable varies faster than one step resolves, so its target is unreliable.
    sharp = 3
    # The target needs a longer shift than sampling error explains.
    distant = 4
    # The iteration found no acceptable shift.
    unsolved = 5


Verdicts = Int[Array, " constraints"]

# The reasons for which a constraint can be dropped.
LOSSES = tuple(verdict for verdict in Verdict if verdict != Verdict.kept)


class Diagnostics(NamedTuple):
    """The record of one projection onto the constraints, or of several merged.

    Attributes:
        num_iterations: The total number of quasi-Newton iterations.
        residual: The largest residual of a constraint, relative to `1 + abs(target)`.
        distance: The size of the shift as a fraction of the noise, summed over projections.
        unmatched: The number of projections that left a constraint unmet.
        losses: For each reason in `LOSSES`, the number of projections that left a
            constraint unmet for that reason.
        choices: The numbers of projections that took, and that refused, the preferred
            targets.
    """

    num_iterations: Int[Array, ""]
    residual: Float[Array, ""]
    distance: Float[Array, ""]
    unmatched: Int[Array, ""]
    losses: Int[Array, " losses"]
    choices: Int[Array, "2"]

    @classmethod
    def none(cls, dtype: Any) -> Self:
        """Return the record of no projection, which is all zeros."""
        integer, real = jnp.zeros((), jnp.int32), jnp.zeros((), dtype)
        losses, choices = (jnp.zeros(size, jnp.int32) for size in (len(LOSSES), 2))
        return cls(integer, real, real, integer, losses, choices)

    def merge(self, other: "Diagnostics") -> "Diagnostics":
        """Add up two records, keeping the larger of their residuals."""
        sums = Diagnostics(*(a + b for a, b in zip(self, other, strict=True)))
        return sums._replace(residual=jnp.maximum(self.residual, other.residual))

    def within_step(self, other: "Diagnostics") -> "Diagnostics":
        """Merge two projections of one step, so that its losses count only once."""
        both = self.merge(other)
        return both._replace(
            unmatched=jnp.minimum(both.unmatched, 1), losses=jnp.minimum(both.losses, 1)
        )
