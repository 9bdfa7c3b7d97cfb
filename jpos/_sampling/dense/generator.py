"""Targets from Itô's formula: the means of `o + dt L o + dt**2 / 2 L L o`.

Here `o` is an observable and `L` the generator of the equation. A scheme of first order
goes without the last term.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jpos._base.ensemble import Rows, each
from jpos._base.random.streams import signs
from jpos._base.state import Noise, State, Time
from jpos._base.types import Vector
from jpos._problem.observables import Features
from jpos._sampling import safeguards
from jpos._sampling.projection.spaces import Linear
from jpos._step.dynamics import Dynamics
from jpos._step.step import TARGETS, Step
from jpos._trace.autodiff import along

from .basis import Constraints
from .operators import (
    Operator,
    compose,
    diffusive_part,
    first_order,
    half,
    plus,
    shifted_means,
    total,
)


def generator_targets(step: Step, constraints: Constraints) -> Vector:
    """Return the means that Itô's formula predicts for the constraints after the step."""
    features, space, ensemble = constraints.features, constraints.space, step.ensemble
    linear = isinstance(space, Linear)
    probes = step.draw(signs, TARGETS, step.dynamics.num_noises)
    change, higher = each(lambda *rows: _expansion(step, features, linear, *rows))(
        step.states, probes
    )
    z = each(features)(step.states)
    return shifted_means(space, z, change, higher, ensemble)


def _generator(
    dynamics: Dynamics, features: Features, linear: bool, t: Time, dt: Time, x: State
) -> tuple[Rows, Operator]:
    """Return the coefficients of first and of second derivatives in `dt L`.

    The derivatives are by the features. If the space is `linear`, the second ones are left
    out.
    """
    by_noise = dynamics.diffusion.increment(t, dt, x)
    bend, spread = diffusive_part(dynamics, features, linear, x, by_noise)
    return plus(jax.jvp(features, (x,), (dt * dynamics.drift(t, x),))[1], bend), spread


def _expansion(
    step: Step, features: Features, linear: bool, x: State, random_probe: Noise
) -> tuple[Rows, Operator]:
    """Return the expansion's coefficients of first and of higher derivatives at `x`."""
    dynamics, t, dt = step.dynamics, step.t, step.dt
    drift, spread = _generator(dynamics, features, linear, t, dt, x)
    if step.scheme.order == 1:
        return drift, spread

    # With many noises, one probe with random signs replaces the sum over them. It is
    # unbiased, and its noise is of order dt**2.
    few = dynamics.num_noises <= safeguards.FEW_NOISES
    share = 1 / dynamics.num_noises if few else 1
    by_drift, increment = dt * dynamics.drift(t, x), dynamics.diffusion.increment(t, dt, x)

    def probe(noise: Noise) -> tuple[Rows, Operator]:
        """Return this noise's part of what `L` adds by acting on the coefficients."""
        by_noise = increment(noise)

        def on_curve(s: Array) -> tuple[Rows, Operator]:
            # At zero, half the second derivative along this curve is `dt L`.
            state = x + s * by_noise + (s * s * share) * by_drift
            return _generator(dynamics, features, linear, t + s * s * share * dt, dt, state)

        zero = jnp.zeros((), x.dtype)
        (d_drift, d_spread), second = along(on_curve, zero, zero + 1)
        l_drift, l_spread = half(second)
        if linear:
            return l_drift, {}
        slope = first_order(jax.jvp(features, (x,), (by_noise,))[1])
        cross = compose(first_order(d_drift) | d_spread, slope)
        return l_drift, total(cross, l_spread)

    extra_drift, extra = (
        dynamics.diffusion.sum_over_noises(probe) if few else probe(random_probe)
    )
    first = plus(drift, half(extra_drift))
    if linear:
        return first, {}
    generator = first_order(drift) | spread
    return first, total(spread, half(total(extra, compose(generator, generator))))
