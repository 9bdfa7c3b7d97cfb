"""What a method must provide, and the step that it is handed."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._ensemble.random import Stream, chi_squared_2, normals, signs, substream
from .._ensemble.strata import Selection
from .._ensemble.sums import Ensemble, each
from .._equation.batching import each_in_place, each_in_rows
from .._equation.dynamics import Dynamics, Noise
from .._equation.state import State, Time
from .._observables.base import States
from .._observables.basis import Basis
from .._projection.diagnostics import Diagnostics
from .._schemes.base import AbstractScheme

Noises = Float[Array, "noises samples"]

# The substreams of one step's stream.
AUXILIARY, TARGETS = 0, 1
_NUM_CHECKED = 7


class Step(NamedTuple):
    """One step of an ensemble from `states` at `t`, in a run that ends at `t1`. If paths
    can stop, it counts only for those that are `moving`."""

    dynamics: Dynamics
    scheme: AbstractScheme
    ensemble: Ensemble
    number: Int[Array, ""]
    t: Time
    dt: Time
    t1: Time
    states: States
    noise: Noises
    stream: Stream
    moving: Selection | None = None

    def normals(self, purpose: int, count: int) -> Float[Array, "count samples"]:
        """More normal numbers for each trajectory, independent of `noise`."""
        stream = substream(self.stream, purpose)
        return normals(stream, self.ensemble.indices(), count, self.states.dtype)

    def signs(self, purpose: int, count: int) -> Float[Array, "count samples"]:
        """The same for random signs."""
        stream = substream(self.stream, purpose)
        return signs(stream, self.ensemble.indices(), count, self.states.dtype)

    def chi_squared_2(self, purpose: int) -> Float[Array, " samples"]:
        """The same for one sum of two squared normal numbers."""
        stream = substream(self.stream, purpose)
        return chi_squared_2(stream, self.ensemble.indices(), self.states.dtype)

    def each(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Apply a function of the equation's coefficients to all trajectories."""
        if self.dynamics.has_grid:
            return each_in_rows(function)
        return (each_in_place if self.dynamics.has_long_state else each)(function)

    def lasting(self, dt: Time) -> "Step":
        """The same step with another length."""
        return self._replace(dt=dt, scheme=self.scheme.prepared(self.dynamics, self.t, dt))

    def response(self, x: State) -> PyTree[Array]:
        return self.scheme.response(self.dynamics, self.t, self.dt, x)

    def kick(self, x: State) -> Callable[[Noise], State]:
        """What noise adds to the step from `x`, to first order."""
        return functools.partial(self.scheme.kick, self.dynamics, self.response(x))

    def pull(self, x: State, slope: State) -> Noise:
        """From a function's gradient by the state to its gradient by the noise."""
        noise = jax.ShapeDtypeStruct(self.noise.shape[:1], self.noise.dtype)
        return jax.linear_transpose(self.kick(x), noise)(slope)[0]

    def take(self, noise: Noises) -> States:
        """The states that the scheme reaches with this noise."""
        auxiliary = self.normals(AUXILIARY, self.scheme.num_auxiliary(self.dynamics))
        one = functools.partial(self.scheme.step, self.dynamics, self.t, self.dt)
        return self.each(one)(self.states, noise, auxiliary)

    def checked(self, ends: States) -> States:
        """`ends`, or NaN if an implicit scheme failed for most of a few paths. The test
        costs many inverses, and one path that a hilltop holds does little harm."""
        if not self.scheme.is_implicit:
            return ends
        pair = jax.lax.stop_gradient(
            [part[:, :_NUM_CHECKED] for part in (self.states, ends)]
        )
        fails = each(functools.partial(self.scheme.fails, self.dynamics, self.t, self.dt))(
            *pair
        )
        return jnp.where(2 * jnp.sum(fails) > len(fails), jnp.nan, ends)


class AbstractMethod(eqx.Module):
    """How the trajectories of an ensemble take a step together.

    Attributes:
        default_budget: The most constraints that `observables=None` may choose; zero
            for a method that constrains nothing.
    """

    default_budget: ClassVar[int]

    @property
    def names_targets(self) -> bool:
        """Whether the user chose the targets, which only dense constraints have."""
        return False

    @abc.abstractmethod
    def advance(self, step: Step, basis: Basis) -> tuple[States, Diagnostics]:
        """The states at the end of the step."""
