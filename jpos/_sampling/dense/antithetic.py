"""Targets from the scheme's own step, at a cost that does not grow with the noises.

The step is averaged with its antithetic twin, the step with the opposite noise, which
cancels all odd orders in the noise. The term of second order is then replaced by its
mean. That correction has mean zero however poor the expansion is, so there is no bias.
"""

import jax
import jax.numpy as jnp

from jpos._base.ensemble import Rows, each
from jpos._base.state import Noise, Noises, State, States
from jpos._base.types import Vector
from jpos._base.xla import materialised
from jpos._sampling.projection.spaces import Linear
from jpos._step.step import Step
from jpos._trace.autodiff import along

from .basis import Constraints
from .operators import (
    Operator,
    diffusive_part,
    half,
    quadratic,
    shifted_means,
    total,
)


def antithetic_targets(
    step: Step, noise: Noises, constraints: Constraints, proposal: States
) -> Vector:
    """Return the means of the constraints after the step, to second order in the noise.

    `proposal` holds the ends that `noise` leads to. The expansion is about the ends of the
    step without noise.
    """
    features, space, ensemble = constraints.features, constraints.space, step.ensemble
    linear = isinstance(space, Linear)

    def expand(x: State, centre: State, noise: Noise) -> tuple[Rows, Operator]:
        """Return the correction's coefficients of first and of second derivatives."""
        increment = step.increment(x)
        slope, curvature = along(features, centre, increment(noise))
        bend, spread = diffusive_part(step.dynamics, features, linear, centre, increment)
        drawn = {} if linear else quadratic(len(slope), lambda i, j: -slope[i] * slope[j])
        correction = jax.tree.map(jnp.subtract, bend, half(curvature))
        return correction, total(spread, drawn)

    centres = materialised(step.take(jnp.zeros_like(noise)))
    twins = materialised(step.take(-noise))
    centre, new, twin = (
        materialised(each(features)(y)) for y in (centres, proposal, twins)
    )
    first, higher = each(expand)(step.states, centres, noise)
    even = (space.means(new, ensemble) + space.means(twin, ensemble)) / 2
    corrected = shifted_means(space, centre, first, higher, ensemble)
    return even + (corrected - space.means(centre, ensemble))
