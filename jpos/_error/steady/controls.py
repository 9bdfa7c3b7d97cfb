"""Control variates for a steady state, from the generator `L` of the equation.

In a steady state the mean of `L phi` is zero for any bounded, smooth function `phi`. So
`f - L phi` has the mean of the measure `f`, and if `phi` nearly solves Poisson's equation
`L phi = f - mean`, it is nearly constant. That removes most of the sampling error, the step
error and the transient at once. POS with generator targets uses the same identity.

`phi` is a polynomial in squeezed coordinates, fitted by least squares before the search.
"""

import functools
import itertools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jpos._base.ensemble import each, matmul
from jpos._base.scaling import squeezed
from jpos._base.state import State, States, Time
from jpos._run.setup.problem import Problem
from jpos._step.dynamics import Dynamics
from jpos._trace.autodiff import along

# The most coordinates, the highest degree, and the most terms of the polynomial.
_MAX_COORDINATES, _MAX_DEGREE, _MAX_TERMS = 4, 32, 70


class Controls(eqx.Module):
    """The function `phi` for each entry of the measure.

    Attributes:
        centre: The centre of each coordinate.
        unit: The reciprocal of the scale of each coordinate's squeeze, or zero to leave the
            coordinate out.
        coefficients: The weight of each product of Chebyshev polynomials.
        reach: By how much one path beyond the range of the fit may move its time average.
    """

    centre: Float[Any, " dim"]
    unit: Float[Any, " dim"]
    coefficients: Inexact[Any, "entries terms"]
    reach: Float[Any, " entries"]

    @classmethod
    def none(cls, problem: Problem, like: Inexact[Any, " entries"]) -> Self | None:
        """Return controls that are zero so far, or `None` if the problem can have none.

        With walls, jumps or a manifold, the generator has further terms.
        """
        sde, size, dtype = problem.sde, problem.layout.size, problem.layout.dtype
        if problem.has_outcomes or sde.manifold is not None or size > _MAX_COORDINATES:
            return None
        zero, shape = np.zeros(size, dtype), (len(like), len(_degrees(size)))
        return cls(zero, zero, np.zeros(shape, like.dtype), np.zeros_like(like.real))

    def __call__(
        self, dynamics: Dynamics, t: Time, states: States
    ) -> Inexact[Array, "entries samples"]:
        """Return `L phi` at each of the `states`."""
        terms = self.terms(dynamics, t, states)
        return matmul(self.coefficients, terms.astype(self.coefficients.dtype))

    def terms(self, dynamics: Dynamics, t: Time, states: States) -> Float[Array, "terms _"]:
        """Return the generator applied to each product of polynomials."""

        def generated(x: State) -> Array:
            increment = dynamics.diffusion.increment(t, jnp.ones_like(t), x)
            by_noise = dynamics.diffusion.sum_over_noises(
                lambda unit: along(self._products, x, increment(unit))[1]
            )
            by_drift = jax.jvp(self._products, (x,), (dynamics.whole_drift(t, x),))[1]
            return by_drift + by_noise / 2

        terms = each(generated)(states)
        # Terms that have no weight must not spoil a measure that is finite.
        return jnp.where(jnp.any(self.unit != 0), terms, 0)

    def _products(self, x: State) -> Float[Array, " terms"]:
        u, degrees = squeezed((x - self.centre) * self.unit, 1.0), _degrees(len(x))

        def following(pair: tuple[State, State], _: None) -> tuple[Any, State]:
            return (pair[1], 2 * u * pair[1] - pair[0]), pair[0]

        _, table = lax.scan(following, (jnp.ones_like(u), u), length=degrees.max() + 1)
        factors = (table[degrees[:, n], n] for n in range(len(x)))
        return functools.reduce(jnp.multiply, factors)


def _degrees(size: int) -> np.ndarray:
    """Return each term's degree in each coordinate, up to the highest total that fits."""
    total = max(n for n in range(_MAX_DEGREE + 1) if math.comb(n + size, n) <= _MAX_TERMS)
    every = itertools.product(range(total + 1), repeat=size)
    return np.array([degrees for degrees in every if 0 < sum(degrees) <= total])
