"""A test of whether a mean field reacts too fast for the steps of a stiff scheme.

The field enters a step explicitly. If a fast drift pulls the paths towards their own mean,
a stiff scheme pins them to the old mean, and the whole ensemble stalls on every grid.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jpos._base.ensemble import finite
from jpos._base.scaling import length, reciprocal
from jpos._base.state import Time
from jpos._base.types import Flag
from jpos._run.plan.equation import dynamics_of
from jpos._run.setup.fields import in_field_of
from jpos._run.setup.problem import Problem

from .probes import Probes, ProbeStates

# The number of power iterations, and the largest rate of feedback times the step.
_NUM_ITERATIONS, _MOST_CHANGE = 8, 0.5


def outruns_steps(problem: Problem, probes: Probes, dt: Time) -> Flag:
    """Return whether moving the paths changes their drift, through the field, too fast.

    The rate is tested at all times of the probes, with their final states.
    """
    rates = lax.map(lambda t: _rate(problem, probes, t), probes.times)
    return jnp.any(dt * rates > _MOST_CHANGE)


def _rate(problem: Problem, probes: Probes, t: Time) -> Array:
    """Return the spectral radius of the feedback, by power iteration on differences."""
    states = probes.last
    size = jnp.mean(jnp.abs(states), axis=0) + jnp.mean(jnp.abs(probes.first), axis=0)
    unit = jnp.finfo(states.dtype).eps ** (1 / 3) * size[None]

    def drifts(sources: ProbeStates) -> ProbeStates:
        drift = dynamics_of(in_field_of(problem, t, sources.T)).drift
        return jax.vmap(drift, (None, 0))(t, states)

    def iterate(way: ProbeStates, _: None) -> tuple[ProbeStates, Array]:
        above, below = jax.vmap(drifts)(
            jnp.stack([states + unit * way, states - unit * way])
        )
        change = finite((above - below) * reciprocal(2 * unit))
        rate = length(change.ravel()) / change.size**0.5
        return change * reciprocal(rate), rate

    way = 1 + jax.random.uniform(jax.random.key(2), states.shape, states.dtype)
    rates = lax.scan(iterate, way, length=_NUM_ITERATIONS)[1]
    return jnp.sqrt(rates[-1]) * jnp.sqrt(rates[-2])
