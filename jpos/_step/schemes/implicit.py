"""A corrected backward Euler scheme, for a stiff drift that is not linear.

The backward Euler step `end = x + dt f(end) + b dW` finds where the fast modes go. With
`Z = dt f'(end)`, the equation that is linearised there ends at `end + G(Z) (end - x)`, for
`G(z) = (exp(z) - 1) / z - exp(z)`. Here `G` is a polynomial in `q = 1 / (1 - z / 4)` that

- agrees with that to third order at zero, so the step multiplies a mode by `exp(z)` up to
  terms in `z**5`;
- is -1 at `z = 1`, which cancels the pole of the backward step;
- falls as `1 / z**2`, so that fast modes stay where the backward step put them.

Without noise the move is `(1 + G(Z)) (end - x)`, and `G` is above -1 for every stable
`end`. So the step rests only where the drift is zero.
"""

import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import each, matmul, or_one
from jpos._base.state import Noise, State, States, Time
from jpos._base.types import Flag, Scalar
from jpos._step.diffusion.base import EndStageInputs
from jpos._step.dynamics import Dynamics
from jpos._trace.autodiff import along
from jpos._trace.interpreter import can_trace

from .backward import Square, backward_step, inverse, matvec, short_of_zero
from .base import AbstractScheme
from .spectrum import largest_growing

# The pole of `q = 1 / (1 - z / _POLE)`.
_POLE = 4
# The coefficients of `G(z) / (q**2 (q - 1))` in powers of `q - 1`, the highest first.
_COEFFICIENTS = (-25 / 16, 4 / 3, 2 / 3, -2)
# Up to this `abs(z)`, the step is within 0.6% of `exp(z)`.
_RESOLVED = 1.1
# A step that goes so many times further than growth explains has leapt over a transient.
_MAX_LEAP = 30
# Where a backward step magnifies a change by more than this, `response` cannot foresee it.
_MAX_GROWTH = 2
# The number of paths that `checked` tests for growing modes.
_NUM_CHECKED = 7


class Implicit(AbstractScheme):
    """A backward Euler step, corrected to weak order 2, for every kind of noise.

    Use it for a stiff drift that is not linear. It is stable however fast a mode decays,
    and damps such a mode at once, without a change of sign. That leaves a fast mode too
    little variance. If the measure shows that, the result is `RESULTS.unreliable`: put the
    rate into `linear` and use the default scheme.

    It follows a growing mode if the step times the modulus of its rate is below one. Each
    path solves its step by Newton's method with the dense Jacobian of the drift, so the
    cost grows as the cube of the dimension. If that fails, or a mode grows faster, the
    result is `RESULTS.step_not_solved`.
    """

    order: ClassVar[int] = 2
    is_implicit: ClassVar[bool] = True
    # One step leaves `1 / z` of a fast mode, which would add up over many jumps.
    num_flow_steps: ClassVar[int] = 4

    def check(self, dynamics: Dynamics) -> None:
        if dynamics.linear is not None and dynamics.linear.has_grid:
            raise ValueError(
                "`scheme=Implicit()` needs a dense Jacobian, which a grid's operator in "
                "`linear` is too large for. Leave `scheme` out."
            )
        if not can_trace(jax.jacfwd(dynamics.drift, 1), *dynamics.layout.example()):
            raise ValueError(
                "`scheme=Implicit()` needs forward derivatives of `drift`, which a "
                "callback or `custom_vjp` does not have. Give it a `custom_jvp`."
            )

    def step(
        self,
        dynamics: Dynamics,
        t: Time,
        dt: Time,
        x: State,
        noise: Noise,
        auxiliary: Float[Array, " auxiliary"],
    ) -> State:
        diffusion, start = dynamics.diffusion, super().response(dynamics, t, dt, x)
        by_noise = diffusion.apply(start, noise)
        end, damp = _corrected_step(dynamics, t, dt, x, by_noise)
        # To first order in `z`, the increment has added `q**2` times itself.
        at_end = diffusion.at_end(t, dt, end - damp(damp(by_noise)))
        stages = EndStageInputs(start, at_end, noise, auxiliary)
        return end + damp(diffusion.end_increment(stages) - by_noise) / 2

    def flow(
        self, dynamics: Dynamics, t: Time, dt: Time, share: Scalar, x: State, drift: State
    ) -> State:
        return _corrected_step(dynamics, t, share * dt, x, None)[0]

    def fastest_rate(self, dynamics: Dynamics, t: Time, x: State) -> Scalar:
        return jnp.linalg.norm(jacobian(dynamics, t, x), jnp.inf)

    def checked(
        self, dynamics: Dynamics, t: Time, dt: Time, old: States, new: States
    ) -> States:
        """Return the `new` states, or NaN if most of a few paths missed a growing mode.

        Only a few are tested because the test costs many inverses, and one path that is
        held on a hilltop of the potential does little harm.
        """
        pair = lax.stop_gradient([part[:, :_NUM_CHECKED] for part in (old, new)])
        fails = each(functools.partial(self._fails, dynamics, t, dt))(*pair)
        return jnp.where(2 * jnp.sum(fails) > len(fails), jnp.nan, new)

    def _fails(self, dynamics: Dynamics, t: Time, dt: Time, old: State, new: State) -> Flag:
        """Return whether the step from `old` to `new` missed a fast growing mode.

        A path may leave a hilltop of the potential that the step does not resolve. But it
        must not be held there, nor leave far sooner than it could.
        """
        before, after = jax.vmap(
            lambda t, x: largest_growing(dt * jacobian(dynamics, t, x))
        )(jnp.stack([t, t + dt]), jnp.stack([old, new]))
        by_noise = dynamics.diffusion.increment(t, dt, old)(
            jnp.ones(dynamics.num_noises, old.dtype)
        )
        seed = jnp.abs(dt * dynamics.whole_drift(t, old)) + jnp.abs(by_noise)
        unit = or_one(jnp.abs(old) + jnp.abs(new))
        reach = jnp.max(seed / unit) * jnp.expm1(before) / before
        leaps = jnp.max(jnp.abs(new - old) / unit) > _MAX_LEAP * reach
        is_held = (after > _RESOLVED) & jnp.any(seed > 0)
        return (before > _RESOLVED) & (is_held | leaps)

    def response(
        self, dynamics: Dynamics, t: Time, dt: Time, x: State
    ) -> Float[Array, "dim noises"]:
        """Return the matrix `(1 - dt f'(x))^-1 b sqrt(dt)` of the linearised backward step.

        It is zero where the resolvent's diagonal shows a mode that grows too fast for the
        linearisation to predict the step.
        """
        b = super().response(dynamics, t, dt, x)
        units = jnp.eye(dynamics.num_noises, dtype=x.dtype)
        damping = _resolvent(dt * jacobian(dynamics, t + dt, x))
        columns = jax.vmap(lambda unit: matvec(damping, dynamics.diffusion.apply(b, unit)))
        factors = jnp.diagonal(damping)
        is_tame = jnp.all((factors >= 0) & (factors <= _MAX_GROWTH))
        return jnp.where(is_tame, columns(units).T, 0)

    def increment(
        self, dynamics: Dynamics, response: Float[Array, "dim noises"], noise: Noise
    ) -> State:
        return matvec(response, noise)


def jacobian(dynamics: Dynamics, t: Time, x: State) -> Square:
    """Return the Jacobian of the drift, including the linear part."""
    return jax.jacfwd(dynamics.whole_drift, 1)(t, x)


def amplification(z: Square) -> Square:
    """Return the matrix by which a step multiplies the state, for the drift `z x / dt`."""
    damp = functools.partial(matmul, _resolvent(z / _POLE))
    end = _resolvent(z)
    move = end - jnp.eye(len(z), dtype=z.dtype)
    return end + damp(damp(_series(damp, damp(move) - move)))


def _series(damp: Callable[[Array], Array], source: Array) -> Array:
    """Apply the polynomial in `q - 1` to `source` by Horner's rule; `damp` applies `q`."""
    highest, *lower = _COEFFICIENTS
    return functools.reduce(lambda s, c: damp(s) - s + c * source, lower, highest * source)


def _resolvent(z: Square) -> Square:
    return inverse(jnp.eye(len(z), dtype=z.dtype) - z)


def _corrected_step(
    dynamics: Dynamics, t: Time, dt: Time, x: State, by_noise: State | None
) -> tuple[State, Callable[[State], State]]:
    """Return the step's end for a frozen diffusion, and the map that applies `q` there.

    `by_noise` is the increment `b dW`, or `None` for a step without noise.
    """

    def by_drift(x: State, t: Time = t + dt) -> State:
        return dt * dynamics.whole_drift(t, x)

    end = backward_step(by_drift, x if by_noise is None else x + by_noise, x)
    z = dt * jacobian(dynamics, t + dt, end)
    damp = functools.partial(matvec, _resolvent(z / _POLE))

    # A drift that changes with the time adds `G(z) / z` times that change.
    source = damp(end - x + (by_drift(end) - by_drift(end, t)) / _POLE) - (end - x)
    series = _series(damp, source)
    if by_noise is not None:
        # The curvature of the drift, which the noise explores within the step.
        series += along(by_drift, end, damp(by_noise))[1] / 4
    correction = damp(damp(series))

    def trust(move: State) -> Scalar:
        """Return a weight from 0 to 1 for how linear the drift is along `move`."""
        miss = damp(by_drift(end + move) - by_drift(end) - matvec(z, move))
        unit = or_one(jnp.abs(x) + jnp.abs(end) + jnp.abs(correction))
        size, error = (jnp.sum((part / unit) ** 2) for part in (move, miss))
        return jnp.where(jnp.isfinite(error), 1 - error / or_one(size + error), 0)

    # The correction could overshoot where the drift bends along it, so it fades there.
    share = jnp.minimum(trust(correction), trust(short_of_zero(end, correction)))
    return end + lax.stop_gradient(share) * correction, damp
