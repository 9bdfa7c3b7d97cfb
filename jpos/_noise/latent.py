"""The normal numbers behind a start in many dimensions."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._ensemble.scaling import centred, with_unit_variance
from .._ensemble.sums import Ensemble, add, each, matmul
from .._linear.part import LinearPart
from .._state import Layout
from .fit import Fit
from .local import orthogonal
from .whitening import Variables, whitened

_BEND = 3.0
_NUM_PASSES, _MAX_DEGREE = 2, 4


def jointly(powers: int, latent: Variables, ensemble: Ensemble) -> Variables:
    """With exact means and covariances, and nearly exact `powers` of each row."""
    for _ in range(_NUM_PASSES if powers > 2 else 0):
        latent = _towards_moments(latent, min(powers, _MAX_DEGREE), ensemble)
    return whitened(centred(latent, ensemble), ensemble)


def by_rows(powers: int, latent: Variables, ensemble: Ensemble) -> Variables:
    """With exact means and, for two `powers` or more, nearly exact variances."""
    constant = Fit.of(jnp.zeros_like(latent), [(1.0, 1)], ensemble)
    return orthogonal(latent, constant, int(powers > 1))


def by_modes(
    linear: LinearPart, layout: Layout, latent: Variables, ensemble: Ensemble
) -> Variables:
    """With the exact mean and variance of each mode of a grid."""
    modes = with_unit_variance(centred(latent, ensemble), ensemble)
    return each(functools.partial(linear.white, layout))(modes)


def _towards_moments(latent: Variables, degree: int, ensemble: Ensemble) -> Variables:
    """A Newton step towards the means of powers of each squeezed row."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()
    ideal, ideal_slopes = map(np.array, _powers(nodes, degree, lambda x: x**-0.5))
    inverse = np.linalg.inv((ideal_slopes * weights) @ ideal_slopes.T).astype(latent.dtype)
    values, slopes = _powers(latent, degree, lax.rsqrt)
    misses = (ideal @ weights).astype(latent.dtype)[:, None] - ensemble.means(values)
    factors = matmul(jnp.asarray(inverse), misses)
    return latent + add(f[:, None] * s for f, s in zip(factors, slopes, strict=True))


def _powers(z: Any, degree: int, rsqrt: Callable[[Any], Any]) -> tuple[list, list]:
    """Those of the squeezed `z`, and their slopes. They are written out to serve NumPy too:
    outside a trace, JAX would compile each operation."""
    root, orders = rsqrt(_BEND**2 + z * z), range(1, degree + 1)
    u, slope = z * root, _BEND**2 * root**3
    return [u**n for n in orders], [n * u ** (n - 1) * slope for n in orders]
