"""Deciding which constraints a projection attempts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ensemble import Ensemble, Rows
from .._observables.spaces import Slopes, Space
from .linear import Mask, Matrix, Vector, diagonal_of, norm, times, whiten

# Sampling error asks for a move of about 1 / sqrt(N) of the noise in each direction,
# and the targets' step error for a little more. A much longer one means that the
# target cannot be trusted.
_MAX_DEVIATIONS = 5.0
_MAX_SYSTEMATIC_MOVE = 0.15
# With fewer trajectories than this each, the constraints would use up the noise.
_MIN_SAMPLES_PER_CONSTRAINT = 4
# The fewest trajectories, in effect, that must share a fragile constraint.
_MIN_CARRIERS = 8


class Safeguards(NamedTuple):
    """Reasons, known beforehand, to leave constraints out.

    Attributes:
        usable: The constraints whose targets can be trusted.
        fragile: Those that are to go if few trajectories carry them.
        max_rate: The most that a constraint may relax in one step, in e-foldings.
    """

    usable: Mask | bool = True
    fragile: Mask | None = None
    max_rate: Float[Array, ""] | None = None


class Screened(NamedTuple):
    """The residuals before any move, and orthonormal directions for the `active` ones."""

    residual: Vector
    whitening: Matrix
    active: Mask
    rounding: Float[Array, ""]


def screen(
    space: Space,
    z: Rows,
    slopes: Slopes,
    targets: Vector,
    safeguards: Safeguards,
    ensemble: Ensemble,
) -> Screened:
    means, gram = space.means(z, ensemble), space.gram(z, slopes, ensemble)
    residual, diagonal = means - targets, diagonal_of(gram)
    usable = jnp.arange(len(targets)) < ensemble.size // _MIN_SAMPLES_PER_CONSTRAINT
    usable &= safeguards.usable
    if safeguards.fragile is not None:
        fourth = ensemble.means(jax.tree.map(jnp.square, space.square_slopes(z, slopes)))
        usable &= ~safeguards.fragile | (
            ensemble.size * diagonal**2 >= _MIN_CARRIERS * fourth
        )

    covariance = None
    if safeguards.max_rate is not None:
        products = space.products(z, ensemble) - jnp.outer(means, means)
        covariance = jnp.where(jnp.isfinite(products), products, 0)

    def admissible(row: Vector) -> Array:
        move = jnp.sum(row * jnp.where(row != 0, residual, 0))
        short = jnp.abs(move) <= _MAX_SYSTEMATIC_MOVE + _MAX_DEVIATIONS / ensemble.size**0.5
        if covariance is None or safeguards.max_rate is None:
            return short
        # The noise adds a variance of one to this function in a step, so it relaxes at
        # the rate 1 / (2 variance).
        return short & (
            2 * safeguards.max_rate * jnp.sum(row * times(covariance, row)) >= 1
        )

    whitening, active = whiten(gram, usable & jnp.isfinite(residual), admissible)
    magnitude = jnp.where(active, jnp.abs(targets) + jnp.sqrt(diagonal), 0)
    # Whitening amplifies rounding in ill-conditioned directions.
    rounding = jnp.finfo(gram.dtype).eps * norm(times(jnp.abs(whitening), magnitude))
    return Screened(residual, whitening, active, rounding)
