"""How a projection went."""

import enum
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Verdict(enum.IntEnum):
    """What became of a constraint in one step. `stats` counts each kind of loss."""

    kept = 0
    # The noise cannot move it apart from earlier ones, or there are too few samples.
    degenerate = 1
    # It is unbounded, and a few far trajectories carry it.
    tail = 2
    # It varies faster than one step resolves, so its target cannot be trusted.
    sharp = 3
    # It asks for a longer shift than sampling error explains.
    distant = 4
    # The iteration found no acceptable shift.
    unsolved = 5


Verdicts = Int[Array, " constraints"]


LOSSES = tuple(verdict for verdict in Verdict if verdict != Verdict.kept)


class Diagnostics(NamedTuple):
    """How one projection went or, merged, several.

    `losses` counts those that left a constraint unmet for each of `LOSSES`, and `choices`
    those that took, and that refused, the preferred targets.
    """

    num_iterations: Int[Array, ""]
    residual: Float[Array, ""]
    distance: Float[Array, ""]
    unmatched: Int[Array, ""]
    losses: Int[Array, " losses"]
    choices: Int[Array, "2"]

    @classmethod
    def none(cls, dtype: Any) -> Self:
        integer, real = jnp.zeros((), jnp.int32), jnp.zeros((), dtype)
        losses, choices = (jnp.zeros(size, jnp.int32) for size in (len(LOSSES), 2))
        return cls(integer, real, real, integer, losses, choices)

    def merge(self, other: "Diagnostics") -> "Diagnostics":
        sums = Diagnostics(*(a + b for a, b in zip(self, other, strict=True)))
        return sums._replace(residual=jnp.maximum(self.residual, other.residual))

    def within_step(self, other: "Diagnostics") -> "Diagnostics":
        """Merged with another projection of the same step, which counts only once."""
        both = self.merge(other)
        return both._replace(
            unmatched=jnp.minimum(both.unmatched, 1), losses=jnp.minimum(both.losses, 1)
        )
