"""One ensemble's way from `t0` to `t1`."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._ensemble.packing import Packing
from .._ensemble.random import Stream, normals, substream
from .._ensemble.strata import Selection
from .._ensemble.sums import Ensemble, each
from .._equation.boundaries.base import Interval
from .._equation.dynamics import Dynamics, inside
from .._equation.initial import Ensembles
from .._equation.state import Time
from .._equation.tracing import Traced, trace
from .._events.events import Crowd, Events
from .._events.history import History
from .._events.weights import weighted_mean
from .._methods.base import Noises, Step
from .._methods.choice import Choice, choose, with_events
from .._methods.independent import Independent
from .._observables.base import States
from .._projection.diagnostics import Diagnostics
from .._projection.shift import SAVED
from .._schemes.base import AbstractScheme
from .carry import Carry, Record
from .problem import Problem, dynamics_of, measure_of
from .rates import with_rate, without_rate
from .start import start
from .timeline import Span, Turn

# The second counter of a replica's substreams. Each further part of a split step takes
# the next two numbers.
_START, _NOISE, _METHOD = range(3)
# Events have a stream of their own, which no step's number reaches.
_EVENTS = np.uint32(2**31)

_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)
_KEEP_ROOTS = jax.checkpoint_policies.save_only_these_names(SAVED)

Reached = tuple[States, History | None, Diagnostics]


@dataclass(frozen=True)
class Stepper:
    """A problem, traced and ready to run on this device's share of an ensemble."""

    problem: Problem
    ensemble: Ensemble
    dynamics: Dynamics
    scheme: AbstractScheme
    measure: Traced
    choice: Choice
    events: Events | None

    @classmethod
    def of(cls, problem: Problem, ensemble: Ensemble) -> "Stepper":
        dynamics = dynamics_of(problem)
        if events := Events.of(
            problem.sde, dynamics, problem.args, problem.has_stopped_paths
        ):
            dynamics = events.fitted(problem.scheme, dynamics)
        scheme, dynamics = problem.scheme.fitted(dynamics)
        measure = trace(measure_of(problem, dynamics.layout), *dynamics.layout.example())
        t1 = problem.t1.astype(dynamics.layout.dtype)
        choice = choose(
            problem.observables,
            problem.method,
            scheme,
            dynamics,
            measure,
            problem.args,
            t1,
            ensemble.size,
        )
        if events:
            choice = with_events(
                choice, problem.method, dynamics, measure, events, t1, ensemble.size
            )
        return cls(problem, ensemble, dynamics, scheme, measure, choice, events)

    def expecting(self, dt: Time) -> "Stepper":
        """With the scheme prepared once for all steps of this length."""
        # A step that ends at a save time has to carry the derivative by that time.
        if self.problem.times_vary:
            return self
        t0, dt = (time.astype(self.dynamics.layout.dtype) for time in (self.problem.t0, dt))
        return replace(self, scheme=self.scheme.prepared(self.dynamics, t0, dt))

    def start(self, stream: Stream, replica: Any = 0) -> Reached:
        problem, layout = self.problem, self.dynamics.layout
        t0, own = problem.t0.astype(layout.dtype), substream(stream, 0, _START)
        states, diagnostics = start(
            problem.initial, self.dynamics, self.choice, t0, own, self.ensemble, replica
        )
        if self.events is None:
            return states, None, diagnostics
        stopped, own = None, substream(stream, _EVENTS)
        if isinstance(problem.initial, Ensembles):
            if not problem.initial.knows_stops:
                self.events.refuse_unknown_stops()
            stopped = self.ensemble.own(problem.initial.stopped(replica))
        return *self.events.begin(t0, states, stopped, self._crowd, own), diagnostics

    def noise(self, stream: Stream, number: Any, part: Any = 0) -> Noises:
        own, dynamics = substream(stream, number, _NOISE + 2 * part), self.dynamics
        return normals(
            own, self.ensemble.indices(), dynamics.num_noises, dynamics.layout.dtype
        )

    def step(
        self, states: States, span: Span, stream: Stream, noise: Noises | None = None
    ) -> Step:
        """The step over `span`, with its own noise unless that is given."""
        return Step(
            self.dynamics.within(span.window),
            self.scheme.prepared(self.dynamics, span.t, span.dt),
            self.ensemble,
            number=span.number,
            t=span.t,
            dt=span.dt,
            t1=self.problem.t1.astype(states.dtype),
            states=states,
            noise=self.noise(stream, span.number, span.part) if noise is None else noise,
            stream=substream(stream, span.number, _METHOD + 2 * span.part),
        )

    def advance(
        self,
        states: States,
        history: History | None,
        span: Span,
        stream: Stream,
        noise: Noises | None = None,
    ) -> Reached:
        """After the step over `span`. With events, it always draws its own noise."""

        def move(
            states: States, moving: Selection | None, noise: Noises | None
        ) -> tuple[States, Diagnostics]:
            step = self.step(states, span, stream, noise)
            return self._optimized(step._replace(moving=moving))

        if self.events is None or history is None:
            states, diagnostics = move(states, None, noise)
            return states, None, diagnostics
        early, late = (inside(span.window, t) for t in (span.t, span.t + span.dt))
        own = substream(stream, _EVENTS + 1 + span.number.astype(jnp.uint32), span.part)
        interval = Interval(early, late, span.dt)
        return self.events.advance(
            self.scheme,
            self.dynamics.within(span.window),
            interval,
            move,
            states,
            history,
            self._crowd,
            own,
        )

    @property
    def _crowd(self) -> Crowd:
        t1 = self.problem.t1.astype(self.dynamics.layout.dtype)
        return Crowd(self.ensemble, t1, self.choice.ranking)

    def _optimized(self, step: Step) -> tuple[States, Diagnostics]:
        wide, dense = self.choice.wide, self.choice.dense
        before = Diagnostics.none(step.states.dtype)
        if wide is not None:
            noise, before = wide.optimized(step)
            step = step._replace(noise=noise)
        method = self.problem.method if dense.blocks else Independent()
        states, after = method.advance(step, dense)
        return step.checked(states), before.within_step(after)

    def values(self, t: Time, states: States) -> PyTree:
        """The measure on each trajectory, as floating-point numbers."""
        values = each(functools.partial(self.measure.function, t))(states)
        return self._packing.cast(values)

    def packed_values(self, t: Time, states: States) -> dict[str, Array]:
        return self._packing.pack(self.values(t, states))

    @property
    def _packing(self) -> Packing:
        return Packing.of(self.measure.output, self.dynamics.layout.dtype)

    def begin(self, stream: Stream, replica: Any = 0) -> Carry:
        problem, dtype = self.problem, self.dynamics.layout.dtype
        states, history, diagnostics = self.start(stream, replica)
        t0, zero = problem.t0.astype(dtype), jnp.zeros((), jnp.int32)
        record = jax.eval_shape(self._record, t0, states, history, diagnostics)
        return Carry(
            elapsed=jnp.zeros_like(t0),
            states=states,
            num_done=zero,
            num_saved=zero,
            on_grid=jnp.array(True),
            failed_at=self._failed_at(jnp.full_like(t0, jnp.inf), t0, states),
            start=diagnostics,
            diagnostics=Diagnostics.none(dtype),
            records=jax.tree.map(
                lambda leaf: jnp.zeros(problem.ts.shape + leaf.shape, leaf.dtype), record
            ),
            history=history,
        )

    def turn(self, carry: Carry, stream: Stream, num_steps: Any) -> Carry:
        turn, place = self.problem.timeline.turn(carry.place, num_steps)
        nothing = Diagnostics.none(carry.elapsed.dtype)

        # Inside the `cond`, the recomputation fuses with the backward pass.
        @functools.partial(_recomputed, policy=_KEEP_ROOTS)
        def advance() -> Reached:
            return self.advance(carry.states, carry.history, turn.span, stream)

        states, history, diagnostics = lax.cond(
            turn.moves, advance, lambda: (carry.states, carry.history, nothing)
        )
        carry = carry._replace(
            **place._asdict(),
            states=states,
            history=history,
            failed_at=self._failed_at(carry.failed_at, turn.time, states),
            diagnostics=carry.diagnostics.merge(diagnostics),
        )
        write = _recomputed(lambda: self._write(carry, turn, stream, num_steps))
        return carry._replace(records=lax.cond(turn.saves, write, lambda: carry.records))

    def run(
        self,
        stream: Stream,
        replica: Any,
        num_steps: int,
        report: Callable[[Array], None] | None,
    ) -> Carry:
        """The whole run. Reverse mode stores states for about `2 sqrt(turns)` turns."""
        turns = num_steps + self.problem.timeline.num_stops
        inner = math.isqrt(turns)
        outer = -(-turns // inner)
        stepper = self.expecting((self.problem.t1 - self.problem.t0) / num_steps)

        def turn(carry: Carry, _: None) -> tuple[Carry, None]:
            return stepper.turn(carry, stream, num_steps), None

        @_recomputed
        def turns_between_checkpoints(carry: Carry) -> Carry:
            return lax.scan(turn, carry, length=inner)[0]

        def segment(carry: Carry, index: Array) -> tuple[Carry, None]:
            carry = turns_between_checkpoints(carry)
            if report is not None:
                report((index + 1) / outer)
            return carry, None

        return lax.scan(segment, self.begin(stream, replica), jnp.arange(outer))[0]

    def _write(self, carry: Carry, turn: Turn, stream: Stream, num_steps: Any) -> Record:
        record = self._record(turn.time, carry.states, carry.history, carry.diagnostics)
        if self.problem.times_vary and self.events:
            record = record._replace(mean=without_rate(record.mean, turn))
        elif self.problem.times_vary:
            ahead = self.problem.timeline.turn(carry.place, num_steps)[0].span
            step = self.step(carry.states, ahead, stream)
            record = record._replace(
                mean=with_rate(record.mean, turn, step, self.packed_values)
            )
        return jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, turn.slot, 0),
            carry.records,
            record,
        )

    def _record(
        self, t: Time, states: States, history: History | None, diagnostics: Diagnostics
    ) -> Record:
        mean = weighted_mean(self.packed_values(t, states), history, self.ensemble)
        return Record(mean, diagnostics, states if self.problem.save_paths else None)

    def _failed_at(self, earlier: Time, t: Time, states: States) -> Time:
        """The first time at which a state was not finite; infinite until then."""
        failed = self.ensemble.any(jnp.any(~jnp.isfinite(states), axis=0))
        return lax.stop_gradient(jnp.where(failed, jnp.minimum(earlier, t), earlier))
