"""What a Brownian path did between the two ends of a step.

Its distance from a wall goes from `before` to `after`, and its noise over the step has the
standard deviation `width`. Given the ends, a constant drift makes no difference.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import finite
from jpos._base.scaling import length
from jpos._trace.autodiff import derivatives_only

Values = Float[Array, "*shape"]

# From so many widths away, the chance of touching underflows in float32.
_FAR = 8.0


def touching_chance(before: Values, after: Values, width: Values) -> Values:
    is_inside = (before > 0) & (after > 0)
    # Elsewhere the chance is zero, and the quotients would have no finite derivatives.
    is_near = is_inside & (jnp.sqrt(before) * jnp.sqrt(after) < _FAR * width)
    before, after, width = (jnp.where(is_near, part, 1) for part in (before, after, width))
    exponent = (2 * (before / width) * (after / width)).astype(jnp.float32)
    return jnp.where(is_near, jnp.exp(-exponent), ~is_inside).astype(before.dtype)


def clearance(before: Values, after: Values, bend: Values) -> Values:
    """The factor that turns both ends into those of a tangent to the parabola with this
    `bend`, where the path most likely touches the wall. It is zero if the parabola does."""
    square = (jnp.sqrt(jnp.abs(before)) + jnp.sqrt(jnp.abs(after))) ** 2
    return jnp.where(bend > 0, jnp.maximum(1 - bend / square, 0), 1)


def first_zero(c: Values, b: Values, a: Values) -> Values:
    """That of `c + b s + a s**2` above 0 and up to 1, without cancellation."""
    root = jnp.sqrt(jnp.maximum(b * b - 4 * a * c, 0))
    zero = jnp.where(b > 0, (b + root) / (-2 * a), 2 * c / (root - b))
    return jnp.clip(finite(zero), jnp.finfo(zero.dtype).eps, 1)


def depth(before: Values, after: Values, width: Values, exponential: Values) -> Values:
    """How far beyond the wall it went, or zero."""
    swing = length(jnp.stack([after - before, width * jnp.sqrt(2 * exponential)]))
    return jnp.maximum(swing - before - after, 0) / 2


def touching_time(
    before: Values, after: Values, width: Values, normal: Values, uniform: Values
) -> Values:
    """The share of the step after which it first touched the wall, if it did.

    The ratio of that to the rest has an inverse Gaussian distribution. It is drawn as one
    of the two roots of a quadratic (Michael, Schucany and Haas, 1976). Its derivative is
    that of their mean, since the choice between them has none.
    """
    unit = 1 / (before + jnp.abs(after) + width)
    near, far, noise = (2 * before * unit, 2 * jnp.abs(after) * unit, width * unit * normal)
    square = (jnp.abs(noise) + jnp.sqrt(noise**2 + near * far)) ** 2
    is_early = uniform * (square + near * far) <= square
    early, late = near**2 / (near**2 + square), square / (square + far**2)
    mean = (square * early + near * far * late) / (square + near * far)
    return lax.stop_gradient(jnp.where(is_early, early, late)) + derivatives_only(mean)
