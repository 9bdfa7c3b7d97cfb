"""The backward Euler step of one trajectory, by pseudo-transient continuation.

That is Newton's method with a shift added to the diagonal where the plain step cannot be
trusted. A general root finder would do for a drift that only damps. But a long backward
step also has roots on the hilltops of a potential, and the shift leads away from those.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jpos._base import linalg
from jpos._base.ensemble import MAX_UNROLLED_STATE, add, or_one
from jpos._base.state import State

Square = Float[Array, "dim dim"]

# A few iterations are usual, but the way along a narrow curved valley can take hundreds.
_MAX_ITERATIONS = 2000
# A Newton step is accepted if the next correction to it is shorter by this factor.
_CONTRACTION = 0.5


class _BackwardIterate(NamedTuple):
    """The state of the iteration.

    Attributes:
        point: The current estimate of the root.
        shift: What is added to the Jacobian's diagonal; zero for Newton's own step.
        done: Whether `point` is the root.
        iterations: The number of iterations so far, or the limit after a residual that is
            not finite.
    """

    point: State
    shift: Float[Array, ""]
    done: Bool[Array, ""]
    iterations: Int[Array, ""]


def backward_step(by_drift: Callable[[State], State], start: State, guess: State) -> State:
    """Solve `end = start + by_drift(end)` from `guess`.

    The result is NaN if no stable solution is found. Its derivatives come from the implicit
    function theorem.
    """

    def solve(residual: Callable[[State], State], guess: State) -> State:
        return _newton(residual, guess, jnp.abs(lax.stop_gradient(start)))

    def tangent_solve(slope: Callable[[State], State], change: State) -> State:
        return matvec(inverse(jax.jacfwd(slope)(jnp.zeros_like(change))), change)

    return lax.custom_root(lambda x: x - by_drift(x) - start, guess, solve, tangent_solve)


def _newton(residual: Callable[[State], State], guess: State, size: State) -> State:
    """Return a stable root of `residual`, or NaN.

    `size` is the magnitude of each component of the start, which scales the tolerances.
    """
    eps = float(jnp.finfo(guess.dtype).eps)
    identity = jnp.eye(len(guess), dtype=guess.dtype)

    def iterate(old: _BackwardIterate) -> _BackwardIterate:
        point, shift, miss = old.point, old.shift, residual(old.point)
        matrix = jax.jacfwd(residual)(point) + shift * identity
        solver = inverse(matrix)
        step = -matvec(solver, miss)
        rounding = matvec(jnp.abs(solver), matvec(jnp.abs(matrix), jnp.abs(point)) + size)
        tolerance = eps**0.6 * jnp.abs(point) + 64 * eps * rounding
        is_small = jnp.all(jnp.abs(step) <= tolerance)

        def length(move: State) -> Float[Array, ""]:
            """Return the squared norm of `move`, relative so that units do not matter."""
            return jnp.sum((move / or_one(jnp.abs(point) + jnp.abs(step) + size)) ** 2)

        def holds(move: State) -> Bool[Array, ""]:
            """Return whether the linearisation still holds at the end of `move`."""
            remainder = matvec(solver, residual(point + move) + shift * move)
            return length(remainder + step - move) <= _CONTRACTION**2 * length(step)

        is_trusted = holds(step) & holds(short_of_zero(point, step))
        moves = _is_stable(matrix) & (is_small | is_trusted)
        # A path that rests exactly on a hilltop does stay there.
        done = (moves & is_small & (shift == 0)) | jnp.all(miss == 0)
        less, more = jnp.where(shift > 0.1, shift / 3, 0), jnp.maximum(4 * shift, 1)
        count = jnp.where(jnp.all(jnp.isfinite(miss)), old.iterations + 1, _MAX_ITERATIONS)
        return _BackwardIterate(
            jnp.where(moves, point + step, point), jnp.where(moves, less, more), done, count
        )

    first = _BackwardIterate(
        guess, jnp.zeros_like(guess[0]), jnp.array(False), jnp.int32(0)
    )
    last = lax.while_loop(
        lambda s: ~s.done & (s.iterations < _MAX_ITERATIONS), iterate, first
    )
    return jnp.where(last.done, last.point, jnp.nan)


def short_of_zero(point: State, move: State) -> State:
    """Return `move`, with each component stopped just before it would change its sign.

    A rate such as `x / (k + x)` has a pole behind zero, and looks the same beyond it.
    """
    crosses = jnp.sign(point) * jnp.sign(point + move) < 0
    return jnp.where(crosses, (4 * jnp.finfo(point.dtype).eps - 1) * point, move)


def matvec(matrix: Float[Array, "rows columns"], vector: Array) -> Float[Array, " rows"]:
    """Return `matrix @ vector`, written out if that lets the whole step fuse."""
    if len(vector) <= MAX_UNROLLED_STATE:
        return add(matrix[:, j] * vector[j] for j in range(len(vector)))
    return linalg.matvec(matrix, vector)


def inverse(matrix: Square) -> Square:
    # A library call for each trajectory takes a hundred times as long as these formulas.
    if len(matrix) == 1:
        return 1 / matrix
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return jnp.linalg.inv(matrix)


def _is_stable(matrix: Square) -> Bool[Array, ""]:
    """Return whether cheap tests find no eigenvalue with a negative real part.

    In the Jacobian of the residual, such an eigenvalue belongs to a mode that grows too
    fast for the step. Up to two dimensions, none escapes these tests.
    """
    if len(matrix) == 1:
        return matrix[0, 0] > 0
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return (a + d > 0) & (a * d > b * c)
    diagonal = jnp.diagonal(matrix)
    # A component that grows by itself can only be held by opposed couplings.
    escapes = (diagonal < 0) & (jnp.sum(matrix * matrix.T, axis=1) > 0)
    return (jnp.sum(diagonal) > 0) & (jnp.linalg.slogdet(matrix)[0] > 0) & ~jnp.any(escapes)
