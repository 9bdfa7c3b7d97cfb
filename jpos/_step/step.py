"""One step of an ensemble, as seen by noise sources, events and constraints.

`Step` bundles the equation, the scheme, the times and the current states. It advances all
trajectories for a given noise, tells how the noise moves them to first order, and provides
the step's random streams.
"""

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

# A replica's substreams are addressed by the step's number and by one of these counters.
# Each further part of a split step takes the next two counters.
START, NOISE, _METHOD = range(3)
# Addresses beyond any step's number: for the events, and for the second run that gives
# derivatives an independent noise.
EVENTS, DERIVATIVES = np.uint32(2**31), np.uint32(2**31 - 1)
# The addresses of the random numbers that displace the thresholds of updates, of those
# that choose which paths are copied, and of those that split a random start.
DISPLACEMENTS, COPIES, SPLIT_START = (np.uint32(2**31 - n) for n in (2, 3, 4))
# The purposes of `Step.stream`: the scheme's auxiliary normal numbers, and random targets.
AUXILIARY, TARGETS = 0, 1


class Seeds(NamedTuple):
    """Everything that determines the random numbers of one replica.

    Attributes:
        stream: The replica's stream, of which all others are substreams.
        points: Whatever its noise source has drawn in advance.
    """

    stream: Stream
    points: Any = None


class Taken(NamedTuple):
    """The result of one step of an ensemble.

    Attributes:
        ends: The states at the end of the step.
        residue: What rounding has left out of `ends`, if the summation is compensated.
        diagnostics: How the projection on the step's constraints went.
    """

    ends: States
    residue: States | None
    diagnostics: Diagnostics


@dataclass(frozen=True)
class Step:
    """A step that an ensemble is about to take, with everything but its noise.

    Attributes:
        dynamics: The equation.
        scheme: The scheme, prepared for this step.
        each: Applies a function of the equation's coefficients to all trajectories.
        ensemble: Takes the sums over the trajectories.
        seeds: The origin of the replica's random numbers.
        times: The step's start, length and place on the time grid.
        t1: The end of the whole run.
        states: The states at the start of the step.
        moving: If paths can stop, those for which the step counts.
        ranks: An order of the paths in which neighbours are alike, if the noise is to be
            stratified along one.
        residue: What rounding has left out of the `states` so far, if that is kept.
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
        """Return a stream for the numbers that the step draws besides its noise."""
        stream = substream(
            self.seeds.stream, self.times.number, _METHOD + 2 * self.times.part
        )
        return substream(stream, purpose, number)

    def event_stream(self, purpose: int) -> Stream:
        """Return a stream for the step's events, apart from all streams of `stream`."""
        number = EVENTS + 1 + self.times.number.astype(jnp.uint32)
        return substream(substream(self.seeds.stream, number, self.times.part), purpose)

    def draw(self, distribution: Callable[..., Array], purpose: int, count: int) -> Array:
        """Draw `count` numbers for each trajectory, independent of its noise."""
        indices = self.ensemble.indices()
        return distribution(self.stream(purpose), indices, count, self.states.dtype)

    def with_dt(self, dt: Time) -> Self:
        """Return this step with the length `dt`, and its scheme prepared for that."""
        scheme = self.scheme.prepared(self.dynamics, self.t, dt)
        return replace(self, times=self.times._replace(dt=dt), scheme=scheme)

    def response(self, x: State) -> PyTree[Array]:
        """Return the coefficients of the scheme's linear response to noise at `x`."""
        return self.scheme.response(self.dynamics, self.t, self.dt, x)

    def increment(self, x: State) -> Callable[[Noise], State]:
        """Return the linear map from the noise to what it adds to the step from `x`."""
        return functools.partial(self.scheme.increment, self.dynamics, self.response(x))

    def pull(self, x: State, slope: State) -> Noise:
        """Pull a gradient by the state back through `increment`, to one by the noise."""
        return self.dynamics.diffusion.transposed(self.increment(x), slope)

    def take(self, noise: Noises) -> States:
        """Return the states that the scheme reaches with this noise."""
        advance = functools.partial(self.scheme.step, self.dynamics, self.t, self.dt)
        return self.retracted(self.each(advance)(self.states, noise, self._auxiliary()))

    def take_compensated(self, noise: Noises) -> tuple[States, States | None]:
        """Return the states that `take` reaches, and their new rounding residue.

        This is Kahan's compensated summation: the scheme steps from the residue, with the
        origin moved to the state, and what the state cannot hold of the result is kept for
        the next step. Without a `residue`, the step is a plain one.
        """
        if self.residue is None:
            return self.take(noise), None
        is_slow = self.scheme.slow_components(self.dynamics, self.dt)

        def change(origin: State, *inputs: Array) -> State:
            return self.scheme.step(self.dynamics.around(origin), self.t, self.dt, *inputs)

        origins = jnp.where(is_slow[:, None], self.states, 0)
        starts = jnp.where(is_slow[:, None], self.residue, self.states)
        changes = materialised(self.each(change)(origins, starts, noise, self._auxiliary()))
        ends = origins + changes
        # Without the barrier, a compiler may cancel the origins.
        rounded = lax.optimization_barrier(lax.stop_gradient(ends))
        residue = lax.stop_gradient(changes - (rounded - origins))
        return self.retracted(ends), finite(residue)

    def _auxiliary(self) -> Noises:
        return self.draw(normals, AUXILIARY, self.scheme.num_auxiliary(self.dynamics))

    def retracted(self, ends: States) -> States:
        """Return the `ends` of the step retracted onto the manifold, if there is one."""
        if (surface := self.dynamics.surface) is None:
            return ends
        retracted = functools.partial(surface.retracted, self.t + self.dt)
        return each(retracted)(materialised(ends))
