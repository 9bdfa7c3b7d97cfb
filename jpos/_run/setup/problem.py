"""The checked arguments that define one ensemble."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jpos._base.host import namespace
from jpos._base.state import Layout, State, StateFunction, Time, as_arrays
from jpos._problem.initial import AbstractDistribution, ContinuedEnsembles, Samples
from jpos._problem.sde import SDE
from jpos._problem.timeline import Graded, Timeline
from jpos._problem.updates import schedule_of
from jpos._sampling.methods import AbstractMethod, Combined, Independent
from jpos._step.schemes.base import AbstractScheme
from jpos._trace.snapshot import Snapshot

# The number of states from each end of a run at which the user's functions are tested.
NUM_PROBES = 32


class Problem(eqx.Module):
    """The arguments of `solve`, but for the key and the number of replicas.

    Each of the user's functions is held as a snapshot, for states with this `layout`.
    Fields that are not listed here are the arguments of the same name.

    Attributes:
        ts: The save times, which by default are `t1` alone.
        num_steps: A Python integer where reverse mode needs that, and otherwise an array.
        layout: How the user's state maps to a flat real vector.
        splits_steps: Whether a save time, a breakpoint or an update may lie inside a step.
        times_vary: Whether a derivative may be asked for by a time that coincides with a
            save time.
        origin: If the run starts late, the time from which all its times are counted.
        is_extrapolated: Whether `estimate` extrapolates the means over grids and sizes. The
            step error must then be the scheme's own, and the run has either ranks or
            constraints, never both.
    """

    sde: SDE
    initial: AbstractDistribution
    observables: list[Any] | None
    method: AbstractMethod
    scheme: AbstractScheme
    measure: StateFunction
    t0: Time
    t1: Time
    ts: Float[Array, " times"]
    step_ts: Float[Array, " edges"] | None
    num_steps: Any
    layout: Layout = eqx.field(static=True)
    num_samples: int = eqx.field(static=True)
    save_paths: bool = eqx.field(static=True)
    splits_steps: bool = eqx.field(static=True)
    times_vary: bool = eqx.field(static=True)
    origin: Time | None = None
    is_extrapolated: bool = eqx.field(static=True, default=False)

    @property
    def reads_time(self) -> bool:
        """Whether any of the user's functions reads the time."""
        nodes = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Snapshot))
        return any(node.reads_time for node in nodes if isinstance(node, Snapshot))

    def absolute(self, times: Any) -> Any:
        """Return the user's own times for `times` that are counted from the origin.

        The results are rounded to the type of `times`.
        """
        return (
            times if self.origin is None else times + namespace(times).asarray(self.origin)
        )

    def sampled_start(self, key: PRNGKeyArray) -> State:
        """Return one draw from the initial distribution, as a flat state."""
        return self.layout.flatten(as_arrays(self.initial.sample(key)))

    def first_probes(self) -> tuple[Float[Array, " probes"], Float[Array, "probes dim"]]:
        """Return equally spaced times across the run, and as many draws of the start.

        The user's functions are tested at these points. The key is fixed, so a test does
        not depend on the run's noise.
        """
        keys = jax.random.split(jax.random.key(0), NUM_PROBES)
        starts = jax.vmap(self.sampled_start)(keys)
        return jnp.linspace(self.t0, self.t1, NUM_PROBES, dtype=starts.dtype), starts

    def without_sampling(self) -> Self:
        """Return the problem with one independent path and one step, for code that reads
        only the equation. Such code is then not compiled again for other sizes or methods.
        """
        sizes = {"num_samples": 1, "num_steps": 1, "step_ts": None}
        return dataclasses.replace(self, method=Independent(), observables=None, **sizes)

    def with_breakpoints(self, times: Any) -> Self:
        sde = eqx.tree_at(
            lambda sde: sde.breakpoints, self.sde, times, is_leaf=lambda node: node is None
        )
        return dataclasses.replace(self, sde=sde, splits_steps=True)

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"] | None:
        """The breakpoints of the equation, and the times of its updates."""
        if not self.sde.updates:
            return self.sde.breakpoints
        parts = self.sde.breakpoints, *(update.times for update in self.sde.updates)
        return jnp.concatenate([times for times in parts if times is not None])

    @property
    def timeline(self) -> Timeline:
        dates = schedule_of(self.sde.updates)
        origin = self.origin if self.origin is not None and self.reads_time else None
        times = self.t0, self.t1, self.ts, self.breakpoints, dates, origin, self.num_steps
        return Timeline(*times) if self.step_ts is None else Graded(*times, self.step_ts)

    @property
    def num_extra_actions(self) -> int:
        """An upper bound on the actions that a run takes besides one for each step.

        The times must not be traced.
        """
        breakpoints = () if self.sde.breakpoints is None else self.sde.breakpoints
        num_breaks = np.count_nonzero(np.asarray(breakpoints) < float(self.t1))
        return len(self.ts) + int(num_breaks) + sum(len(u.times) for u in self.sde.updates)

    @property
    def has_stopped_paths(self) -> bool:
        """Whether the problem continues a run in which paths could stop."""
        return (
            isinstance(self.initial, ContinuedEnsembles) and self.initial.stops is not None
        )

    @property
    def has_events(self) -> bool:
        """Whether a path can meet a wall or a face of the support, can jump or be split, or
        may have stopped earlier.
        """
        return self.has_outcomes or self.sde.support is not None or self.method.splits_paths

    @property
    def has_independent_paths(self) -> bool:
        """Whether neither the method nor a mean field ties the paths together."""
        return self.method.has_independent_paths and self.sde.mean_field is None

    @property
    def is_weighted(self) -> bool:
        """Whether the paths are split, or continue a run in which they were."""
        return self.method.splits_paths or self.inherits_weights

    @property
    def inherits_weights(self) -> bool:
        initial = self.initial
        return isinstance(initial, ContinuedEnsembles) and initial.weights is not None

    @property
    def has_outcomes(self) -> bool:
        """Whether something besides the normal noise of the steps decides a path's fate."""
        return self.sde._has_events or self.has_stopped_paths

    @property
    def is_ranked(self) -> bool:
        """Whether ranks take the place of dense constraints.

        With a support alone, the user can still choose the constraints.
        """
        is_default = self.method == Combined() and self.observables is None
        return self.has_outcomes or (self.has_events and is_default)

    @property
    def order(self) -> int:
        """The weak order that can be counted on, which a boundary lowers to 1."""
        return self.scheme.order if self.sde.boundary is None else 1

    @property
    def branch(self) -> UInt32[Any, ""]:
        """The number of the key's independent sequence of noise that the run uses.

        States that may have come from a run with the same key must not meet its noise
        again.
        """
        if isinstance(self.initial, ContinuedEnsembles):
            return self.initial.branch
        if isinstance(self.initial, Samples):
            # The bits are inverted and halved, to stay clear of 0, 1, 2 and so on.
            time = lax.stop_gradient(self.absolute(self.t0)).astype(jnp.float32)
            return ~lax.bitcast_convert_type(time, jnp.uint32) >> 1
        return np.zeros((), np.uint32)
