"""The loop over the actions of one run, on any grid.

An action takes a step, applies an update and fills a record, each only if the grid calls
for it.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jpos._base.diagnostics import Diagnostics
from jpos._base.ensemble import Ensemble, each
from jpos._base.state import States, Time
from jpos._problem.initial import ContinuedEnsembles
from jpos._problem.mean_field import Field
from jpos._problem.timeline import Action, Timeline
from jpos._run.plan.plan import Plan
from jpos._run.plan.targets import has_choices
from jpos._run.setup.fields import in_field, in_field_of
from jpos._run.setup.problem import Problem
from jpos._sampling.dense.generator_rule import Choices
from jpos._step.events.weights import scores_of, weighted_mean
from jpos._step.step import Seeds
from jpos._step.thresholds.measure import with_switches
from jpos._step.thresholds.smoothing import Inflow
from jpos._step.thresholds.updates import Cells
from jpos._trace.autodiff import SAVED

from .advance import Paths, advance, step_of, updated
from .carry import Carry, Record
from .coupling import advance_coupled
from .rates import with_rate, without_rate
from .splitting import split_after, split_first

_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)
# Reverse mode keeps the solutions of iterations, so that it need not iterate again.
_KEEP_ROOTS = jax.checkpoint_policies.save_only_these_names(SAVED)
# Reverse mode stores the states of every step if they total at most this many numbers.
_MAX_STORED = 2**18


@dataclass(frozen=True)
class Loop:
    """The run of one replica along a grid, on this device's share of its ensemble.

    It records the mean of the measure. A subclass may override `record` and `watch` to keep
    other things.

    Attributes:
        plan: The parts that make up a step.
        ensemble: The paths on this device, and sums over all devices.
        seeds: The replica's random stream, and any Sobol points.
        grid: Where steps end, and when to update and to save.
        planner: Makes that plan for a problem. It is called again for each mean field.
    """

    plan: Plan
    ensemble: Ensemble
    seeds: Seeds
    grid: Timeline
    planner: Callable[[Problem], Plan]

    def begin(self, replica: Any = 0) -> Carry:
        """Return the carry at `t0`. In a continued run, `replica` selects the ensemble."""
        plan, ensemble, seeds = self.plan, self.ensemble, self.seeds
        problem, dtype, zero = plan.problem, plan.layout.dtype, jnp.zeros((), jnp.int32)
        t0, t1 = problem.t0.astype(dtype), problem.t1.astype(dtype)
        initial, stopped, last_update = problem.initial, None, None
        weights = jnp.ones(ensemble.indices().shape, dtype) if problem.is_weighted else None
        if isinstance(initial, ContinuedEnsembles):
            if initial.weights is not None:
                weights = ensemble.local_part(initial.weights[replica]).astype(dtype)
            stopped, last_update = (
                ensemble.local_part(initial.stopped(replica)),
                initial.last_update,
            )
            initial = initial.replica(replica)
        states, start = plan.start(initial, plan.dynamics, t0, plan.source, seeds, ensemble)
        if (surface := plan.dynamics.surface) is not None:
            states = each(functools.partial(surface.admitted, t0))(states)
        states, history = plan.events.begin(states, (t0, t1), stopped, ensemble, seeds)
        carry = Carry(
            elapsed=jnp.zeros_like(t0),
            states=states,
            num_done=zero,
            num_saved=zero,
            on_grid=jnp.array(True),
            failed_at=jnp.full_like(t0, jnp.inf),
            start=start,
            diagnostics=Diagnostics.none(dtype),
            records=None,
            history=history,
            memory=plan.source.first_memory(seeds, states),
            choices=Choices.none() if has_choices(plan.projection) else None,
            num_updated=problem.timeline.num_updates_before(last_update, dtype),
            residue=jnp.zeros_like(states) if plan.compensates else None,
            cells=Cells.whole(states) if any(plan.softening.updates) else None,
            weights=weights,
        )
        if plan.splitter is not None:
            carry = split_first(plan, ensemble, seeds, t0, carry)
        records = jax.tree.map(
            lambda leaf: jnp.zeros(problem.ts.shape + leaf.shape, leaf.dtype),
            jax.eval_shape(self.record, t0, carry),
        )
        return self.watch(t0, carry._replace(records=records))

    def run(
        self,
        carry: Carry,
        count: Any,
        report: Callable[[Array], None] | None = None,
    ) -> Carry:
        """Return the carry after `count` more actions.

        A traced `count` gives a `fori_loop`. A Python integer gives a scan, which supports
        reverse mode, and may be rounded up, since actions beyond the end do nothing. A
        large run, or one with a `report`, is a checkpointed scan of scans, for which
        reverse mode stores the states of about `2 sqrt(count)` actions. `report` receives
        the fraction that is done after each inner scan.
        """
        act = self._expecting(self.grid.usual_dt)._act
        if not isinstance(count, int):
            return lax.fori_loop(0, count, lambda _, carry: act(carry), carry)
        if report is None and count * carry.states.size <= _MAX_STORED:
            return lax.scan(lambda carry, _: (act(carry), None), carry, length=count)[0]
        inner = math.isqrt(count)
        outer = -(-count // inner)

        @_recomputed
        def between_checkpoints(carry: Carry) -> Carry:
            return lax.scan(lambda carry, _: (act(carry), None), carry, length=inner)[0]

        def segment(carry: Carry, index: Array) -> tuple[Carry, None]:
            carry = between_checkpoints(carry)
            if report is not None:
                report((index + 1) / outer)
            return carry, None

        return lax.scan(segment, carry, jnp.arange(outer))[0]

    def record(self, t: Time, carry: Carry) -> Any:
        """Return what is to be kept at the save time `t`."""
        values = self._packed_values(t, carry.states)
        scores = scores_of(carry.history, carry.cells)
        mean = weighted_mean(values, scores, self.ensemble.weighted(carry.weights))
        if self.plan.follows_switches:
            arguments = t, carry.states, scores, self._inflow(carry), self.ensemble
            mean = with_switches(mean, self.plan.packed_measure, *arguments)
        paths = carry.states if self.plan.problem.save_paths else None
        return Record(mean, carry.diagnostics, paths)

    def watch(self, t: Time, carry: Carry) -> Carry:
        """Inspect the states at the start and after every action, whether saved or not.
        Here, note the first time at which one is not finite.
        """
        failed = self.ensemble.any(jnp.any(~jnp.isfinite(carry.states), axis=0))
        first = jnp.where(failed, jnp.minimum(carry.failed_at, t), carry.failed_at)
        return carry._replace(failed_at=lax.stop_gradient(first))

    def plan_at(self, t: Time, states: States) -> Plan:
        """Return the plan, with any mean field held at that of these `states`."""
        problem = self.plan.problem
        if problem.sde.mean_field is None:
            return self.plan
        return self.planner(in_field_of(problem, t, states, self.ensemble))

    def _plan_in(self, field: Field) -> Plan:
        return self.planner(in_field(self.plan.problem, field))

    def split(self, action: Action, carry: Carry) -> Carry:
        """Return the carry after its paths have been split and merged."""
        return split_after(self.plan, self.ensemble, self.seeds, action, carry)

    def _act(self, carry: Carry) -> Carry:
        """Take the next action: any step, then any update, any save and any splitting."""
        grid = self.grid
        action, position = grid.next(carry.position)
        old = Paths(*(getattr(carry, name) for name in Paths._fields))
        nothing = Diagnostics.none(carry.elapsed.dtype)

        # Inside the `cond`, the recomputation fuses with the backward pass.
        @functools.partial(_recomputed, policy=_KEEP_ROOTS)
        def move() -> tuple[Paths, Diagnostics]:
            arguments = self.ensemble, self.seeds, action.step, old
            if self.plan.problem.sde.mean_field is None:
                return advance(self.plan, *arguments)
            return advance_coupled(self.plan, self._plan_in, *arguments)

        paths, diagnostics = lax.cond(action.moves, move, lambda: (old, nothing))
        if grid.dates is not None:
            date = (values[carry.num_updated] for values in grid.dates)
            update = functools.partial(updated, self.plan, self.ensemble, self.seeds, *date)
            paths = lax.cond(action.updates, _recomputed(update), lambda same: same, paths)
        carry = carry._replace(**position._asdict(), **paths._asdict())
        if carry.choices is not None:
            choices = carry.choices.added(diagnostics.choices, action.step.number, grid)
            carry = carry._replace(choices=choices)
        if carry.diagnostics is not None:
            carry = carry._replace(diagnostics=carry.diagnostics.merge(diagnostics))
        carry = self.watch(action.time, carry)
        write = _recomputed(lambda: self._written(carry, action, grid))
        carry = carry._replace(records=lax.cond(action.saves, write, lambda: carry.records))
        if self.plan.splitter is None:
            return carry
        is_due = action.moves & (carry.num_done < grid.num_steps)
        return lax.cond(is_due, self.split, lambda _, same: same, action, carry)

    def _written(self, carry: Carry, action: Action, grid: Timeline) -> Any:
        """Return the records with the slot of this `action` filled.

        If the times may be differentiated, the mean also gets its derivative by the save
        time, or a refusal of that if there are events.
        """
        record, problem = self.record(action.time, carry), self.plan.problem
        if problem.times_vary and problem.has_events:
            record = record._replace(mean=without_rate(record.mean, action))
        elif problem.times_vary:
            times = grid.next(carry.position)[0].step
            plan = self.plan_at(action.time, carry.states)
            ahead = step_of(plan, self.ensemble, self.seeds, times, carry.states)
            mean = with_rate(record.mean, action, ahead, self._packed_values)
            record = record._replace(mean=mean)
        return jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, action.slot, 0),
            carry.records,
            record,
        )

    def _inflow(self, carry: Carry) -> Inflow:
        """Return which paths updates or jumps still act on, and whether an update has just
        been made.
        """
        problem, history = self.plan.problem, carry.history
        has_maps = bool(problem.sde.updates or problem.sde.jumps)
        paths = jnp.full(carry.states.shape[1], has_maps)
        paths &= True if history is None else history.moving
        return Inflow(paths, problem.timeline.has_just_updated(carry.position))

    def _expecting(self, dt: Time | None) -> Self:
        """Return this loop with its scheme prepared once for all steps of length `dt`."""
        plan, dtype = self.plan, self.plan.layout.dtype
        # A step that ends at a save time has to carry the derivative by that time.
        if dt is None or plan.problem.times_vary:
            return self
        times = plan.problem.t0.astype(dtype), dt.astype(dtype)
        scheme = plan.scheme.prepared(plan.dynamics, *times)
        return replace(self, plan=replace(plan, scheme=scheme))

    def _packed_values(self, t: Time, states: States) -> dict[str, Array]:
        return self.plan.packing.pack(self.plan.values(t, states))
