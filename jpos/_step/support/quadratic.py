"""A map from a standard normal number `z` to a nonnegative number with a mean of one.

The map is `max(z + b, 0)**2`, divided by its mean, where `b` gives the wanted variance. For
a small variance it is the quadratic branch of Andersen's (2008) scheme, and has the
skewness of a square-root diffusion. For a large one it has an atom at zero and an
exponential tail, as that diffusion has too. Unlike Andersen's pair of branches, it is
monotone in `z` and differentiable in both arguments.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array
from numpy.polynomial import Chebyshev

from jpos._base.scaling import squeezed
from jpos._base.xla import materialised

# The variances that the map can give. At the largest, no normal number that jpos draws is
# far from the atom.
LEAST_VARIANCE, MOST_VARIANCE = 0.04, 1e7
# The degree of the polynomial that gives `b`, and the scale of its variable. The variance
# is then right to a few parts in a million.
_DEGREE, _BEND = 24, 12.0


def nonnegative(z: Array, variance: Array) -> Array:
    """Return the image of `z` that has a mean of one and this `variance`.

    The variance is clipped to the range that the map can give.

    The mean is exact whatever the error in `b`, so that a martingale stays one. The map is
    computed in float32, as the normal numbers are, which is several times faster on a CPU.
    """
    dtype, z = z.dtype, z.astype(jnp.float32)
    variance = jnp.clip(variance, LEAST_VARIANCE, MOST_VARIANCE).astype(jnp.float32)
    # Left to itself, XLA would evaluate the logarithm anew for each term of the series.
    place = materialised(squeezed(jnp.log(materialised(variance)), _BEND))
    b = materialised(_evaluated(_shift_by_variance(), place))
    probability = jax.scipy.special.erfc(-b / math.sqrt(2)) / 2
    mean = materialised(_second_moment(b, probability, jnp))
    return (jnp.where(z + b > 0, z + b, 0) ** 2 / mean).astype(dtype)


def _second_moment(b: Any, probability: Any, xp: Any) -> Any:
    """Return the mean of `max(z + b, 0)**2`, given the `probability` that `z + b > 0`."""
    return (1 + b * b) * probability + b * xp.exp(-b * b / 2) / math.sqrt(2 * math.pi)


@functools.cache
def _shift_by_variance() -> Chebyshev:
    """Fit `b` as a polynomial in the squeezed logarithm of the variance."""
    b = np.linspace(-5, 10.5, 512)
    probability = scipy.special.ndtr(b)
    second = _second_moment(b, probability, np)
    fourth = (b * b + 5) * second - 2 * probability
    return Chebyshev.fit(squeezed(np.log(fourth / second**2 - 1), _BEND), b, _DEGREE)


def _evaluated(series: Chebyshev, x: Array) -> Array:
    """Evaluate a Chebyshev `series` by Clenshaw's recurrence."""
    offset, scale = map(float, series.mapparms())
    x, (first, *others) = offset + scale * x, series.coef.tolist()
    last = before = jnp.zeros_like(x)
    for coefficient in reversed(others):
        last, before = coefficient + 2 * x * last - before, last
    return first + x * last - before
