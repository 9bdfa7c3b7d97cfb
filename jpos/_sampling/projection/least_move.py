"""The paper's iteration for the static problem: repeated Newton moves of least norm.

With the residual `r` of the means and its Jacobian `J` by all coordinates of all points, a
move is `-J' (J J')^-1 r`. A backtracking line search halves it until the whitened residual
falls.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jpos._base.closures import expose_closure
from jpos._base.diagnostics import Verdict
from jpos._base.ensemble import each, matmul
from jpos._base.linalg import matvec, norm, whiten
from jpos._base.promotion import standard_promotion
from jpos._base.types import Vector

Points = Float[Array, "dim samples"]

# A step is halved at most this often before the iteration gives up.
_MAX_HALVINGS = 20


class Options(NamedTuple):
    """The settings of the iteration.

    Attributes:
        solver: `"gram"` to solve with the Gram matrix `J J'`, or `"pinv"` to take the
            pseudo-inverse of `J`.
        rtol: The iteration ends at a move of this size, relative to the points' spread.
        max_iterations: The most moves that are made.
    """

    solver: str
    rtol: float
    max_iterations: int


class _Iterate(NamedTuple):
    points: Points
    iterations: Int[Array, ""]
    done: Bool[Array, ""]


def least_move(
    misses: Callable[[Array], Vector], points: Points, options: Options
) -> tuple[Points, Int[Array, ""]]:
    """Move `points` until the mean of `misses` is zero, and count the iterations.

    `misses` maps one point to its observables less their targets.
    """
    explicit, arrays = expose_closure(misses, points[:, 0])
    moved, count = _least_move(explicit, options, points, arrays)
    return moved, lax.stop_gradient(count).astype(jnp.int32)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _least_move(misses: Any, options: Options, points: Points, arrays: Any) -> Any:
    """Run the iteration, with the arrays that `misses` closes over as an argument.

    The count of iterations is returned as a float, so that it has an ordinary tangent.
    """
    last = lax.while_loop(
        lambda state: ~state.done & (state.iterations < options.max_iterations),
        functools.partial(_iterate, misses, options, arrays),
        _first(points),
    )
    return last.points, last.iterations.astype(points.dtype)


@_least_move.defjvp
@standard_promotion
def _jvp(misses: Any, options: Options, primals: Any, tangents: Any) -> Any:
    # The limit depends on the path taken, so it is not the root of any one equation.
    # The iterations are replayed in a loop that has a reverse mode.
    def replay(points: Points, arrays: Any) -> Points:
        iterate = functools.partial(
            _iterate, misses, options._replace(solver="gram"), arrays
        )

        @jax.checkpoint
        def body(state: _Iterate, _: None) -> tuple[_Iterate, None]:
            return lax.cond(state.done, lambda state: state, iterate, state), None

        return lax.scan(body, _first(points), length=options.max_iterations)[0].points

    moved, iterations = _least_move(misses, options, *primals)
    return (moved, iterations), (
        jax.jvp(replay, primals, tangents)[1],
        jnp.zeros_like(iterations),
    )


def _first(points: Points) -> _Iterate:
    return _Iterate(points, jnp.zeros((), jnp.int32), jnp.array(False))


def _iterate(misses: Any, options: Options, arrays: Any, state: _Iterate) -> _Iterate:
    """Make one Newton move with its line search.

    The iteration is done if the move is small, or if no fraction of it is an improvement.
    """
    points, size = state.points, state.points.shape[1]

    def residual_at(points: Points, arrays: Any) -> Vector:
        return jnp.mean(each(lambda x: misses(x, arrays))(points), axis=1)

    residual = residual_at(points, arrays)
    jacobian = each(jax.jacfwd(lambda x: misses(x, arrays)))(points)
    jacobian = jacobian.reshape(len(residual), -1)
    gram = matmul(jacobian, jacobian.T) / size
    doubts = jnp.where(jnp.isfinite(residual), int(Verdict.kept), int(Verdict.degenerate))
    whitening, verdicts = whiten(lax.stop_gradient(gram), doubts)
    if options.solver == "pinv":
        eps = float(jnp.finfo(points.dtype).eps)
        move = -size * matmul(jnp.linalg.pinv(jacobian, rtol=eps**0.75), residual)
    else:
        # The whitened Gram matrix is the identity, but its derivative is not zero.
        skipped = jnp.diag(verdicts != Verdict.kept).astype(gram.dtype)
        whitened = matmul(matmul(whitening, gram), whitening.T) + skipped
        position = matvec(jnp.linalg.inv(whitened), matvec(whitening, residual))
        move = -matmul(matvec(whitening.T, position), jacobian)
    move = move.reshape(points.shape)

    here, step, constants, before = lax.stop_gradient((points, move, arrays, residual))
    spread = here - jnp.mean(here, axis=1, keepdims=True)
    is_small = norm(step.ravel()) <= options.rtol * norm(spread.ravel())

    def too_long(length: Array) -> Array:
        after = residual_at(here + length * step, constants)
        is_better = norm(matvec(whitening, after)) < norm(matvec(whitening, before))
        return ~is_small & ~is_better & (length > 0)

    def halve(length: Array) -> Array:
        return jnp.where(length > 0.5**_MAX_HALVINGS, length / 2, 0)

    length = lax.while_loop(too_long, halve, jnp.ones((), points.dtype))
    moved = jnp.where(length > 0, points + length * move, points)
    return _Iterate(moved, state.iterations + 1, is_small | (length == 0))
