"""Targets from Itô's formula: the means of `o + dt L o + dt**2 / 2 L L o`.

On functions of the features `z`, the generator `dt L` is a differential operator in `z`
whose coefficients are the drift and the covariance of `z`. Only those are
differentiated, so the cost barely depends on the number of monomials.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._ensemble import Rows, add, dot, each
from .._observables.base import Features, States
from .._observables.basis import Constraints
from .._observables.spaces import Factors, Linear, Vector
from .._projection.linear import Mask
from .._sde import MAX_UNROLLED_NOISES, Dynamics, Noise, State, Time
from .base import TARGETS, Step

# A differential operator: the coefficient of each mixed derivative.
Operator = dict[Factors, Array]

# Subtracting a feature's conditional mean from its increment shrinks the mean square,
# up to chance. If it grows by this factor, the feature is too sharp to expand.
_MAX_GROWTH = 4.0

# The expansion is an explicit step of the means, so it is unstable for a function that
# relaxes by more than about this many e-foldings in a step. Instability takes time to
# grow, and a narrow start soon widens, so the first few steps are allowed more.
_MAX_RATE, _FIRST_MAX_RATE = 1.2, 4.0


def max_rate(step: Step) -> Array:
    rate = jnp.maximum(_MAX_RATE, _FIRST_MAX_RATE / (1 + step.number / 3))
    return rate.astype(step.dt.dtype)


def generator_targets(
    step: Step, constraints: Constraints, proposal: States, check_sharpness: bool
) -> tuple[Vector, Mask]:
    """The targets, and which of them can be trusted."""
    features, space, ensemble = constraints.features, constraints.space, step.ensemble
    linear = isinstance(space, Linear)
    signs = step.signs(TARGETS, step.dynamics.num_noises)
    change, higher = each(lambda *rows: _expansion(step, features, linear, *rows))(
        step.states, signs
    )
    z = each(features)(step.states)
    if isinstance(space, Linear):
        targets = ensemble.means(jax.tree.map(jnp.add, z, change))
    else:
        targets = space.apply(_first_order(change) | higher, z, ensemble)
    if not check_sharpness:
        return targets, jnp.ones(len(targets), bool)

    def excess(old: Array, new: Array, change: Array) -> Array:
        return (new - old - change) ** 2 - _MAX_GROWTH * (new - old) ** 2

    growth = ensemble.means(jax.tree.map(excess, z, each(features)(proposal), change))
    return targets, ~space.involves(growth > 0)


def along(
    function: Callable[[Array], PyTree], x: Array, direction: Array
) -> tuple[PyTree, PyTree]:
    """The first and second derivatives along a direction, without a Hessian."""
    return jax.jvp(lambda x: jax.jvp(function, (x,), (direction,))[1], (x,), (direction,))


def _generator(
    dynamics: Dynamics, features: Features, linear: bool, t: Time, dt: Time, x: State
) -> tuple[Rows, Operator]:
    """The first-order and, unless `linear`, the second-order coefficients of `dt L`."""
    diffusion = dynamics.diffusion(t, x)

    def kick(noise: Noise) -> State:
        return dynamics.apply(diffusion, jnp.sqrt(dt) * noise)

    curvature = dynamics.sum_over_noises(lambda unit: along(features, x, kick(unit))[1])
    drift = _plus_half(jax.jvp(features, (x,), (dt * dynamics.drift(t, x),))[1], curvature)
    if linear:
        return drift, {}
    if dynamics.num_noises <= MAX_UNROLLED_NOISES:
        units = jnp.eye(dynamics.num_noises, dtype=x.dtype)
        columns = [jax.jvp(features, (x,), (kick(unit),))[1] for unit in units]

        def covariance(i: int, j: int) -> Array:
            return add(column[i] * column[j] for column in columns)
    else:
        zero = jnp.zeros(dynamics.num_noises, x.dtype)
        slopes = jax.jacrev(lambda noise: features(x + kick(noise)))(zero)

        def covariance(i: int, j: int) -> Array:
            return dot(slopes[i], slopes[j])

    pairs = itertools.combinations_with_replacement(range(len(drift)), 2)
    return drift, {(i, j): covariance(i, j) / (1 + (i == j)) for i, j in pairs}


def _expansion(
    step: Step, features: Features, linear: bool, x: State, signs: Noise
) -> tuple[Rows, Operator]:
    """The first-order and the higher coefficients of the expansion, for one state."""
    dynamics, t, dt = step.dynamics, step.t, step.dt
    drift, spread = _generator(dynamics, features, linear, t, dt, x)
    if step.scheme.order == 1:
        return drift, spread

    # With many noises, one probe with random signs replaces the sum over them. It is
    # unbiased, and its noise is of order dt**2.
    few = dynamics.num_noises <= MAX_UNROLLED_NOISES
    share = 1 / dynamics.num_noises if few else 1
    push, diffusion = dt * dynamics.drift(t, x), dynamics.diffusion(t, x)

    def probe(noise: Noise) -> tuple[Rows, Operator]:
        """This probe's part of what `L` adds by acting on the coefficients."""
        kick = dynamics.apply(diffusion, jnp.sqrt(dt) * noise)

        def on_curve(s: Array) -> tuple[Rows, Operator]:
            # At zero, half the second derivative along this curve is `dt L`.
            state = x + s * kick + (s * s * share) * push
            return _generator(dynamics, features, linear, t + s * s * share * dt, dt, state)

        zero = jnp.zeros((), x.dtype)
        (d_drift, d_spread), second = along(on_curve, zero, zero + 1)
        l_drift, l_spread = _half(second)
        if linear:
            return l_drift, {}
        slope = _first_order(jax.jvp(features, (x,), (kick,))[1])
        cross = _compose(_first_order(d_drift) | d_spread, slope)
        return l_drift, _sum(cross, l_spread)

    extra_drift, extra = dynamics.sum_over_noises(probe) if few else probe(signs)
    if linear:
        return _plus_half(drift, extra_drift), {}
    generator = _first_order(drift) | spread
    second = _sum(extra, _compose(generator, generator))
    return _plus_half(drift, extra_drift), _sum(spread, _half(second))


def _half(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf / 2, tree)


def _plus_half(first: Rows, second: Rows) -> Rows:
    return jax.tree.map(jnp.add, first, _half(second))


def _first_order(coefficients: Rows) -> Operator:
    return {(i,): coefficient for i, coefficient in enumerate(coefficients)}


def _sum(*operators: Operator) -> Operator:
    total: Operator = {}
    for operator in operators:
        for derivative, value in operator.items():
            total[derivative] = total[derivative] + value if derivative in total else value
    return total


def _compose(left: Operator, right: Operator) -> Operator:
    """The product of two operators, with their coefficients held constant."""
    return _sum(
        *(
            {tuple(sorted(first + second)): a * b}
            for (first, a), (second, b) in itertools.product(left.items(), right.items())
        )
    )
