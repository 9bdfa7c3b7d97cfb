"""Targets from Itô's formula: the means of `o + dt L o + dt**2 / 2 L L o`."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _safeguards
from .._ensemble.sums import MAX_UNROLLED_NOISES, Rows, each, where
from .._equation.derivatives import along
from .._equation.dynamics import Dynamics, Noise
from .._equation.state import State, Time
from .._observables.base import Features, States
from .._observables.basis import Constraints
from .._projection.spaces import Linear, Vector
from .._safeguards import Mask
from .._types import Flag
from .base import TARGETS, Step
from .operators import (
    Operator,
    compose,
    diffusive_part,
    first_order,
    half,
    plus,
    resolved,
    shifted_means,
    total,
)

# A kink that none of so many paths crosses in a step adds little to any target.
_NUM_TESTED = 1024


def generator_targets(
    step: Step, constraints: Constraints, proposal: States
) -> tuple[Vector, Mask]:
    """The targets, and which constraints are gentle enough to have been expanded."""
    features, space, ensemble = constraints.features, constraints.space, step.ensemble
    linear = isinstance(space, Linear)
    signs = step.signs(TARGETS, step.dynamics.num_noises)
    change, higher = each(lambda *rows: _expansion(step, features, linear, *rows))(
        step.states, signs
    )
    z = each(features)(step.states)
    return (
        shifted_means(space, z, change, higher, ensemble),
        resolved(space, z, each(features)(proposal), change, ensemble),
    )


def smooth_generator_targets(
    step: Step, constraints: Constraints, proposal: States, safe: Vector
) -> Vector:
    """The targets, shaped like `safe`, or NaN if this step crosses a kink, whose curvature
    autodiff misses."""

    def targets() -> Vector:
        return generator_targets(step, constraints, proposal)[0]

    # The test is exact for these, and the first order takes no derivatives.
    if step.dynamics.quartic or step.scheme.order == 1:
        return targets()
    is_smooth = _is_smooth(step, proposal)
    return lax.cond(is_smooth, targets, lambda: jnp.full_like(safe, jnp.nan))


def _is_smooth(step: Step, proposal: States) -> Flag:
    """Whether the coefficients change along the paths' steps as their first two derivatives
    at the ends say. That is Hermite's rule, which is exact up to the fourth degree.

    Over half of each move, its relative error is eight times smaller for a smooth function,
    and as large for a kink.
    """
    dynamics, (t, dt) = step.dynamics, lax.stop_gradient((step.t, step.dt))

    def sizes(old: State, new: State) -> tuple[Array, Array, Array]:
        def coefficients(s: Array) -> Array:
            at = t + s * dt, old + s * (new - old) / 2
            parts = [dynamics.drift(*at), *dynamics.diffusion(*at)]
            return jnp.concatenate([part.ravel() for part in parts])

        zero, one = jnp.zeros_like(dt), jnp.ones_like(dt)
        first, last = coefficients(zero), coefficients(one)
        (slope, bend), (late_slope, late_bend) = (
            along(coefficients, s, one) for s in (zero, one)
        )
        miss = last - first - (slope + late_slope) / 2 + (late_bend - bend) / 12
        return jnp.abs(miss), jnp.abs(bend), jnp.abs(first)

    places, exist = step.ensemble.spaced(_NUM_TESTED)
    ends = (lax.stop_gradient(states[:, places]) for states in (step.states, proposal))
    found = lax.stop_gradient(each(sizes)(*ends))
    return _safeguards.is_smooth(*(step.ensemble.mean(where(exist, f, 0)) for f in found))


def _generator(
    dynamics: Dynamics, features: Features, linear: bool, t: Time, dt: Time, x: State
) -> tuple[Rows, Operator]:
    """The first-order and, unless `linear`, the second-order coefficients of `dt L`."""
    kick = dynamics.kick(t, dt, x)
    bend, spread = diffusive_part(dynamics, features, linear, x, kick)
    return plus(jax.jvp(features, (x,), (dt * dynamics.drift(t, x),))[1], bend), spread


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
    push, kick_by = dt * dynamics.drift(t, x), dynamics.kick(t, dt, x)

    def probe(noise: Noise) -> tuple[Rows, Operator]:
        """This probe's part of what `L` adds by acting on the coefficients."""
        kick = kick_by(noise)

        def on_curve(s: Array) -> tuple[Rows, Operator]:
            # At zero, half the second derivative along this curve is `dt L`.
            state = x + s * kick + (s * s * share) * push
            return _generator(dynamics, features, linear, t + s * s * share * dt, dt, state)

        zero = jnp.zeros((), x.dtype)
        (d_drift, d_spread), second = along(on_curve, zero, zero + 1)
        l_drift, l_spread = half(second)
        if linear:
            return l_drift, {}
        slope = first_order(jax.jvp(features, (x,), (kick,))[1])
        cross = compose(first_order(d_drift) | d_spread, slope)
        return l_drift, total(cross, l_spread)

    extra_drift, extra = dynamics.sum_over_noises(probe) if few else probe(signs)
    first = plus(drift, half(extra_drift))
    if linear:
        return first, {}
    generator = first_order(drift) | spread
    return first, total(spread, half(total(extra, compose(generator, generator))))
