"""Learning the ideal observable, `u(t, x) = E[measure(X_T) | X_t = x]`.

Going backwards in time, a small network is fitted at each step to the conditional mean
of the next one. Those targets are almost free of noise, so a few Levenberg-Marquardt
iterations from the previous fit reach an accuracy that first-order training does not.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jpos._api.results.continuation import refuse_solution
from jpos._base import checks
from jpos._base.ensemble import Ensemble, each, matmul, or_one
from jpos._base.programs import program
from jpos._base.promotion import standard_promotion
from jpos._base.random.streams import replica_streams
from jpos._base.state import Layout, Noises, State, States, UserFunction
from jpos._problem.initial import AbstractDistribution, Samples, leading_axis
from jpos._problem.sde import SDE
from jpos._problem.timeline import StepTimes
from jpos._run.loop.advance import step_of
from jpos._run.loop.loop import Loop
from jpos._run.plan.observables import function_block
from jpos._run.plan.plan import Plan
from jpos._run.setup.arguments import make_problem
from jpos._run.setup.problem import Problem
from jpos._sampling.dense.cubature import sum_over_nodes
from jpos._sampling.methods import Independent
from jpos._step.step import Step

_NUM_PILOT_PATHS = 4096
# The most real numbers that a measure may return.
_MAX_OUTPUTS = 16
# The most hidden units, and the most weights into them. The width shrinks with the
# dimension, since the cost of an iteration is quadratic in the number of weights.
_MAX_WIDTH, _MAX_HIDDEN_WEIGHTS = 12, 300
# Levenberg-Marquardt iterations from a random network, and from the next time's fit.
_FIRST_ITERATIONS, _ITERATIONS = 80, 12


class _Network(eqx.Module):
    """A network with one hidden layer of hyperbolas, `sqrt(1 + y**2)`, and a linear term.

    A hyperbola has no kink, but can come close to one.

    Attributes:
        hidden: The weights from the input to the hidden units.
        offset: The biases of the hidden units.
        outer: The weights from the hidden units to the output.
        direct: The weights from the input straight to the output.
        constant: The biases of the output.
    """

    hidden: Float[Array, "width dim"]
    offset: Float[Array, " width"]
    outer: Float[Array, "outputs width"]
    direct: Float[Array, "outputs dim"]
    constant: Float[Array, " outputs"]

    @classmethod
    def random(cls, dim: int, outputs: int, dtype: Any, key: PRNGKeyArray) -> Self:
        width = max(2, min(_MAX_WIDTH, _MAX_HIDDEN_WEIGHTS // dim))
        draws = jax.random.normal(key, (width, dim + 1 + outputs), dtype)
        return cls(
            hidden=draws[:, :dim] / dim**0.5,
            offset=draws[:, dim],
            outer=0.05 * draws[:, dim + 1 :].T,
            direct=jnp.zeros((outputs, dim), dtype),
            constant=jnp.zeros(outputs, dtype),
        )

    def __call__(self, z: State) -> Float[Array, " outputs"]:
        units = jnp.sqrt(1 + (matmul(self.hidden, z) + self.offset) ** 2)
        return matmul(self.outer, units) + matmul(self.direct, z) + self.constant


class _FittedNetwork(eqx.Module):
    """The network of one grid time, with the centre and scale of its input."""

    network: _Network
    centre: State
    scale: State

    def __call__(self, x: State) -> Float[Array, " outputs"]:
        return self.network((x - self.centre) / self.scale)


class LearnedObservables(eqx.Module):
    """A function `f(t, x, args)` that uses the fit of the grid time nearest to `t`.

    Attributes:
        fits: The networks of all grid times, stacked along a leading axis.
        t0: The first of the equally spaced grid times.
        t1: The last grid time.
        layout: The layout of the state that the networks were fitted on.
    """

    fits: _FittedNetwork
    t0: Array
    t1: Array
    layout: Layout = eqx.field(static=True)

    def __call__(self, t: Array, x: PyTree, args: PyTree) -> Float[Array, " outputs"]:
        if Layout.of(x, self.layout.dtype) != self.layout:
            raise ValueError(
                "These `observables` were learned for a state of another shape. Call "
                "`learn_observables` for this equation."
            )
        last = len(self.fits.centre) - 1
        place = jnp.round((t - self.t0) / (self.t1 - self.t0) * last)
        index = jnp.clip(place, 0, last).astype(jnp.int32)
        return jax.tree.map(lambda leaf: leaf[index], self.fits)(self.layout.flatten(x))


@standard_promotion
def learn_observables(
    sde: SDE,
    initial: AbstractDistribution,
    *,
    t1: ArrayLike,
    measure: UserFunction,
    num_steps: int,
    key: PRNGKeyArray,
    t0: ArrayLike = 0.0,
    args: PyTree = None,
) -> UserFunction:
    """Fit observables that suit `measure` at `t1`, to pass as `observables=`.

    They approximate the conditional mean of the final measure, up to a constant factor
    and offset, on pilot paths that no later run shares. A poor fit, or a later change
    of `args`, costs variance but adds no bias. Use the `num_steps` that you will solve
    with; the other arguments are those of `solve`.
    """
    refuse_solution(initial, "learn_observables")
    has_samples = isinstance(initial, Samples)
    problem = make_problem(
        sde,
        initial,
        t0=t0,
        t1=t1,
        num_samples=leading_axis("initial", initial.array)
        if has_samples
        else _NUM_PILOT_PATHS,
        num_steps=num_steps,
        args=args,
        measure=measure,
        method=Independent(),
    )
    if problem.sde._has_events or problem.sde.updates or problem.sde.mean_field:
        raise ValueError(
            "`learn_observables` cannot follow a `boundary`, `jumps`, `updates` or a "
            "`mean_field`. Leave out `observables`, or learn them on the equation without "
            "those."
        )
    problem = jax.tree.map(
        lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, problem
    )
    learned = _learn(problem, checks.key(key))
    finite = jnp.all(jnp.isfinite(ravel_pytree(learned.fits)[0]))
    if not checks.is_traced(finite) and not finite:
        raise RuntimeError(
            "A pilot path or its `measure` is not finite. Try a larger `num_steps`, and "
            "keep roots and logarithms inside their domain."
        )
    return learned


@program
def _learn(problem: Problem, key: PRNGKeyArray) -> LearnedObservables:
    """Simulate pilot paths forwards, and then fit a network at each grid time backwards.

    The last network is fitted to the standardised measure. Each earlier one is fitted to
    the mean of its successor after one step, which a cubature gives for each path.
    """
    plan, ensemble = Plan.of(problem), Ensemble(problem.num_samples)
    dynamics, dtype, num_steps = plan.dynamics, plan.layout.dtype, problem.num_steps
    measured = function_block(plan.measure, dynamics.layout)
    if measured.size > _MAX_OUTPUTS:
        raise ValueError(
            f"`measure` returns {measured.size} real numbers; at most {_MAX_OUTPUTS} can "
            "be learned. Learn on those that matter most."
        )
    path_key, network_key = jax.random.split(key)
    seeds = plan.source.seeds(replica_streams(path_key, 1)[0], ensemble)
    t0, dt = problem.t0.astype(dtype), ((problem.t1 - problem.t0) / num_steps).astype(dtype)

    def step_from(states: States, index: Array) -> tuple[Step, Noises]:
        step = step_of(plan, ensemble, seeds, StepTimes(t0 + index * dt, dt, index), states)
        return step, plan.source.draw(step, None).noise

    def forward(states: States, index: Array) -> tuple[States, States]:
        step, noise = step_from(states, index)
        return step.take(noise), states

    indices = jnp.arange(num_steps, dtype=jnp.int32)
    final, paths = lax.scan(
        forward,
        Loop(plan, ensemble, seeds, problem.timeline, Plan.of).begin().states,
        indices,
    )
    values = each(measured.features(problem.t1.astype(dtype), final, ensemble))(final)
    centre, scale = _centre_and_scale(jnp.asarray(values))
    network = _Network.random(len(final), measured.size, dtype, network_key)
    last = _fit(
        network, final, (values - centre[:, None]) / scale[:, None], _FIRST_ITERATIONS
    )

    def backward(
        later: _FittedNetwork, pair: tuple[States, Array]
    ) -> tuple[_FittedNetwork, _FittedNetwork]:
        targets = sum_over_nodes(
            *step_from(*pair), lambda states, weights: each(later)(states) * weights[None]
        )
        fit = _fit(later.network, pair[0], targets, _ITERATIONS)
        return fit, fit

    _, fits = lax.scan(backward, last, (paths, indices), reverse=True)
    fits = jax.tree.map(lambda rest, end: jnp.concatenate([rest, end[None]]), fits, last)
    t0, t1 = map(problem.absolute, (problem.t0, problem.t1))
    return LearnedObservables(fits, t0, t1, dynamics.layout)


def _centre_and_scale(values: Float[Array, "size samples"]) -> tuple[Array, Array]:
    """Return the mean of each row, and its mean absolute deviation as a scale.

    The scale is kept positive, and above the rounding error of the mean.
    """
    centre = jnp.mean(values, axis=1)
    scale = jnp.mean(jnp.abs(values - centre[:, None]), axis=1)
    scale += 1e3 * jnp.finfo(scale.dtype).eps * jnp.abs(centre)
    return centre, or_one(scale)


def _fit(
    network: _Network, states: States, targets: Array, num_iterations: int
) -> _FittedNetwork:
    """Fit `targets` at `states` by Levenberg-Marquardt, starting from `network`.

    On Heston's call, Optax's L-BFGS leaves three times the error in more time. Optimistix
    fits as well, but takes ten times as long: this Jacobian is taken path by path.
    """
    centre, scale = _centre_and_scale(states)
    inputs = ((states - centre[:, None]) / scale[:, None]).T
    start, unravel = ravel_pytree(network)

    def predict(weights: Array, z: State) -> Array:
        return unravel(weights)(z)

    def errors(weights: Array) -> Array:
        return (jax.vmap(predict, (None, 0))(weights, inputs) - targets.T).ravel()

    def iterate(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, damping = carry
        error = errors(weights)
        jacobian = jax.vmap(jax.jacrev(predict), (None, 0))(weights, inputs)
        jacobian = jacobian.reshape(len(error), -1)
        normal = matmul(jacobian.T, jacobian) / len(error)
        normal += damping * jnp.eye(len(weights), dtype=weights.dtype)
        trial = weights - jnp.linalg.solve(normal, matmul(error, jacobian) / len(error))
        better = jnp.sum(errors(trial) ** 2) < jnp.sum(error**2)
        return jnp.where(better, trial, weights), damping * jnp.where(better, 1 / 4, 6)

    weights, _ = lax.fori_loop(
        0, num_iterations, iterate, (start, jnp.full((), 1e-2, start.dtype))
    )
    # Rejected trials leave finite weights behind, which would hide non-finite targets.
    return _FittedNetwork(
        unravel(jnp.where(jnp.all(jnp.isfinite(targets)), weights, jnp.nan)), centre, scale
    )
