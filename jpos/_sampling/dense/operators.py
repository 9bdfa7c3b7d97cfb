"""Differential operators on functions of the features `z`.

The coefficients are derivatives of the features alone, so the cost barely depends on
the number of monomials.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jpos._base.ensemble import MAX_UNROLLED_NOISES, Ensemble, Rows, add, dot
from jpos._base.state import Noise, State
from jpos._base.types import Vector
from jpos._problem.observables import Features
from jpos._sampling.projection.spaces import Factors, Linear, Space
from jpos._step.dynamics import Dynamics
from jpos._trace.autodiff import along

# A differential operator: the coefficient of each mixed derivative, which is keyed by the
# sorted indices of the features that it is taken by.
Operator = dict[Factors, Array]


def diffusive_part(
    dynamics: Dynamics,
    features: Features,
    linear: bool,
    x: State,
    increment: Callable[[Noise], State],
) -> tuple[Rows, Operator]:
    """Return the operator for the mean of the term of second order in `increment(noise)`.

    The result holds the coefficients of first derivatives by the features and, unless the
    space is `linear`, those of second derivatives.
    """
    bend = half(
        dynamics.diffusion.sum_over_noises(
            lambda unit: along(features, x, increment(unit))[1]
        )
    )
    if linear:
        return bend, {}
    if dynamics.num_noises <= MAX_UNROLLED_NOISES:
        units = jnp.eye(dynamics.num_noises, dtype=x.dtype)
        columns = [jax.jvp(features, (x,), (increment(unit),))[1] for unit in units]
        return bend, quadratic(len(bend), lambda i, j: add(c[i] * c[j] for c in columns))
    zero = jnp.zeros(dynamics.num_noises, x.dtype)
    slopes = jax.jacrev(lambda noise: features(x + increment(noise)))(zero)
    return bend, quadratic(len(bend), lambda i, j: dot(slopes[i], slopes[j]))


def quadratic(size: int, covariance: Callable[[int, int], Array]) -> Operator:
    """Return the operator `1/2 sum_ij covariance(i, j) d_i d_j` on `size` features."""
    pairs = itertools.combinations_with_replacement(range(size), 2)
    return {(i, j): covariance(i, j) / (1 + (i == j)) for i, j in pairs}


def shifted_means(
    space: Space, z: Rows, first: Rows, higher: Operator, ensemble: Ensemble
) -> Vector:
    """Return the means of `o + A o` for each constraint `o`, at the features `z`.

    The operator `A` has the coefficients `first` for first derivatives, and `higher` for
    the others.
    """
    if isinstance(space, Linear):
        return ensemble.means(plus(z, first))
    return space.apply(first_order(first) | higher, z, ensemble)


def half(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf / 2, tree)


def plus(first: Rows, second: Rows) -> Rows:
    return jax.tree.map(jnp.add, first, second)


def first_order(coefficients: Rows) -> Operator:
    """Return the operator `sum_i coefficients[i] d_i`."""
    return {(i,): coefficient for i, coefficient in enumerate(coefficients)}


def total(*operators: Operator) -> Operator:
    """Return the sum of the operators."""
    result: Operator = {}
    for operator in operators:
        for factors, value in operator.items():
            result[factors] = result[factors] + value if factors in result else value
    return result


def compose(left: Operator, right: Operator) -> Operator:
    """Return the product of two operators, with their coefficients held constant."""
    return total(
        *(
            {tuple(sorted(first + second)): a * b}
            for (first, a), (second, b) in itertools.product(left.items(), right.items())
        )
    )
