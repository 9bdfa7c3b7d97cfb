"""One ensemble's way from `t0` to `t1`, a turn at a time.

A turn goes to the next grid point or the next save time, whichever comes first. A save
time inside a step thus splits it, and is as accurate as any other.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ._ensemble import Ensemble, each
from ._initial import AbstractDistribution, layout_of
from ._methods.base import AbstractMethod, Noises, Step
from ._noise import Stream, normals, substream
from ._observables.base import States
from ._observables.basis import Basis
from ._observables.defaults import default_blocks
from ._observables.function import Observables, make_blocks, trace_on_state
from ._projection.noise import SAVED, Diagnostics
from ._schemes.base import AbstractScheme
from ._sde import SDE, Dynamics, Time, UserFunction, make_dynamics
from ._start import start
from ._tracing import Traced

# The second counter of a replica's substreams. Steps that begin at a save time between
# two grid points use the numbers from `_SPLIT` on.
_START, _NOISE, _METHOD, _SPLIT = range(4)

_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)
_KEEP_ROOTS = jax.checkpoint_policies.save_only_these_names(SAVED)


class Problem(eqx.Module):
    """The checked arguments of `solve` that define one ensemble."""

    sde: SDE
    initial: AbstractDistribution
    args: PyTree
    observables: Observables | None
    method: AbstractMethod
    scheme: AbstractScheme
    measure: UserFunction
    t0: Time
    t1: Time
    ts: Float[Array, " times"]
    num_samples: int = eqx.field(static=True)
    save_paths: bool = eqx.field(static=True)
    # The ensemble size that `observables=None` is chosen for, if not `num_samples`.
    nominal_samples: int | None = eqx.field(static=True, default=None)


def dynamics_of(problem: Problem) -> Dynamics:
    return make_dynamics(problem.sde, layout_of(problem.initial), problem.args)


class Record(NamedTuple):
    """What is kept at a save time. `diagnostics` covers all steps up to it."""

    mean: PyTree
    diagnostics: Diagnostics
    states: States | None


class Carry(NamedTuple):
    """All that is needed to continue a run."""

    elapsed: Time
    states: States
    num_done: Int[Array, ""]
    num_saved: Int[Array, ""]
    on_grid: Bool[Array, ""]
    failed_at: Time
    start: Diagnostics
    diagnostics: Diagnostics
    records: Record


@dataclass(frozen=True)
class Stepper:
    """A problem, traced and ready to run on this device's share of an ensemble."""

    problem: Problem
    ensemble: Ensemble
    dynamics: Dynamics
    measure: Traced
    basis: Basis

    @classmethod
    def of(cls, problem: Problem, ensemble: Ensemble) -> "Stepper":
        dynamics = dynamics_of(problem)
        measure = trace_on_state(problem.measure, dynamics.layout, problem.args)
        budget = problem.method.default_budget
        if not budget:
            blocks = []
        elif problem.observables is None:
            size = problem.nominal_samples or ensemble.size
            blocks = default_blocks(dynamics, measure, size, budget)
        else:
            blocks = make_blocks(problem.observables, dynamics.layout, problem.args)
        return cls(problem, ensemble, dynamics, measure, Basis(blocks))

    def begin(self, stream: Stream) -> Carry:
        problem, layout = self.problem, self.dynamics.layout
        t0 = problem.t0.astype(layout.dtype)
        states, diagnostics = start(
            problem.initial,
            layout,
            self.basis,
            t0,
            substream(stream, 0, _START),
            self.ensemble,
        )
        nothing, zero = Diagnostics.none(layout.dtype), jnp.zeros((), jnp.int32)
        record = jax.eval_shape(self._record, t0, states, nothing)
        return Carry(
            elapsed=jnp.zeros_like(t0),
            states=states,
            num_done=zero,
            num_saved=zero,
            on_grid=jnp.array(True),
            failed_at=self._failed_at(jnp.full_like(t0, jnp.inf), t0, states),
            start=diagnostics,
            diagnostics=nothing,
            records=jax.tree.map(
                lambda leaf: jnp.zeros(problem.ts.shape + leaf.shape, leaf.dtype), record
            ),
        )

    def turn(
        self, carry: Carry, stream: Stream, num_steps: Any, substeps: Any = None
    ) -> Carry:
        """One turn. After at most `num_steps + len(ts)` of them, the rest do nothing.

        With `substeps`, the noise is that of a run with so many times more steps.
        """
        dtype = carry.elapsed.dtype
        t0, t1, ts = self.problem.t0, self.problem.t1, jnp.sort(self.problem.ts)
        dt = ((t1 - t0) / num_steps).astype(dtype)
        # Times are measured from `t0`, so that a distant origin costs no precision.
        saves = (ts - t0).astype(dtype)
        slack = self._slack(dt)
        slot = jnp.minimum(carry.num_saved, len(ts) - 1)
        now = carry.elapsed
        grid = (carry.num_done + 1) * dt
        unfinished = carry.num_done < num_steps
        save = (carry.num_saved < len(ts)) & ((saves[slot] <= grid + slack) | ~unfinished)
        arrive = unfinished & (~save | (saves[slot] >= grid - slack))
        move = arrive | (unfinished & (saves[slot] > now + slack))
        end = jnp.where(save, saves[slot], grid)

        # Inside the `cond`, the recomputation fuses with the backward pass.
        @functools.partial(_recomputed, policy=_KEEP_ROOTS)
        def advance() -> tuple[States, Diagnostics]:
            split = jnp.where(carry.on_grid, 0, _SPLIT + 2 * carry.num_saved)
            step = Step(
                self.dynamics,
                self.problem.scheme,
                self.ensemble,
                number=carry.num_done,
                t=(t0 + now).astype(dtype),
                dt=jnp.where(move, end - now, dt),
                states=carry.states,
                noise=self._noise(stream, carry.num_done, _NOISE + split, substeps),
                stream=substream(stream, carry.num_done, _METHOD + split),
            )
            return self.problem.method.advance(step, self.basis)

        states, diagnostics = lax.cond(
            move, advance, lambda: (carry.states, Diagnostics.none(dtype))
        )
        diagnostics = carry.diagnostics.merge(diagnostics)
        time = (t0 + end).astype(dtype)

        @_recomputed
        def write() -> Record:
            record = self._record(time, states, diagnostics)
            return jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, slot, 0),
                carry.records,
                record,
            )

        return carry._replace(
            elapsed=jnp.where(move, end, now),
            states=states,
            num_done=carry.num_done + arrive,
            num_saved=carry.num_saved + save,
            on_grid=jnp.where(move, arrive, carry.on_grid),
            failed_at=self._failed_at(carry.failed_at, time, states),
            diagnostics=diagnostics,
            records=lax.cond(save, write, lambda: carry.records),
        )

    def run(
        self, stream: Stream, num_steps: int, report: Callable[[Array], None] | None
    ) -> Carry:
        """The whole run. Reverse mode stores states for about `2 sqrt(turns)` turns."""
        turns = num_steps + len(self.problem.ts)
        inner = math.isqrt(turns)
        outer = -(-turns // inner)

        def turn(carry: Carry, _: None) -> tuple[Carry, None]:
            return self.turn(carry, stream, num_steps), None

        @_recomputed
        def turns_between_checkpoints(carry: Carry) -> Carry:
            return lax.scan(turn, carry, length=inner)[0]

        def segment(carry: Carry, index: Array) -> tuple[Carry, None]:
            carry = turns_between_checkpoints(carry)
            if report is not None:
                report((index + 1) / outer)
            return carry, None

        return lax.scan(segment, self.begin(stream), jnp.arange(outer))[0]

    def _slack(self, dt: Time) -> Time:
        """Times closer than this differ only by rounding."""
        t0, t1 = self.problem.t0, self.problem.t1
        rounding = jnp.finfo(dt.dtype).eps * (t1 - t0)
        rounding += jnp.finfo(self.problem.ts.dtype).eps * (jnp.abs(t0) + jnp.abs(t1))
        return lax.stop_gradient(jnp.minimum(4 * rounding.astype(dt.dtype), dt / 4))

    def _noise(self, stream: Stream, index: Array, purpose: Array, substeps: Any) -> Noises:
        def draw(index: Array) -> Noises:
            return normals(
                substream(stream, index, purpose),
                self.ensemble.indices(),
                self.dynamics.num_noises,
                self.dynamics.layout.dtype,
            )

        if substeps is None:
            return draw(index)
        zero = jnp.zeros_like(jax.eval_shape(draw, index))
        total = lax.fori_loop(
            0, substeps, lambda i, s: s + draw(index * substeps + i), zero
        )
        return total / jnp.sqrt(jnp.asarray(substeps, total.dtype))

    def _record(self, t: Time, states: States, diagnostics: Diagnostics) -> Record:
        def mean(values: Array) -> Array:
            inexact = jnp.issubdtype(values.dtype, jnp.inexact)
            return self.ensemble.mean(values if inexact else values.astype(t.dtype))

        values = each(functools.partial(self.measure.function, t))(states)
        kept = states if self.problem.save_paths else None
        return Record(jax.tree.map(mean, values), diagnostics, kept)

    def _failed_at(self, earlier: Time, t: Time, states: States) -> Time:
        """The first time at which a state was not finite; infinite until then."""
        broken = jnp.any(~jnp.isfinite(states), axis=0).astype(t.dtype)
        failed = self.ensemble.means([broken])[0] > 0
        return lax.stop_gradient(jnp.where(failed, jnp.minimum(earlier, t), earlier))
