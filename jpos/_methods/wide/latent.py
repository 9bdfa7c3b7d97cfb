"""The normal numbers behind a start in many dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ... import _safeguards
from ..._ensemble.sums import Ensemble, add, matmul
from .fit import Fit
from .local import orthogonal
from .scaling import centred, squeezed
from .whitening import Rows, whitened

_BEND = 3.0
_NUM_PASSES, _MAX_DEGREE = 2, 4


def optimized(latent: Rows, ensemble: Ensemble) -> Rows:
    """With exact means and, as far as the ensemble affords, covariances and each row's
    own higher moments."""
    powers, _ = _safeguards.wide_powers(ensemble.size)
    if _safeguards.affords_joint(1 + len(latent), ensemble.size, eager=True):
        for _ in range(_NUM_PASSES if powers > 2 else 0):
            latent = _towards_moments(latent, min(powers, _MAX_DEGREE), ensemble)
        return whitened(centred(latent, ensemble), ensemble)
    constant = Fit.of(jnp.zeros_like(latent), [(1.0, 1)], ensemble)
    return orthogonal(latent, constant, int(powers > 1)) if powers else latent


def _towards_moments(latent: Rows, degree: int, ensemble: Ensemble) -> Rows:
    """A Newton step towards the means of powers of each squeezed row."""

    def powers(z: Rows) -> list[Rows]:
        return [squeezed(z, _BEND) ** n for n in range(1, degree + 1)]

    def with_slopes(z: Rows) -> tuple[list[Rows], list[Rows]]:
        return jax.jvp(powers, (z,), (jnp.ones_like(z),))

    nodes, weights = scipy.special.roots_hermitenorm(40)
    weights = weights / weights.sum()
    with jax.ensure_compile_time_eval():
        ideal, ideal_slopes = map(np.array, with_slopes(jnp.asarray(nodes, latent.dtype)))
    inverse = np.linalg.inv((ideal_slopes * weights) @ ideal_slopes.T).astype(latent.dtype)
    values, slopes = with_slopes(latent)
    misses = (ideal @ weights).astype(latent.dtype)[:, None] - ensemble.means(values)
    factors = matmul(jnp.asarray(inverse), misses)
    return latent + add(f[:, None] * s for f, s in zip(factors, slopes, strict=True))
