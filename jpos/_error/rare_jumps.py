"""What jumps that are too rare for an ensemble to show may add to a mean."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jpos._base.ensemble import finite
from jpos._base.host import is_tracing, namespace
from jpos._base.programs import program
from jpos._base.random.streams import words
from jpos._base.state import State
from jpos._run.plan.plan import Plan
from jpos._run.setup.problem import Problem
from jpos._step.events.channels import Channels

from .aftermath import followed
from .audit.probes import entries

# With fewer jumps of a kind than this in an ensemble, replicas may agree by chance.
_MIN_SEEN = 3
# The trial jumps of each kind.
_NUM_TRIALS = 128


@dataclass(frozen=True)
class RareJumps:
    """The frequency and the effect of each kind (channel) of jump, from trial jumps.

    Attributes:
        problem: A problem with jumps.
        states: The states from which the trials jump, at evenly spaced times.
        num_steps: The number of steps in which a trial is followed over the whole run.
    """

    problem: Problem
    states: Float[Any, "count dim"]
    num_steps: Any

    def unseen(self, num_samples: float) -> Any:
        """Return the summed effect of the kinds that `num_samples` paths may all miss."""
        is_rare = self._counts.mean(axis=0) * num_samples < _MIN_SEEN
        if not (is_tracing(self.states) or is_rare.any()):
            return 0
        return (is_rare[:, None, None] * self._effects).sum(axis=0)

    @functools.cached_property
    def _counts(self) -> Float[Any, "trials channels"]:
        return namespace(self.states).asarray(_counts(self.problem, self.states))

    @functools.cached_property
    def _effects(self) -> Float[Any, "channels times entries"]:
        arguments = self.states, self._counts, namespace(self.states).int32(self.num_steps)
        return namespace(self.states).asarray(_effects(self.problem, *arguments))


def _trials(problem: Problem, states: Array) -> tuple[Array, Array]:
    """Return the time and the state of each trial."""
    numbers, (t0, t1) = jnp.arange(_NUM_TRIALS), (problem.t0, problem.t1)
    times = t0 + (t1 - t0) * (numbers.astype(states.dtype) + 0.5) / _NUM_TRIALS
    return times.astype(states.dtype), states[numbers % len(states)]


@program
def _counts(problem: Problem, states: Any) -> Float[Array, "trials channels"]:
    """Return the jumps to expect on a path, if the rates stayed those of each trial."""
    rates = jax.vmap(Channels.of(problem.sde.jumps, problem.layout).rates)
    duration = (problem.t1 - problem.t0).astype(states.dtype)
    return finite(jnp.abs(rates(*_trials(problem, states)))) * duration


@program
def _effects(
    problem: Problem, states: Any, counts: Any, num_steps: Any
) -> Float[Array, "channels times entries"]:
    """Return the mean of the `counts` times the change that a jump makes in each entry.

    The change is the larger of that right after the jump, and that at the end of the run.
    """
    plan, (times, before) = Plan.at_end(problem, states), _trials(problem, states)
    channels, dtype = Channels.of(problem.sde.jumps, problem.layout), states.dtype
    numbers = jnp.arange(_NUM_TRIALS, dtype=jnp.uint32)
    marks = words(jnp.zeros(2, jnp.uint32), numbers, channels.num_words).T

    def jumped(t: Array, x: State, mark: Array) -> Array:
        return jnp.stack([x, *(x + change for change in channels.changes(t, x, mark))])

    copies = jax.vmap(jumped, out_axes=1)(times, before, marks)
    ends = followed(plan, copies, times, problem.t1.astype(dtype), num_steps)

    def at(t: Array) -> Float[Array, "channels entries"]:
        measured = functools.partial(entries, problem.measure, t)
        values = jax.vmap(jax.vmap(measured))(jnp.stack([copies, ends]))
        changes = jnp.max(finite(jnp.abs(values[:, 1:] - values[:, :1])), axis=0)
        return jnp.mean(counts.T[:, :, None] * changes, axis=1)

    return jax.lax.map(at, jnp.sort(problem.ts).astype(dtype)).swapaxes(0, 1)
