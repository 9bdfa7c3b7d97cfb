"""A damped Broyden iteration that gives up constraints rather than fail.

It works in whitened coordinates, where the Jacobian at the start is the identity. So no
Jacobian is ever computed, and each iteration evaluates the constraints once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jpos._base.linalg import matvec, norm
from jpos._base.types import Matrix, Vector
from jpos._sampling.safeguards import Mask, after_failure

# An attempt ends after this many iterations, or this many that made things worse.
_MAX_ITERATIONS = 30
_MAX_REJECTIONS = 5


class Root(NamedTuple):
    """The result of `find_root`.

    Attributes:
        position: The point at which the active constraints hold.
        active: Which constraints were kept.
        residual: The residuals at `position` of all constraints, active or not.
        num_iterations: The iterations of all attempts together.
    """

    position: Vector
    active: Mask
    residual: Vector
    num_iterations: Int[Array, ""]


class _BroydenIterate(NamedTuple):
    """The state of one attempt.

    Attributes:
        point: The position, its residual and its whitened residual. As one array they are
            updated by one kernel, which shortens compilation.
        inverse: The estimate of the inverse of the whitened Jacobian.
        rejections: How many trial steps were refused.
        damping: The fraction of the quasi-Newton step that is tried next.
        iterations: How many trial steps were made.
        done: Whether the residual is within the tolerance, or has stalled near zero.
    """

    point: Float[Array, "3 constraints"]
    inverse: Matrix
    rejections: Int[Array, ""]
    damping: Float[Array, ""]
    iterations: Int[Array, ""]
    done: Bool[Array, ""]


def find_root(
    function: Callable[[Vector], Vector],
    acceptable: Callable[[Vector], Bool[Array, ""]],
    residual: Vector,
    whitening: Matrix,
    active: Mask,
    tolerance: Float[Array, ""],
    stall_tolerance: float,
) -> Root:
    """Solve `whitening @ function(position) = 0` by Broyden's method, from zero.

    The whitened Jacobian is the identity at zero, where `function` equals `residual`.
    If an attempt finds no `acceptable` root, some constraints are dropped for the next,
    down to none. Rounding may stop progress early: that is success below
    `stall_tolerance`.
    """

    def point_at(position: Vector, residual: Vector, active: Mask) -> Array:
        whitened = jnp.where(active, matvec(whitening, jnp.where(active, residual, 0)), 0)
        return jnp.stack([position, residual, whitened])

    def iterate(active: Mask, old: _BroydenIterate) -> _BroydenIterate:
        step = -old.damping * matvec(old.inverse, old.point[2])
        position = old.point[0] + step
        trial = point_at(position, function(position), active)
        size, old_size = norm(jnp.stack([trial[2], old.point[2]]))
        better = size < old_size
        stalled = (old_size <= stall_tolerance) & ~(size < 0.9 * old_size)
        change = trial[2] - old.point[2]
        return _BroydenIterate(
            point=jnp.where(better, trial, old.point),
            inverse=_broyden(old.inverse, step, change, size < 2 * old_size),
            rejections=old.rejections + ~better,
            damping=jnp.where(better, jnp.minimum(1, 2 * old.damping), old.damping / 2),
            iterations=old.iterations + 1,
            done=(better & (size <= tolerance)) | stalled,
        )

    def goes_on(state: _BroydenIterate) -> Array:
        is_exhausted = (state.iterations >= _MAX_ITERATIONS) | (
            state.rejections >= _MAX_REJECTIONS
        )
        return ~(state.done | is_exhausted)

    def attempt(carry: tuple[Root, Array]) -> tuple[Root, Array]:
        _, active, _, total = carry[0]
        first = _BroydenIterate(
            point=point_at(jnp.zeros_like(residual), residual, active),
            inverse=jnp.eye(len(residual), dtype=residual.dtype),
            rejections=zero,
            damping=jnp.ones((), residual.dtype),
            iterations=zero,
            done=~jnp.any(active),
        )
        last = lax.while_loop(goes_on, functools.partial(iterate, active), first)
        is_solved = (last.done & acceptable(last.point[0])) | ~jnp.any(active)
        kept = jnp.where(is_solved, active, after_failure(active))
        return Root(last.point[0], kept, last.point[1], total + last.iterations), is_solved

    zero = jnp.zeros((), jnp.int32)
    start = (Root(jnp.zeros_like(residual), active, residual, zero), jnp.array(False))
    return lax.while_loop(lambda carry: ~carry[1], attempt, start)[0]


def _broyden(inverse: Matrix, step: Vector, change: Vector, trusted: Array) -> Matrix:
    """Return Broyden's rank-one update of the `inverse` Jacobian, if it is `trusted`.

    The updated matrix maps the last `change` of the residual to the last `step`.
    """
    row = matvec(inverse.T, step)
    overlap = jnp.sum(row * change)
    update = jnp.outer(step - matvec(inverse, change), row / overlap)
    return jnp.where(trusted & (overlap != 0), inverse + update, inverse)
