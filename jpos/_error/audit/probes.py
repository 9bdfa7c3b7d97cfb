"""The states at which the audits evaluate the user's functions, and shared statistics."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from jpos._base.state import State, Time
from jpos._run.setup.problem import Problem
from jpos._step.dynamics import Dynamics

ProbeStates = Float[Array, "probes dim"]

Measure = Callable[[Time, State], PyTree]

# A result is doubted if its relative error is above about this.
MAX_ERROR = 0.1


class Probes(NamedTuple):
    """A few states from both ends of a run, without derivatives.

    Attributes:
        times: Equally spaced times from `t0` to `t1`, one for each probe.
        first: Fresh draws from the initial distribution, with a fixed key.
        last: Final states of the run, repeated if there are too few.
    """

    times: Float[Array, " probes"]
    first: ProbeStates
    last: ProbeStates

    @classmethod
    def of(cls, problem: Problem, states: ProbeStates) -> Self:
        times, first = problem.first_probes()
        last = states[jnp.arange(len(times)) % len(states)]
        return jax.lax.stop_gradient(cls(times, first, last))

    def both(self) -> tuple[Float[Array, " twice"], Float[Array, "twice dim"]]:
        """Return the times and states of the first probes followed by those of the last."""
        return jnp.tile(self.times, 2), jnp.concatenate([self.first, self.last])

    def widths(self, dynamics: Dynamics) -> ProbeStates:
        """Return the typical size of each component's noise over unit time, for each probe.

        It is the larger of the sizes at the probe's first and last state.
        """
        times, states = self.both()
        noises = jax.random.normal(
            jax.random.key(1), (4, dynamics.num_noises), states.dtype
        )

        def size(t: Time, x: State) -> State:
            increments = jax.vmap(dynamics.diffusion.increment(t, jnp.ones_like(t), x))(
                noises
            )
            return jnp.mean(jnp.abs(increments), axis=0)

        return jnp.fmax(*jnp.split(jax.vmap(size)(times, states), 2))

    def has_noise(self, dynamics: Dynamics) -> Bool[Array, " dim"]:
        """Return which components have noise at any probe."""
        return jnp.any(self.widths(dynamics) > 0, axis=0)


def entries(
    measure: Measure, t: Time, states: ProbeStates
) -> Inexact[Array, "probes entries"]:
    """Return the measure of each state, flattened into a vector.

    A complex entry is not split, since its modulus is the size of both its parts.
    """

    def flattened(x: State) -> Array:
        leaves = jax.tree.leaves(measure(t, x))
        return jnp.concatenate([x[:0], *map(jnp.ravel, leaves)])

    return jax.vmap(flattened)(states)


def entry_margins(
    changes: Inexact[Array, "probes entries"], values: Inexact[Array, "probes entries"]
) -> Float[Array, " entries"]:
    """Return, for each entry, by how much its mean change exceeds what is tolerated.

    The margin is positive where the mean of `changes`, less five standard errors, is over
    `MAX_ERROR` times the mean magnitude of `values`.
    """
    chance = 5 * jnp.std(changes, axis=0, ddof=1) / len(changes) ** 0.5
    excess = jnp.maximum(jnp.abs(jnp.mean(changes, axis=0)) - chance, 0)
    return excess - MAX_ERROR * jnp.mean(jnp.abs(values), axis=0)


def margins(
    example: PyTree,
    changes: Inexact[Array, "probes entries"],
    values: Inexact[Array, "probes entries"],
) -> Float[Array, " leaves"]:
    """Return the `entry_margins` summed over each leaf of the measure's `example` output.

    Summing keeps a spectrum from being doubted for its far tail alone.
    """
    parts = entry_margins(changes, values)
    sizes = [np.prod(np.shape(leaf), dtype=int) for leaf in jax.tree.leaves(example)]
    return jax.ops.segment_sum(parts, np.repeat(np.arange(len(sizes)), sizes), len(sizes))
