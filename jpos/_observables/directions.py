"""A few linear combinations of many coordinates, chosen to bear on the measure.

The first is the direction in which the measure varies most. Each next one is what the
drift feeds into the one before, so together they span a Krylov space of the mean drift
Jacobian. On a lattice: a site, then its neighbours, then theirs.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._ensemble.sums import Ensemble, each, matmul
from .._equation.dynamics import Dynamics, State, Time
from .._equation.structure import can_trace
from .._equation.tracing import safe_sqrt
from .base import Block, Features, States


def directions_block(dynamics: Dynamics, measure: Block, size: int) -> Block:
    def features(t: Time, states: States, ensemble: Ensemble) -> Features:
        centre = ensemble.mean(states)
        # Lengths are measured in each coordinate's spread, so that units do not matter.
        spread = ensemble.mean(jnp.abs(states - centre[:, None]))
        inverse = jnp.where(spread > 0, 1 / jnp.where(spread > 0, spread, 1), 0)

        def gradients(function: Features, weights: Array) -> States:
            gradient = jax.grad(lambda x: jnp.sum(weights * jnp.asarray(function(x))))
            if not can_trace(gradient, centre):  # Then there is no such direction.
                return jnp.zeros_like(states)
            return each(gradient)(states) * spread[:, None]

        ones = jnp.ones(measure.size, states.dtype)
        slopes = gradients(measure.features(t, states, ensemble), ones)
        # One power iteration on the covariance of the gradient, from its magnitudes.
        sizes = ensemble.mean(jnp.abs(slopes))
        overlap = matmul(_unit(sizes), slopes) / _length(sizes)
        found = [_unit(ensemble.mean(slopes * overlap[None]))]
        drift = functools.partial(dynamics.drift, t)
        while len(found) < size:
            image = _unit(ensemble.mean(gradients(drift, found[-1] * inverse)))
            for direction in found:
                image -= direction * jnp.sum(direction * image)
            # What is left of an image inside the span is only rounding.
            is_new = jnp.sum(image**2) > jnp.finfo(image.dtype).eps
            found.append(_unit(jnp.where(is_new, image, 0)))
        return functools.partial(matmul, jnp.stack(found) * inverse[None])

    return Block(features, size, affine=True)


def _length(vector: State) -> Array:
    """The Euclidean length, safe from underflow; one for the zero vector."""
    largest = jnp.max(jnp.abs(vector))
    scale = jnp.where(largest > 0, largest, 1)
    return jnp.where(largest > 0, scale * safe_sqrt(jnp.sum((vector / scale) ** 2)), 1)


def _unit(vector: State) -> State:
    return vector / _length(vector)
