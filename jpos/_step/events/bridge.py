"""Formulas for a Brownian bridge near a flat wall, between the two ends of a step.

The path's distance from the wall goes from `before` to `after`, and the noise of that
distance over the step has the standard deviation `width`. Given the ends, a constant drift
makes no difference.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import finite
from jpos._base.scaling import length
from jpos._trace.autodiff import derivatives_only

Values = Float[Array, "*shape"]

# Beyond this many widths from the wall, the chance of touching underflows in float32.
_FAR = 8.0


def touching_chance(before: Values, after: Values, width: Values) -> Values:
    """Return the probability that the bridge touches the wall.

    This is `exp(-2 before after / width**2)` if both ends are inside, and otherwise one.
    """
    is_inside = (before > 0) & (after > 0)
    # Elsewhere the chance is zero, and the quotients would have no finite derivatives.
    is_near = is_inside & (jnp.sqrt(before) * jnp.sqrt(after) < _FAR * width)
    before, after, width = (jnp.where(is_near, part, 1) for part in (before, after, width))
    exponent = (2 * (before / width) * (after / width)).astype(jnp.float32)
    return jnp.where(is_near, jnp.exp(-exponent), ~is_inside).astype(before.dtype)


def clearance(before: Values, after: Values, bend: Values) -> Values:
    """Return the factor on `before` and `after` that accounts for a curved mean path.

    The mean path is a parabola, `bend * s * (1 - s)` below the chord at the fraction `s` of
    the step. The scaled ends are those of the parabola's tangent at the point where the
    path most likely touches the wall. The factor is zero if the parabola itself touches.
    """
    square = (jnp.sqrt(jnp.abs(before)) + jnp.sqrt(jnp.abs(after))) ** 2
    return jnp.where(bend > 0, jnp.maximum(1 - bend / square, 0), 1)


def first_zero(c: Values, b: Values, a: Values) -> Values:
    """Return the first root of `c + b s + a s**2` in `(0, 1]`, without cancellation."""
    root = jnp.sqrt(jnp.maximum(b * b - 4 * a * c, 0))
    zero = jnp.where(b > 0, (b + root) / (-2 * a), 2 * c / (root - b))
    return jnp.clip(finite(zero), jnp.finfo(zero.dtype).eps, 1)


def depth(before: Values, after: Values, width: Values, exponential: Values) -> Values:
    """Return how far the bridge went beyond the wall, or zero if it stayed inside.

    The minimum of the bridge is sampled from the standard `exponential` number.
    """
    swing = length(jnp.stack([after - before, width * jnp.sqrt(2 * exponential)]))
    return jnp.maximum(swing - before - after, 0) / 2


def touching_time(
    before: Values, after: Values, width: Values, normal: Values, uniform: Values
) -> Values:
    """Return the fraction of the step at the first touch, given that there is a touch.

    The ratio of that fraction to the rest of the step has an inverse Gaussian distribution.
    It is drawn as one of the two roots of a quadratic (Michael, Schucany and Haas, 1976).
    The choice between the roots has no derivative, so the result takes the derivative of
    their expectation.
    """
    unit = 1 / (before + jnp.abs(after) + width)
    near, far, noise = (2 * before * unit, 2 * jnp.abs(after) * unit, width * unit * normal)
    square = (jnp.abs(noise) + jnp.sqrt(noise**2 + near * far)) ** 2
    is_early = uniform * (square + near * far) <= square
    early, late = near**2 / (near**2 + square), square / (square + far**2)
    mean = (square * early + near * far * late) / (square + near * far)
    return lax.stop_gradient(jnp.where(is_early, early, late)) + derivatives_only(mean)
