"""The run of one ensemble on one grid, and the statistics that the error bounds need.

`SummaryTask` is the task that `estimate` and `total_error` compile, `SummaryLoop` is its
loop, and a `RunRecord` is what they keep of the result.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jpos._base.ensemble import Ensemble, finite
from jpos._base.random.streams import substream, words
from jpos._base.scaling import reciprocal
from jpos._base.state import States, Time
from jpos._base.xla import joined, sliced
from jpos._problem.initial import resampled
from jpos._problem.timeline import Action
from jpos._run.loop.carry import Carry
from jpos._run.loop.loop import Loop
from jpos._run.loop.task import AbstractTask, Inputs, Resumed
from jpos._run.plan.plan import Plan
from jpos._run.plan.targets import with_choices
from jpos._run.setup.fields import in_probing_field
from jpos._run.setup.problem import Problem
from jpos._sampling.dense.generator_rule import Choices
from jpos._sampling.splitting.goals import Goals
from jpos._step.dynamics import Dynamics
from jpos._step.step import START, Seeds
from jpos._trace.interpreter import can_trace

from .faces import layer_error
from .reach import reach_of
from .roughness import Roughness, Survey
from .tails import Stages
from .unseen import unseen_effects

# About the most steps that measure the roughness in a run for a steady state.
_STEADY_SURVEYS = 256
# The user's own score may lead to no goal whose `Stages` could be checked. Its paths must
# then be this many times more numerous before their tail is trusted.
_DOUBT = 4

# Maps the equation, the time and the states to entries whose mean is known to be zero.
ControlVariates = Callable[[Dynamics, Time, States], Inexact[Array, "entries samples"]]


class Summary(NamedTuple):
    """The statistics of an ensemble at a save time.

    `centre` and `width` have a value for each coordinate of the state, and the other fields
    for each entry of the measure. All means and deviations have the weights of the paths.

    Attributes:
        mean: The mean over the paths.
        spread: The mean absolute deviation from `mean`.
        peak: The largest absolute deviation from `mean`.
        rare: Whether most paths have one and the same value, as for a rare event.
        reach: For a `rare` entry, the size of a deviation from that value. If no path has
            one, it is sought at states that the ensemble has not reached.
        centre: The mean of the states.
        width: The mean absolute deviation of the states.
        by_group: The unweighted mean in each group of the paths, if they are grouped.
        unflipped: The effect of a switch that no path has flipped, if there are switches.
        grain: In float32, how much the rounding of the states can move the mean.
        layer: With a support, how much the mean may depend on the paths beside a face.
        stages: With weights, how well the paths resolve the way to each wall and threshold.
    """

    mean: Any
    spread: Any
    peak: Any
    rare: Any
    reach: Any
    centre: Any
    width: Any
    by_group: Any = None
    unflipped: Any = None
    grain: Any = None
    layer: Any = None
    stages: Stages | None = None


class Place(NamedTuple):
    """Where a run has put the ensemble. `Summary` and `RunRecord` explain the fields."""

    centre: Any
    width: Any
    extent: Any


class RunRecord(NamedTuple):
    """What the error bounds keep of one ensemble's run on one grid.

    Attributes:
        summary: The statistics at each save time, from early to late.
        roughness: The roughness of the coefficients along the steps.
        extent: The largest absolute value that each coordinate of one path has had.
    """

    summary: Summary
    roughness: Roughness
    extent: Any

    @classmethod
    def of(cls, carry: Carry) -> "RunRecord":
        """Extract the record from the last carry of a `SummaryLoop`."""
        return cls(carry.records, carry.watched.roughness, carry.watched.extent)

    @property
    def place(self) -> Place:
        return Place(self.summary.centre, self.summary.width, self.extent)


class SummaryTask(AbstractTask):
    """The task of running ensembles on grids that share a Brownian path.

    The grid is an input of each run, so one compiled program serves all grids.

    Attributes:
        num_probes: The most paths that measure the roughness.
        num_groups: The number of equal groups of paths in which the mean is also taken.
        choices: The solve's choices of targets, which these ensembles are to follow.
        controls: Control variates that are subtracted from the measure.
    """

    num_probes: int = eqx.field(static=True)
    num_groups: int = eqx.field(static=True, default=1)
    choices: Choices | None = None
    controls: ControlVariates | None = None

    @property
    def loop_type(self) -> "type[SummaryLoop]":
        return SummaryLoop

    def problem_for(self, inputs: Inputs) -> Problem:
        def rows() -> Array:
            stream = substream(inputs.stream, 0, START)
            return words(stream, jnp.arange(self.size, dtype=jnp.uint32), 1)[0]

        initial = resampled(
            self.problem.initial, rows, self.problem.sde.mean_field is not None
        )
        return dataclasses.replace(self.problem, initial=initial)

    def plan(self, inputs: Inputs, problem: Problem) -> Plan:
        grid = inputs.grid
        assert grid is not None
        plan = Plan.of(problem, lambda _: grid.subintervals)
        projection = with_choices(plan.projection, self.choices, problem.timeline)
        return dataclasses.replace(plan, projection=projection)

    def loop(self, plan: Plan, ensemble: Ensemble, seeds: Seeds, inputs: Inputs) -> Loop:
        assert inputs.grid is not None
        grid = self.problem.timeline.padded(*inputs.grid.steps, inputs.grid.usual_dt)
        probes, steady = (self.num_probes, inputs.surveys), (self.controls, inputs.resumed)
        run = plan, ensemble, seeds, grid, functools.partial(self.plan, inputs)
        return self.loop_type(*run, *probes, self.num_groups, *steady)


@dataclasses.dataclass(frozen=True)
class SummaryLoop(Loop):
    """A loop that records a `Summary` at each save time, and watches with a `Survey`.

    Attributes:
        num_probes: The number of paths, from the first on, that measure the roughness.
        surveys: Whether this run measures the roughness. The flag is traced.
        num_groups: The number of equal groups of paths in which the mean is also taken.
        controls: Control variates that are subtracted from the measure.
        resumed: In a run for a steady state, the states that it may begin with.
    """

    num_probes: int
    surveys: Any
    num_groups: int
    controls: ControlVariates | None
    resumed: Resumed | None

    def begin(self, replica: Any = 0) -> Carry:
        """Return the first carry, less what no bound needs, which is then not compiled."""
        carry = super().begin(replica)._replace(start=None, diagnostics=None, choices=None)
        if self.resumed is None:
            return carry
        (states, moving, is_given), history = self.resumed, carry.history
        states = jnp.where(is_given, states, carry.states)
        history = history and history._replace(
            moving=jnp.where(is_given, moving, history.moving)
        )
        return self.watch(
            self.grid.t0, carry._replace(states=states, history=history, watched=None)
        )

    def watch(self, t: Time, carry: Carry) -> Carry:
        states, survey = carry.states[:, : self.num_probes], carry.watched
        if survey is None:
            survey = Survey.of(carry.elapsed, states)
            if self.plan.dynamics.surface is not None:
                # A start off the manifold is not finite, and must not pass for a blow-up.
                carry = super().watch(t, carry)
            return carry._replace(watched=survey.extended(self.ensemble, states))

        # A run for a steady state is long and alike throughout, so a few steps suffice.
        stride, is_due, skipped = 1, self.surveys, survey
        if self.resumed is not None:
            stride = _survey_stride(self.grid.num_steps)
            is_due &= carry.num_done % stride == 0
            skipped = survey._replace(elapsed=carry.elapsed, states=states)

        def surveyed() -> Survey:
            place = self.grid, carry.position, states
            return survey.after(self._probing_plan(t, carry), self.ensemble, *place, stride)

        after = lax.cond(is_due, surveyed, lambda: skipped)
        return carry._replace(watched=after.extended(self.ensemble, states))

    def _probing_plan(self, t: Time, carry: Carry) -> Plan:
        """Return the plan for a survey, in which a mean field follows the mean chord."""
        problem, survey = self.plan.problem, carry.watched
        if problem.sde.mean_field is None:
            return self.plan
        # Only the first few paths are surveyed, so their mean move stands for all.
        moves = carry.states[:, : self.num_probes] - survey.states
        velocity = moves.mean(axis=1) * reciprocal(carry.elapsed - survey.elapsed)
        return self.planner(
            in_probing_field(problem, t, carry.states, self.ensemble, velocity)
        )

    def split(self, action: Action, carry: Carry) -> Carry:
        """Split the paths, and let the survey follow the copies."""
        carry = super().split(action, carry)
        probes = carry.states[:, : self.num_probes]
        return carry._replace(watched=carry.watched._replace(states=probes))

    def record(self, t: Time, carry: Carry) -> Summary:
        loop = dataclasses.replace(self, plan=self.plan_at(t, carry.states))
        summary = loop._summary(t, carry)
        if (weights := carry.weights) is None:
            return summary
        plan, ensemble, states = self.plan, self.ensemble, carry.states
        deviations = (
            jnp.abs(self._entries(t, states) - summary.mean[:, None]) * weights[None]
        )
        place = t, states, ensemble.weighted(weights), plan.equation.updates_switch
        goals = Goals.of(plan.events.domain, plan.measure.function, *place)
        is_given = plan.splitter is not None and plan.splitter.score is not None
        # An outcome that no path has had may be as likely as the heaviest path.
        reach, unflipped = jax.tree.map(
            lambda effect: effect * ensemble.max(weights),
            (summary.reach, summary.unflipped),
        )
        return summary._replace(
            peak=ensemble.max(deviations) * (_DOUBT if is_given else 1),
            # The bulk descends from few paths, so its place is too noisy to compare grids
            # by. Only a blow-up still shows.
            centre=0 * summary.centre,
            width=1 + 0 * summary.width,
            reach=reach,
            unflipped=unflipped,
            stages=Stages.of(goals, weights, deviations, ensemble),
        )

    def _summary(self, t: Time, carry: Carry) -> Summary:
        ensemble, states = self.ensemble.weighted(carry.weights), carry.states
        values = self._entries(t, states)
        if self.controls is not None:
            values -= self.controls(self.plan.equation.dynamics, t, states)
        (mean, deviations, spread), (centre, _, width) = _spreads(ensemble, values, states)
        peak, least = ensemble.max(jnp.stack([deviations, -deviations]))
        rare = ensemble.mean((deviations == -least[:, None]).astype(jnp.float32)) > 0.5
        usual = self.plan, self._entries, t, states, ensemble, (centre, mean), -least
        place = t, states, self.ensemble, carry.num_done
        groups = values.reshape(len(values), self.num_groups, -1)
        return Summary(
            mean=mean,
            spread=spread,
            peak=peak,
            rare=rare,
            reach=lax.cond(
                jnp.any(rare), lambda: reach_of(*usual), lambda: jnp.zeros_like(least)
            ),
            centre=centre,
            width=width,
            by_group=groups.mean(axis=-1).T if self.num_groups > 1 else None,
            unflipped=unseen_effects(self.plan, self._entries, *place),
            grain=self._grain(t, states, ensemble),
            layer=self._layer(t, carry, ensemble),
        )

    def _layer(
        self, t: Time, carry: Carry, ensemble: Ensemble
    ) -> Float[Array, " entries"] | None:
        if (support := self.plan.events.support) is None:
            return None
        dt = carry.elapsed / jnp.maximum(carry.num_done, 1).astype(t.dtype)
        entries, place = functools.partial(self._entries, t), (t, dt, carry.states)
        return layer_error(support, self.plan.dynamics, entries, *place, ensemble)

    def _grain(
        self, t: Time, states: States, ensemble: Ensemble
    ) -> Float[Array, " entries"] | None:
        """Return how much rounding the states to float32 can move each entry, or `None`.

        The effect counts for a measure that is a small difference of large numbers. It is
        the JVP of the measure along a tangent of the size of the rounding.
        """
        weights = (
            np.random.default_rng(0).uniform(1, 2, (len(states), 1)).astype(states.dtype)
        )
        weights[1::2] *= -1

        def changes(states: States) -> Array:
            errors = jnp.finfo(states.dtype).eps * weights * jnp.abs(states)
            return jax.jvp(functools.partial(self._entries, t), (states,), (errors,))[1]

        if states.dtype != np.float32 or not can_trace(changes, states):
            return None
        return ensemble.mean(finite(jnp.abs(changes(states))))

    def _entries(self, t: Time, states: States) -> Inexact[Array, "entries samples"]:
        return entries_of(self.plan, t, states)


def _spreads(
    ensemble: Ensemble, *parts: Inexact[Array, "_ samples"]
) -> Iterator[tuple[Array, ...]]:
    """Yield the means, absolute deviations and mean absolute deviations of each part.

    A sum over the paths takes long to compile, so the parts share their sums.
    """
    rows = jnp.concatenate(parts)
    means = ensemble.mean(rows)
    deviations = jnp.abs(rows - means[:, None])
    spreads, first = ensemble.mean(deviations), 0
    for part in parts:
        span, real = slice(first, first := first + len(part)), part.real.dtype
        mean = means[span] if jnp.iscomplexobj(part) else means[span].real
        yield (
            mean.astype(part.dtype),
            *(a[span].astype(real) for a in (deviations, spreads)),
        )


def entries_of(plan: Plan, t: Time, states: States) -> Inexact[Array, "entries samples"]:
    """Return the measure of each path, flattened into entries."""
    leaves = jax.tree.leaves(plan.values(t, states))
    return joined([leaf.reshape(-1, states.shape[1]) for leaf in leaves])


def num_surveyed(num_steps: int) -> int:
    """Return how many steps of a run for a steady state measure the roughness."""
    return num_steps // _survey_stride(num_steps)


def _survey_stride(num_steps: Any) -> Any:
    return 1 + num_steps // _STEADY_SURVEYS


def like_measure(entries: Any, like: Any) -> Any:
    """Unflatten the last axis of `entries` into the measure's pytree, given by `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts = sliced(entries, [leaf.size for leaf in leaves])
    return structure.unflatten(
        (part if leaf.dtype.kind == "c" else part.real).reshape(
            entries.shape[:-1] + leaf.shape
        )[()]
        for part, leaf in zip(parts, leaves, strict=True)
    )
