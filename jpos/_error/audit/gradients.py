"""Selection of the tests of a run's derivatives.

The tests are attached as custom JVP rules, so none of them is compiled unless the result is
differentiated.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jpos._base.types import Flag
from jpos._problem.correlated import MultivariateNormal, is_singular
from jpos._run.plan.plan import Plan
from jpos._step.events.domain import Domain
from jpos._step.thresholds.updates import are_displaced
from jpos._trace.autodiff import Refusal, with_derivative_test
from jpos._trace.switches.flattening import has_kinks, has_steps
from jpos._trace.switches.switches import Switches

from .atoms import with_atoms_tested
from .corners import with_measure_tested
from .probes import Probes, ProbeStates
from .roots import with_roots_tested
from .thresholds import FinishedRun, Subject, with_thresholds_tested

_WALL_WITHOUT_NOISE = (
    "No noise leads to a wall of `Absorbing`, so a derivative would miss the paths that "
    "only just reach it. Give the components in `distance` some noise, or take a "
    "difference of two solves."
)
_RESTS_ON_FACES = (
    "Paths come to rest on a face of `support`, and a derivative would miss the change in "
    "their share. That matters here because nearly all paths do, or because `measure` has "
    "a step or the equation an absorbing wall. Take a difference of two solves."
)
_BOUNCES = (
    "With `Reflecting`, a second derivative would miss the change in which paths meet a "
    "wall. Take a difference of two first derivatives."
)
_BORROWED = (
    "A time in `ts` equals `t0`, a breakpoint, a date or another time in `ts`, and a "
    "derivative of `paths` by that time would miss the noise. Leave that time out of `ts`, "
    "or leave `save_paths` out and put what you need into `measure`."
)
_SINGULAR = (
    "The start's `covariance` is singular, so a derivative would miss any change that "
    "raises its rank. Add a small multiple of the identity."
)


def with_derivatives_tested(
    means: PyTree, samples: PyTree, plan: Plan, states: ProbeStates, throw: bool
) -> tuple[PyTree, PyTree]:
    """Return the `means` and `samples` of a run, with tests attached to their derivatives.

    A derivative that would miss a discontinuity is refused, or is infinite in the case of a
    root. A refusal that depends on values raises when the program runs if `throw`, and
    otherwise gives NaN. `states` are some of the run's final states.
    """
    problem, equation, events = plan.problem, plan.equation, plan.events
    probes, breakpoints = Probes.of(problem, states), problem.breakpoints
    listed = jnp.zeros(0) if breakpoints is None else breakpoints
    run = FinishedRun(states, (problem.t0, problem.t1), probes, listed, jnp.array(True))
    outputs, traces, subjects = (means, samples), [*equation.traces, *equation.updates], []
    if not equation.is_kinkless:
        subjects.append(Subject("`diffusion`", equation.dynamics.diffusion))
    maps = [
        update.function
        for update in equation.updates
        if has_kinks(update.closed.eqns) or has_steps(update.closed.eqns)
    ]
    if events.jumps is not None:
        channels = events.jumps.channels
        words = jnp.zeros(channels.num_words, jnp.uint32)
        subjects.append(Subject("A `rate`", channels.rates))
        subjects.append(Subject("A `change`", channels.changes, (words,)))
        traces.append(channels.traced_rates)
        maps.append(lambda t, x: channels.changes(t, x, words))
    for subject in subjects:
        outputs = with_thresholds_tested(outputs, subject, run, throw)
    if isinstance(start := problem.initial, MultivariateNormal):
        outputs = with_derivative_test(_singular, throw, outputs, start.covariance)
    if events.domain is not None and events.domain.pushes:
        outputs = with_derivative_test(_bounces, throw, outputs, states)
    means, samples = outputs
    if problem.times_vary and problem.save_paths:
        times = problem.t0, problem.ts, listed
        samples = with_derivative_test(_borrowed_time, throw, samples, times)

    # The means get their derivative through thresholds in the drift and in updates from a
    # second run, but the samples do not. Theirs becomes NaN, because to raise for the
    # samples would also refuse the means.
    if not equation.is_kinkless:
        drift = Subject("`drift`", equation.dynamics.drift, (), Switches.are_steps)
        means = with_thresholds_tested(means, drift, run, throw)
        drift = drift._replace(is_followed=lambda switches: ~switches.depend_on([1]))
        samples = with_thresholds_tested(samples, drift, run, False)
    # An update can leave every path on one side of its kink, as a running maximum does.
    at_updates = run._replace(are_typical=jnp.array(False))
    for update in equation.updates:
        apply = Subject("The `apply` of an update", update.function, (), are_displaced)
        means = with_thresholds_tested(means, apply, at_updates, throw)
        samples = with_thresholds_tested(
            samples, apply._replace(is_followed=None), at_updates, False
        )
    points = jnp.column_stack([probes.times, probes.last])
    means = with_measure_tested(means, plan.packed_measure, points, states, throw)
    means = with_atoms_tested(
        means, plan.packed_measure, maps, equation.is_kinkless, probes, states, throw
    )
    if events.domain is not None and events.domain.stops:
        is_quiet = _has_quiet_wall(plan, events.domain, probes)
        means = with_derivative_test(_quiet_wall, throw, means, (states, is_quiet))
    if events.support is not None:
        # Without a step, the paths that still move carry the derivative.
        has_step = bool(events.domain and events.domain.stops) or has_steps(
            plan.measure.closed.eqns
        )
        at_rest = jnp.any(jax.vmap(events.support.on_faces)(probes.last), axis=1)
        is_missed = jnp.mean(at_rest) > (0 if has_step else 0.9)
        means = with_derivative_test(_on_faces, throw, means, (states, is_missed))
    for traced in traces:
        means = with_roots_tested(means, traced, probes)
    return means, samples


def _has_quiet_wall(plan: Plan, domain: Domain, probes: Probes) -> Flag:
    """Return whether some wall depends only on components that have no noise.

    A wall on integer counts is exempt, since a count never comes just short of it.
    """
    times, states = probes.both()
    slopes = jax.vmap(jax.jacrev(domain.gaps, 1))(times, states)
    has_noise = probes.has_noise(plan.dynamics)
    moves, is_count = jnp.any(slopes != 0, axis=0), jnp.all(states % 1 == 0, axis=0)
    is_quiet = ~jnp.any(moves & has_noise[None], 1) & jnp.any(moves & ~is_count[None], 1)
    return lax.stop_gradient(jnp.any(is_quiet))


def _quiet_wall(order: int, inputs: tuple[Array, Flag], _: Any) -> Iterator[Refusal]:
    """Refuse a derivative if the flag in `inputs` marks a wall without noise."""
    yield Refusal(inputs[1], _WALL_WITHOUT_NOISE)


def _on_faces(order: int, inputs: tuple[Array, Flag], is_varied: Any) -> Iterator[Refusal]:
    """Refuse a derivative of the states if the flag in `inputs` is set."""
    if is_varied[0]:
        yield Refusal(inputs[1], _RESTS_ON_FACES)


def _borrowed_time(
    order: int, times: tuple[Array, Array, Array], is_varied: Any
) -> Iterator[Refusal]:
    """Refuse a derivative of paths by a save time at which no step of its own ends.

    `times` holds `t0`, the save times and the breakpoints.
    """
    (t0, ts, breakpoints), (t0_varies, ts_vary, breakpoints_vary) = times, is_varied
    slack = 4 * jnp.finfo(ts.dtype).eps * jnp.max(jnp.abs(ts))

    def num_equal(others: Array) -> Array:
        return jnp.sum(jnp.abs(ts[:, None] - others[None]) <= slack)

    count = (t0_varies or ts_vary) * num_equal(t0[None])
    count += (breakpoints_vary or ts_vary) * num_equal(breakpoints)
    count += ts_vary * (num_equal(ts) - len(ts))
    yield Refusal(count > 0, _BORROWED)


def _singular(order: int, covariance: Array, _: Any) -> Iterator[Refusal]:
    """Refuse a derivative by a singular initial `covariance`."""
    yield Refusal(is_singular(covariance), _SINGULAR)


def _bounces(order: int, states: Array, _: Any) -> list[Refusal]:
    """Raise for a second derivative of a run with reflecting walls."""
    if order == 2:
        raise ValueError(_BOUNCES)
    return []
