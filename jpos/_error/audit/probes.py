"""A few states from both ends of a run, on which the tests are made."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from jpos._base.state import Layout, State, Time, as_arrays
from jpos._run.setup.problem import Problem
from jpos._step.dynamics import Dynamics

ProbeStates = Float[Array, "probes dim"]

Measure = Callable[[Time, State], PyTree]

NUM_PROBES = 32
# A result is doubted from about this relative error.
MAX_ERROR = 0.1


class Probes(NamedTuple):
    """The `first` states of fresh paths, the `last` ones of a run, and `times` across
    it."""

    times: Float[Array, " probes"]
    first: ProbeStates
    last: ProbeStates

    @classmethod
    def of(cls, problem: Problem, layout: Layout, states: ProbeStates) -> Self:
        def start(key: Array) -> State:
            return layout.flatten(as_arrays(problem.initial.sample(key)))

        first = jax.vmap(start)(jax.random.split(jax.random.key(0), NUM_PROBES))
        times = jnp.linspace(problem.t0, problem.t1, NUM_PROBES, dtype=first.dtype)
        last = states[jnp.arange(NUM_PROBES) % len(states)]
        return jax.lax.stop_gradient(cls(times, first, last))

    def both(self) -> tuple[Float[Array, " twice"], Float[Array, "twice dim"]]:
        """The times and the states of both ends, in one list."""
        return jnp.tile(self.times, 2), jnp.concatenate([self.first, self.last])

    def widths(self, dynamics: Dynamics) -> ProbeStates:
        """For each probe, the size of each component's noise in unit time, at its larger
        end."""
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
        return jnp.any(self.widths(dynamics) > 0, axis=0)


def entries(
    measure: Measure, t: Time, states: ProbeStates
) -> Inexact[Array, "probes entries"]:
    """The measure of each state. A complex entry stays whole, since its modulus is the size
    of both its parts."""

    def one(x: State) -> Array:
        leaves = jax.tree.leaves(measure(t, x))
        return jnp.concatenate([x[:0], *map(jnp.ravel, leaves)])

    return jax.vmap(one)(states)


def entry_margins(
    changes: Inexact[Array, "probes entries"], values: Inexact[Array, "probes entries"]
) -> Float[Array, " entries"]:
    """Above zero where a mean changes by much of its size, and not by chance."""
    chance = 5 * jnp.std(changes, axis=0, ddof=1) / len(changes) ** 0.5
    excess = jnp.maximum(jnp.abs(jnp.mean(changes, axis=0)) - chance, 0)
    return excess - MAX_ERROR * jnp.mean(jnp.abs(values), axis=0)


def margins(
    example: PyTree,
    changes: Inexact[Array, "probes entries"],
    values: Inexact[Array, "probes entries"],
) -> Float[Array, " leaves"]:
    """Summed over each leaf, so that a spectrum is not doubted for its far tail."""
    parts = entry_margins(changes, values)
    sizes = [np.prod(np.shape(leaf), dtype=int) for leaf in jax.tree.leaves(example)]
    return jax.ops.segment_sum(parts, np.repeat(np.arange(len(sizes)), sizes), len(sizes))
