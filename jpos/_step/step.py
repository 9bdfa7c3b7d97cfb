"""One step of an ensemble, as its noise, its events and its constraints see it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jpos._base.diagnostics import Diagnostics
from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.random.strata import Ranks, Selection
from jpos._base.random.streams import Stream, normals, substream
from jpos._base.state import Noise, Noises, State, States, Time
from jpos._base.xla import materialised
from jpos._problem.timeline import StepTimes
from jpos._step.schemes.base import AbstractScheme
from jpos._trace.batching import Batching

from .dynamics import Dynamics

# The second counter of a replica's substreams. Each further part of a split step takes
# the next two numbers.
START, NOISE, _METHOD = range(3)
# Events have streams of their own, which no step's number reaches. So has a second run.
EVENTS, DERIVATIVES = np.uint32(2**31), np.uint32(2**31 - 1)
# The stream of the numbers that displace the thresholds of updates.
DISPLACEMENTS = np.uint32(2**31 - 2)
# The substreams of a step's stream.
AUXILIARY, TARGETS = 0, 1


class Seeds(NamedTuple):
    """All that a replica's random numbers follow from: its `stream`, and any `points` that
    its source has drawn in advance."""

    stream: Stream
    points: Any = None


class Taken(NamedTuple):
    """The `ends` of a step, their `residue`, and how their projection went."""

    ends: States
    residue: States | None
    diagnostics: Diagnostics


@dataclass(frozen=True)
class Step:
    """From `states`, in a run that ends at `t1`.

    Attributes:
        each: Applies a function of the equation's coefficients to all trajectories.
        moving: If paths can stop, those for which the step counts.
        residue: What rounding has left out of the `states` so far, if that is kept.
        ranks: An order in which neighbours are alike, if the noise is to follow one.
    """

    dynamics: Dynamics
    scheme: AbstractScheme
    each: Batching
    ensemble: Ensemble
    seeds: Seeds
    times: StepTimes
    t1: Time
    states: States
    moving: Selection | None = None
    ranks: Ranks | None = None
    residue: States | None = None

    @property
    def t(self) -> Time:
        return self.times.t

    @property
    def dt(self) -> Time:
        return self.times.dt

    def stream(self, purpose: int, number: int = 0) -> Stream:
        """One for what the step draws besides its noise."""
        own = substream(self.seeds.stream, self.times.number, _METHOD + 2 * self.times.part)
        return substream(own, purpose, number)

    def event_stream(self, purpose: int) -> Stream:
        number = EVENTS + 1 + self.times.number.astype(jnp.uint32)
        return substream(substream(self.seeds.stream, number, self.times.part), purpose)

    def draw(self, distribution: Callable[..., Array], purpose: int, count: int) -> Array:
        """`count` numbers for each trajectory, independent of its noise."""
        indices = self.ensemble.indices()
        return distribution(self.stream(purpose), indices, count, self.states.dtype)

    def lasting(self, dt: Time) -> Self:
        """This step with another length."""
        scheme = self.scheme.prepared(self.dynamics, self.t, dt)
        return replace(self, times=self.times._replace(dt=dt), scheme=scheme)

    def response(self, x: State) -> PyTree[Array]:
        return self.scheme.response(self.dynamics, self.t, self.dt, x)

    def increment(self, x: State) -> Callable[[Noise], State]:
        """What noise adds to the step from `x`, to first order."""
        return functools.partial(self.scheme.increment, self.dynamics, self.response(x))

    def pull(self, x: State, slope: State) -> Noise:
        """From a function's gradient by the state to its gradient by the noise."""
        return self.dynamics.diffusion.transposed(self.increment(x), slope)

    def take(self, noise: Noises) -> States:
        """The states that the scheme reaches with this noise."""
        one = functools.partial(self.scheme.step, self.dynamics, self.t, self.dt)
        return self.retracted(self.each(one)(self.states, noise, self._auxiliary()))

    def take_compensated(self, noise: Noises) -> tuple[States, States | None]:
        """`take`, and the new residue. This is Kahan's summation: the scheme steps from the
        residue, with the origin moved to the state, and what the state cannot hold of the
        result is kept for the next step."""
        if self.residue is None:
            return self.take(noise), None
        is_slow = self.scheme.slow_components(self.dynamics, self.dt)

        def one(origin: State, *others: Array) -> State:
            return self.scheme.step(self.dynamics.around(origin), self.t, self.dt, *others)

        origins = jnp.where(is_slow[:, None], self.states, 0)
        starts = jnp.where(is_slow[:, None], self.residue, self.states)
        changes = materialised(self.each(one)(origins, starts, noise, self._auxiliary()))
        ends = origins + changes
        # Without the barrier, a compiler may cancel the origins.
        held = lax.optimization_barrier(lax.stop_gradient(ends))
        residue = lax.stop_gradient(changes - (held - origins))
        return self.retracted(ends), finite(residue)

    def _auxiliary(self) -> Noises:
        return self.draw(normals, AUXILIARY, self.scheme.num_auxiliary(self.dynamics))

    def retracted(self, ends: States) -> States:
        """Put on the manifold, if there is one."""
        if (surface := self.dynamics.surface) is None:
            return ends
        retracted = functools.partial(surface.retracted, self.t + self.dt)
        return each(retracted)(materialised(ends))
