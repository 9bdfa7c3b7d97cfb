"""Wide constraints on the normal numbers behind a start in many dimensions.

Each function takes independent standard normal numbers, with a row for each coordinate, and
returns them with some of their moments over the ensemble matched.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jpos._base.ensemble import Ensemble, add, each, matmul
from jpos._base.linalg import whitened
from jpos._base.scaling import centred, squeeze_factor, with_unit_variance
from jpos._base.state import Layout, Noises
from jpos._problem.linear import LinearPart

from .fit import Fit
from .local import orthogonal

# Where the squeezing of a row sets in, in standard deviations.
_BEND = 3.0
# The number of Newton steps towards the means of powers, and the highest such power.
_NUM_PASSES, _MAX_DEGREE = 2, 4


def jointly(powers: int, latent: Noises, ensemble: Ensemble) -> Noises:
    """Return `latent` with exact means and covariances.

    If `powers` exceeds 2, so many powers of each squeezed row, up to `_MAX_DEGREE`, get
    nearly exact means too.
    """
    for _ in range(_NUM_PASSES if powers > 2 else 0):
        latent = _towards_moments(latent, min(powers, _MAX_DEGREE), ensemble)
    return whitened(centred(latent, ensemble), ensemble)


def by_rows(powers: int, latent: Noises, ensemble: Ensemble) -> Noises:
    """Return `latent` with exact means and, if `powers > 1`, nearly exact variances."""
    constant = Fit.of(jnp.zeros_like(latent), [(1.0, 1)], ensemble)
    return orthogonal(latent, constant, int(powers > 1))


def by_modes(
    linear: LinearPart, layout: Layout, latent: Noises, ensemble: Ensemble
) -> Noises:
    """Return white noise on a grid's points, with each mode's mean and variance exact."""
    modes = with_unit_variance(centred(latent, ensemble), ensemble)
    return each(functools.partial(linear.white, layout))(modes)


def _towards_moments(latent: Noises, degree: int, ensemble: Ensemble) -> Noises:
    """Take a Newton step towards the exact means of the powers of each squeezed row.

    Gauss-Hermite quadrature gives those means, and the Gram matrix of the powers' slopes,
    under the normal distribution.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()
    ideal, ideal_slopes = map(np.array, _powers(nodes, degree))
    inverse = np.linalg.inv((ideal_slopes * weights) @ ideal_slopes.T).astype(latent.dtype)
    values, slopes = _powers(latent, degree)
    misses = (ideal @ weights).astype(latent.dtype)[:, None] - ensemble.means(values)
    factors = matmul(jnp.asarray(inverse), misses)
    return latent + add(f[:, None] * s for f, s in zip(factors, slopes, strict=True))


def _powers(z: Any, degree: int) -> tuple[list, list]:
    """Return the powers 1 to `degree` of the squeezed `z`, and their derivatives by `z`."""
    root, orders = squeeze_factor(z, _BEND), range(1, degree + 1)
    u, slope = z * root, _BEND**2 * root**3
    return [u**n for n in orders], [n * u ** (n - 1) * slope for n in orders]
