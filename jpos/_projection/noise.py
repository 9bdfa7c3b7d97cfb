"""Meet targets by shifting the noise, and differentiate that shift.

The shift is a combination of the constraints' gradients, all taken before the move.
That leaves one equation with as many unknowns as constraints, so the implicit function
theorem gives the exact derivative without going through the iteration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, PyTree

from .._ensemble import Ensemble, Rows, each
from .._fusion import stored
from .._observables.spaces import Shift, Slopes, Space
from .._sde import MAX_UNROLLED_NOISES
from .implicit import expose_closure, implicit_root
from .linear import Mask, Matrix, Vector, norm, times, whiten
from .newton import Root, find_root

# Reverse mode keeps the arrays with this name, so that it need not iterate again.
SAVED = "jpos_root"

# Sampling error asks for a move of about 1 / sqrt(N) of the noise in each direction,
# and the targets' step error for a little more. A much longer one means that the
# target cannot be trusted.
_MAX_DEVIATIONS = 5.0
_MAX_SYSTEMATIC_MOVE = 0.15
# With fewer trajectories than this each, the constraints would use up the noise.
_MIN_SAMPLES_PER_CONSTRAINT = 4


class Diagnostics(NamedTuple):
    """How one projection went or, merged, several."""

    num_iterations: Int[Array, ""]
    residual: Float[Array, ""]
    distance: Float[Array, ""]
    unmatched: Int[Array, ""]

    @classmethod
    def none(cls, dtype: Any) -> Self:
        integer, real = jnp.zeros((), jnp.int32), jnp.zeros((), dtype)
        return cls(integer, real, real, integer)

    def merge(self, other: "Diagnostics") -> "Diagnostics":
        return Diagnostics(
            self.num_iterations + other.num_iterations,
            jnp.maximum(self.residual, other.residual),
            self.distance + other.distance,
            self.unmatched + other.unmatched,
        )


def project(
    space: Space,
    features: Callable[[Float[Array, " noises"], PyTree], Rows],
    data: PyTree,
    num_noises: int,
    targets: Vector,
    usable: Mask,
    ensemble: Ensemble,
    affine: tuple[bool, ...] = (),
) -> tuple[Shift, Diagnostics]:
    """A small shift of the noise after which the means of `space` equal `targets`.

    `features(shift, data)` is written for one trajectory. Constraints that are not
    `usable`, or cannot be met, are left out; with none left the shift is zero.
    `affine` may mark the features that are affine in the shift, to save work.
    """
    z0, slopes = stored(_linearise(features, data, num_noises, ensemble, targets.dtype))
    shift_by, values_after = space.mover(
        z0, slopes, lambda shift: each(features)(shift, data), affine
    )
    residual, arrays = expose_closure(
        lambda multipliers: space.means(values_after(multipliers), ensemble) - targets,
        targets,
    )
    usable &= np.arange(len(targets)) < ensemble.size // _MIN_SAMPLES_PER_CONSTRAINT
    fixed = lax.stop_gradient((z0, slopes, targets, arrays))
    root, whitening = _iterate(space, residual, *fixed, usable, ensemble)
    position, active, whitening = (
        checkpoint_name(array, SAVED) for array in (root.position, root.active, whitening)
    )

    def equation(position: Vector, data: Any) -> Vector:
        whitening, active, arrays = data
        misses = jnp.where(active, residual(times(whitening.T, position), arrays), 0)
        return jnp.where(active, times(whitening, misses), position)

    position = implicit_root(equation, position, (whitening, active, arrays))
    # A gradient that is not finite leaves no constraint active, and must not spread.
    shift = jnp.where(jnp.any(active), shift_by(times(whitening.T, position)), 0)

    error = jnp.abs(root.residual) / (1 + jnp.abs(lax.stop_gradient(targets)))
    met = root.active | (error <= jnp.finfo(error.dtype).eps ** (2 / 3))
    return shift, Diagnostics(
        root.num_iterations,
        jnp.max(jnp.where(jnp.isnan(error), jnp.inf, error)),
        norm(root.position) / num_noises**0.5,
        jnp.any(~met).astype(jnp.int32),
    )


def _linearise(
    features: Callable[..., Rows],
    data: PyTree,
    num_noises: int,
    ensemble: Ensemble,
    dtype: Any,
) -> tuple[Rows, Slopes]:
    """The features before the shift, and their derivatives with respect to it."""
    zero = jnp.zeros((num_noises, len(ensemble.indices())), dtype)
    z = each(features)(zero, data)
    if isinstance(z, tuple) and num_noises <= MAX_UNROLLED_NOISES:
        columns = [
            jax.jvp(lambda shift: each(features)(shift, data), (zero,), (zero + unit,))[1]
            for unit in np.eye(num_noises, dtype=dtype)[:, :, None]
        ]
        return z, tuple(zip(*columns, strict=True))
    jacobian = jax.jacfwd if num_noises <= len(z) else jax.jacrev
    return z, each(jacobian(features))(zero, data)


def _iterate(
    space: Space,
    residual: Callable[[Vector, list[Array]], Vector],
    z0: Rows,
    slopes: Slopes,
    targets: Vector,
    arrays: list[Array],
    usable: Mask,
    ensemble: Ensemble,
) -> tuple[Root, Matrix]:
    """The root in whitened coordinates, in which a length is a share of the noise."""
    first, gram = space.means(z0, ensemble) - targets, space.gram(z0, slopes, ensemble)
    sampling, eps = ensemble.size**-0.5, float(jnp.finfo(targets.dtype).eps)
    max_move = _MAX_SYSTEMATIC_MOVE + _MAX_DEVIATIONS * sampling
    whitening, active = whiten(gram, first, usable, max_move)
    magnitude = jnp.where(active, jnp.abs(targets) + jnp.sqrt(jnp.diagonal(gram)), 0)
    root = find_root(
        lambda position: residual(times(whitening.T, position), arrays),
        first,
        whitening,
        active,
        # Close to rounding, which whitening amplifies in ill-conditioned directions.
        tolerance=eps**0.75 + eps * norm(times(jnp.abs(whitening), magnitude)),
        stall_tolerance=eps**0.125 * sampling,
    )
    return root, jnp.where(root.active[:, None], whitening, 0)
