"""The choice of the constraints that a projection attempts, and of their targets.

This module takes the sums over the ensemble, and orthonormalises the constraints' gradients
in their order. The tests on those sums, and their limits, are in `safeguards`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jpos._base.diagnostics import Verdict, Verdicts
from jpos._base.ensemble import Ensemble, Rows
from jpos._base.linalg import diagonal_of, matvec, norm, whiten
from jpos._base.types import Flag, Matrix, Vector
from jpos._sampling.safeguards import (
    Safeguards,
    affordable,
    is_harmless,
    is_near,
    is_shared,
    is_slow,
)

from .spaces import Slopes, Space


class Targets(NamedTuple):
    """The means that a projection is to meet.

    Attributes:
        safe: The targets that are used unless the preferred ones pass their test.
        preferred: Targets that are used if their difference from the safe ones is harmless.
        allowance: The bias that counts as harmless, in plain Monte Carlo's standard errors.
    """

    safe: Vector
    preferred: Vector | None = None
    allowance: float = 0.0

    def chosen(self, prefer: Flag) -> Vector:
        if self.preferred is None:
            return self.safe
        return jnp.where(prefer, self.preferred, self.safe)


class Screened(NamedTuple):
    """The constraints as they stand before the noise is shifted.

    Attributes:
        residual: The means less the chosen targets.
        whitening: The combinations of the kept constraints, as rows, whose gradients are
            orthonormal. The rows of the others are zero.
        verdicts: For each constraint, whether it is kept, or else why not.
        prefer: Whether the preferred targets were chosen.
        rounding: The norm of the rounding error in the whitened residual.
    """

    residual: Vector
    whitening: Matrix
    verdicts: Verdicts
    prefer: Flag
    rounding: Float[Array, ""]


def screen(
    space: Space,
    z: Rows,
    slopes: Slopes,
    targets: Targets,
    safeguards: Safeguards,
    ensemble: Ensemble,
) -> Screened:
    """Decide which constraints to attempt, and choose between the targets.

    `z` holds the features before any shift, and `slopes` their derivatives by the noise.
    Each constraint is tested by itself, and again by `judge` once it is orthogonal to the
    earlier ones.
    """
    means, gram = space.means(z, ensemble), space.gram(z, slopes, ensemble)
    residual, diagonal = means - targets.safe, diagonal_of(gram)
    size = ensemble.num_distinct(gram.dtype)

    shared = True
    if safeguards.fragile is not None:
        fourth = ensemble.means(jax.tree.map(jnp.square, space.square_slopes(z, slopes)))
        shared = ~safeguards.fragile | is_shared(diagonal, fourth, size)
    is_affordable = jnp.arange(len(means)) < affordable(size, named=True)
    doubts = _first_failed(
        (is_affordable & jnp.isfinite(residual), Verdict.degenerate),
        (shared, Verdict.tail),
        (safeguards.resolved, Verdict.sharp),
    )

    covariance = jnp.zeros_like(gram)
    if safeguards.max_rate is not None or targets.preferred is not None:
        products = space.products(z, ensemble) - jnp.outer(means, means)
        covariance = jnp.where(jnp.isfinite(products), products, 0)

    def variance(weights: Vector) -> Array:
        """Return the ensemble's variance of this combination of the constraints."""
        return jnp.sum(weights * matvec(covariance, weights))

    def judge(row: Vector) -> Int[Array, ""]:
        """Return the verdict on the orthonormal combination `row` of the constraints."""
        move, rate = jnp.sum(row * jnp.where(row != 0, residual, 0)), safeguards.max_rate
        return _first_failed(
            (rate is None or is_slow(variance(row), rate), Verdict.sharp),
            (is_near(move, size, safeguards.systematic_move), Verdict.distant),
        )

    whitening, verdicts = whiten(gram, doubts, judge)
    kept, prefer = verdicts == Verdict.kept, jnp.array(False)
    if targets.preferred is not None:
        move = matvec(whitening, jnp.where(kept, targets.preferred - targets.safe, 0))
        spread = variance(matvec(whitening.T, move))
        prefer = is_harmless(spread, size, targets.allowance)
        prefer &= ~jnp.all(jnp.isnan(targets.preferred))

    chosen = targets.chosen(prefer)
    magnitude = jnp.where(kept, jnp.abs(chosen) + jnp.sqrt(diagonal), 0)
    # Whitening amplifies rounding in ill-conditioned directions.
    rounding = jnp.finfo(gram.dtype).eps * norm(matvec(jnp.abs(whitening), magnitude))
    return Screened(means - chosen, whitening, verdicts, prefer, rounding)


def _first_failed(*checks: tuple[Array | bool, Verdict]) -> Int[Array, "*shape"]:
    """Return the verdict of the first check that did not pass, or else `Verdict.kept`."""
    verdicts = jnp.int32(Verdict.kept)
    for passed, verdict in reversed(checks):
        verdicts = verdicts if passed is True else jnp.where(passed, verdicts, int(verdict))
    return verdicts
