"""What jumps that are too rare for an ensemble to show may add to a mean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jpos._base.ensemble import finite
from jpos._base.programs import program
from jpos._base.random.streams import words
from jpos._base.state import State, Time
from jpos._run.setup.problem import Problem
from jpos._step.events.channels import Channels

# With fewer jumps of a kind than this in an ensemble, replicas may agree by chance.
_MIN_SEEN = 3
# The trial jumps of each kind.
_NUM_TRIALS = 256


class RareJumps(NamedTuple):
    """The frequency and the effect of each kind (channel) of jump.

    Attributes:
        counts: The expected number of jumps on one path.
        effects: That number times the absolute change that a jump makes in each entry of
            the measure.
    """

    counts: Float[Any, " channels"]
    effects: Float[Any, "channels times entries"]

    @classmethod
    def of(cls, problem: Problem, states: Float[Any, "count dim"]) -> "RareJumps":
        """Estimate both from trial jumps at `states`, measured as if nothing followed."""
        return cls(*_trials(problem, states))

    def unseen(self, num_samples: float) -> Float[Any, "times entries"]:
        """Return the summed effect of the kinds that `num_samples` paths may all miss."""
        is_rare = self.counts * num_samples < _MIN_SEEN
        return (is_rare[:, None, None] * self.effects).sum(axis=0)


@program
def _trials(problem: Problem, states: Any) -> tuple[Array, Array]:
    """Return the fields of `RareJumps`, averaged over trials at evenly spaced times."""
    layout = problem.layout
    channels = Channels.of(problem.sde.jumps, layout)
    t0, t1, ts = (
        time.astype(layout.dtype) for time in (problem.t0, problem.t1, problem.ts)
    )

    def measure(t: Time, x: State) -> Array:
        value = problem.measure(t, x)
        return jnp.concatenate([leaf.ravel() * 1.0 for leaf in jax.tree.leaves(value)])

    def entries(x: State) -> Array:
        return jax.vmap(measure, (0, None))(jnp.sort(ts), x)

    def trial(t: Time, x: State, draws: Array) -> tuple[Array, Array]:
        counts = finite(channels.rates(t, x)) * (t1 - t0)
        ends = x[None] + jnp.stack(channels.changes(t, x, draws))
        sizes = finite(jnp.abs(jax.vmap(entries)(ends) - entries(x)[None]))
        return counts, jnp.abs(counts[:, None, None]) * sizes

    numbers = jnp.arange(_NUM_TRIALS, dtype=jnp.uint32)
    times = t0 + (t1 - t0) * (numbers.astype(layout.dtype) + 0.5) / _NUM_TRIALS
    draws = words(jnp.zeros(2, jnp.uint32), numbers, channels.num_words).T
    trials = jax.lax.map(
        lambda row: trial(*row), (times, states[numbers % len(states)], draws)
    )
    return jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), trials)
