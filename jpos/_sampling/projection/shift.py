"""The shift of the noise that makes constraints meet their targets, and its derivative.

The shift is a combination of the constraints' gradients, all taken before the move. That
leaves one equation for the multipliers, with as many unknowns as constraints. So the
implicit function theorem gives the exact derivative without going through the iteration.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, PyTree

from jpos._base.closures import expose_closure
from jpos._base.diagnostics import LOSSES, Diagnostics, Verdict
from jpos._base.ensemble import MAX_UNROLLED_NOISES, Ensemble, Rows, each
from jpos._base.linalg import matvec, norm
from jpos._base.promotion import standard_promotion
from jpos._base.types import Matrix, Vector
from jpos._base.xla import materialised
from jpos._sampling.safeguards import MAX_SINGLE_SHIFT, Safeguards
from jpos._trace.autodiff import SAVED

from .newton import Root, find_root
from .screening import Screened, Targets, screen
from .spaces import Shift, Slopes, Space

# A whitened Jacobian whose inverse has an entry this large counts as singular.
_MAX_INVERSE = 1e3


def project(
    space: Space,
    features: Callable[[Float[Array, " noises"], PyTree], Rows],
    data: PyTree,
    num_noises: int,
    targets: Targets,
    safeguards: Safeguards,
    ensemble: Ensemble,
    affine: tuple[bool, ...] = (),
) -> tuple[Shift, Diagnostics]:
    """Return a small shift of the noise after which the means of `space` equal `targets`.

    `features(shift, data)` is written for one trajectory; `affine` may mark the features
    that are affine in the shift, to save work. Constraints that cannot be met safely are
    left out, and with none left the shift is zero. The diagnostics tell why any were left
    unmet.
    """
    z0, slopes = materialised(
        _linearise(features, data, num_noises, ensemble, targets.safe.dtype)
    )
    safe, preferred = lax.stop_gradient((targets.safe, targets.preferred))
    fixed = Targets(safe, preferred, targets.allowance)
    fixed_z, fixed_slopes = lax.stop_gradient((z0, slopes))
    screened = screen(space, fixed_z, fixed_slopes, fixed, safeguards, ensemble)
    means = targets.chosen(checkpoint_name(screened.prefer, SAVED))
    shift_by, values_after = space.mover(
        z0, slopes, lambda shift: each(features)(shift, data), affine
    )
    residual, arrays = expose_closure(
        lambda multipliers: space.means(values_after(multipliers), ensemble) - means,
        means,
    )
    fixed_shift, shift_arrays = expose_closure(shift_by, means)
    constants = lax.stop_gradient((arrays, shift_arrays))
    root, whitening = _whitened_root(
        lambda multipliers: residual(multipliers, constants[0]),
        lambda multipliers: fixed_shift(multipliers, constants[1]),
        screened,
        ensemble,
    )
    position, active, whitening = (
        checkpoint_name(array, SAVED) for array in (root.position, root.active, whitening)
    )

    def equation(position: Vector, data: Any) -> Vector:
        """Return the whitened residual, with the inactive coordinates pinned at zero."""
        whitening, active, arrays = data
        misses = jnp.where(active, residual(matvec(whitening.T, position), arrays), 0)
        return jnp.where(active, matvec(whitening, misses), position)

    position = implicit_root(equation, position, (whitening, active, arrays))
    # A gradient that is not finite leaves no constraint active, and must not spread.
    shift = jnp.where(jnp.any(active), shift_by(matvec(whitening.T, position)), 0)

    error = jnp.abs(root.residual) / (1 + jnp.abs(lax.stop_gradient(means)))
    unmet = ~root.active & ~(error <= jnp.finfo(error.dtype).eps ** (2 / 3))
    kept, prefer = screened.verdicts == Verdict.kept, screened.prefer
    verdicts = jnp.where(kept, int(Verdict.unsolved), screened.verdicts)
    losses = (verdicts[None] == np.array(LOSSES, np.int32)[:, None]) & unmet[None]
    return shift, Diagnostics(
        root.num_iterations,
        jnp.max(jnp.where(jnp.isnan(error), jnp.inf, error)),
        norm(root.position) / num_noises**0.5,
        jnp.any(unmet).astype(jnp.int32),
        jnp.any(losses, axis=1).astype(jnp.int32),
        jnp.stack([prefer, ~prefer & (targets.preferred is not None)]).astype(jnp.int32),
    )


def _linearise(
    features: Callable[..., Rows],
    data: PyTree,
    num_noises: int,
    ensemble: Ensemble,
    dtype: Any,
) -> tuple[Rows, Slopes]:
    """Return the features before the shift, and their derivatives with respect to it."""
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


def _whitened_root(
    residual: Callable[[Vector], Vector],
    shift: Callable[[Vector], Shift],
    screened: Screened,
    ensemble: Ensemble,
) -> tuple[Root, Matrix]:
    """Find the position `p` at which `residual(W.T @ p)` is zero, for the whitening `W`.

    The length of `p` is that of the shift, relative to the noise. A root is refused if it
    shifts any trajectory by more than `MAX_SINGLE_SHIFT`. Return the root, and `W` with
    zeros in the rows of the constraints that were given up. The iteration has no
    derivative, so the caller must stop the gradients of what `residual` closes over.
    """
    first, whitening, verdicts, _, rounding = screened
    eps = float(jnp.finfo(first.dtype).eps)

    def acceptable(position: Vector) -> Array:
        far = jnp.abs(shift(matvec(whitening.T, position))) > MAX_SINGLE_SHIFT
        return jnp.sum(ensemble.mean(far.astype(position.dtype))) == 0

    root = find_root(
        lambda position: residual(matvec(whitening.T, position)),
        acceptable,
        first,
        whitening,
        verdicts == Verdict.kept,
        tolerance=eps**0.75 + rounding,
        stall_tolerance=eps**0.125 / ensemble.size**0.5,
    )
    return root, jnp.where(root.active[:, None], whitening, 0)


# Unlike `lax.custom_root`, this traces nothing unless a derivative is asked for.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(
    equation: Callable[[Vector, Any], Vector], root: Vector, data: Any
) -> Vector:
    """Return `root`, with the derivatives of a solution of `equation(root, data) = 0`.

    The implicit function theorem gives them, to every order.
    """
    return root


@implicit_root.defjvp
@standard_promotion
def _jvp(equation: Any, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    root, data = implicit_root(equation, *primals), primals[1]
    inverse = jnp.linalg.inv(jax.jacfwd(equation)(root, data))
    # The equation is scaled so that its Jacobian is near the identity. If rounding has made
    # it singular, the root is held fixed.
    inverse = jnp.where(jnp.all(jnp.abs(inverse) < _MAX_INVERSE), inverse, 0)
    _, change = jax.jvp(lambda data: equation(root, data), (data,), (tangents[1],))
    return root, -matvec(inverse, change)
