"""The exact covariance that a constant diffusion builds up through a linear part.

Over one step it is the integral of `exp(L s) b b' exp(L' s)`. A factor for each mode
(`ByFactors`) reproduces it only if the modes have noises of their own. Otherwise the linear
part spreads each Wiener process over all components, and a step needs a normal number for
each component (`ByRoot` and `ExactAtOrigin`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import matmul, or_one
from jpos._base.state import Noise, State, Time
from jpos._base.types import Flag
from jpos._problem.linear import LinearPart
from jpos._step.diffusion.base import Coefficients, Diffusion

from .matrices import Real, covariance_root

# The diffusion as a matrix.
Spread = Float[Array, "dim noises"]
# A step's increment from its coefficients and its noise, with a factor for each mode.
Increment = Callable[[Coefficients, Noise], State]

# A diffusion that changes by less than this fraction counts as constant.
_FLAT = 1e-3
# This fraction of a variance is always left to the further normal numbers, so that their
# Cholesky factor exists.
_MARGIN = 1e-3


def is_flat(b: Coefficients, origin: Coefficients) -> Flag:
    """Return whether a path's diffusion `b` nearly equals that at the state zero."""
    pairs = zip(b, origin, strict=True)
    return jnp.all(jnp.stack([jnp.all(abs(a - a0) <= _FLAT * abs(a0)) for a, a0 in pairs]))


def exact_root(z: Real, spread: Spread) -> Real:
    """Return the Cholesky factor of the covariance of `dx = z x ds + spread dW` at `s = 1`.

    This is `covariance_root` with the units of `spread` scaled out, since their squares may
    underflow in float32.
    """
    size = _size_of(spread)
    return size * covariance_root(z, spread / size)


def joint_root(z: Real, spread: Spread) -> Float[Array, "dim columns"]:
    """Return a root of the same covariance as `exact_root`, given the Wiener increments.

    The first columns multiply those increments. The last `dim` multiply further normal
    numbers, for the variance that the increments leave open.
    """
    count, size = spread.shape[1], _size_of(spread)
    both = jnp.concatenate([jnp.eye(count, dtype=z.dtype), spread / size])
    return size * covariance_root(jnp.pad(z, (count, 0)), both)[count:]


def _size_of(spread: Spread) -> Array:
    return or_one(lax.stop_gradient(jnp.max(jnp.abs(spread))))


class Origin(NamedTuple):
    """The diffusion at the state zero, and the correction that makes its noise exact.

    Attributes:
        start: That diffusion at the start of the step, times `sqrt(dt)`.
        end: The same at the end of the step.
        change: Maps the noises and `dim` more normal numbers to the correction of the
            step's increment.
    """

    start: Coefficients
    end: Coefficients
    change: Float[Array, "dim columns"]


class Covariance(NamedTuple):
    """The matrices that give the noise of one step its exact covariance, where needed.

    Attributes:
        root: Maps the noises to the whole increment.
        origin: Without a `root`, makes the increment exact for a path whose diffusion is
            that at the state zero.
        average: Maps the noises and `dim` more normal numbers to what they add to the
            state's average over the step.
    """

    root: Real | None = None
    origin: Origin | None = None
    average: Float[Array, "dim columns"] | None = None


@dataclass(frozen=True)
class ByFactors:
    """Noise that passes through the linear part by a factor for each mode.

    This needs no matrices. A subclass provides in `covariance` those that make the noise
    exact where factors do not.

    Attributes:
        linear: The linear part.
        diffusion: The equation's diffusion.
        is_exact: Whether a constant diffusion gets its exact covariance. With factors, it
            does if the modes have noises of their own.
        uses_weights: Whether the step multiplies the noise by the factors in `Weights`.
    """

    linear: LinearPart
    diffusion: Diffusion
    is_exact: bool

    uses_weights: ClassVar[bool] = True

    @property
    def num_auxiliary(self) -> int:
        """The number of normal numbers that a step needs for this, besides its noises."""
        return 0

    def covariance(self, increment: Increment, t: Time, dt: Time) -> Covariance:
        """Return the matrices for the step from `t`, whose factors give `increment`."""
        return Covariance()

    def is_exact_at(self, t: Time, x: State) -> Flag | bool:
        """Return whether the noise of a path at `x` gets its exact covariance."""
        return self.is_exact

    def _at_origin(self, t: Time) -> Coefficients:
        layout = self.diffusion.layout
        return self.diffusion(t, jnp.zeros(layout.size, layout.dtype))


class ByRoot(ByFactors):
    """Additive noise, drawn from the Cholesky factor of its exact covariance.

    The step then has one noise for each component, in place of the Wiener increments.
    """

    uses_weights: ClassVar[bool] = False

    def covariance(self, increment: Increment, t: Time, dt: Time) -> Covariance:
        spread = self.diffusion.as_matrix(self._at_origin(t + dt / 2))
        return Covariance(jnp.sqrt(dt) * exact_root(dt * self.linear.as_matrix(), spread))


class ByRootWithAverage(ByRoot):
    """Additive noise, drawn from its exact joint law with the step's average state."""

    @property
    def num_auxiliary(self) -> int:
        return self.diffusion.layout.size

    def covariance(self, increment: Increment, t: Time, dt: Time) -> Covariance:
        spread, z = (
            self.diffusion.as_matrix(self._at_origin(t + dt / 2)),
            self.linear.as_matrix(),
        )
        size = len(z)
        with_integral = jnp.pad(
            jnp.vstack([dt * z, jnp.eye(size, dtype=z.dtype)]), ((0, 0), (0, size))
        )
        root = jnp.sqrt(dt) * exact_root(
            with_integral, jnp.pad(spread, ((0, size), (0, 0)))
        )
        return Covariance(root[:size, :size], average=root[size:])


class ExactAtOrigin(ByFactors):
    """Noise by factors, corrected for paths whose diffusion is that at the state zero.

    Such a path takes the exact noise. A constant diffusion is therefore exact whether or
    not its jaxpr shows that it ignores the state.
    """

    @property
    def num_auxiliary(self) -> int:
        return self.diffusion.layout.size

    def covariance(self, increment: Increment, t: Time, dt: Time) -> Covariance:
        diffusion, z = self.diffusion, dt * self.linear.as_matrix()

        def at(t: Time) -> Coefficients:
            return [jnp.sqrt(dt) * leaf for leaf in self._at_origin(t)]

        def corrected() -> Origin:
            units = jnp.eye(diffusion.num_noises, dtype=z.dtype)
            by_factors = jax.vmap(increment, (None, 0), 1)(at(t), units)
            exact = exact_root(z, diffusion.as_matrix(at(t + dt / 2)))
            return Origin(at(t), at(t + dt), _completion(by_factors, exact))

        # A diffusion that vanishes or is undefined at zero must not spoil derivatives.
        size = sum(jnp.sum(jnp.abs(leaf)) for leaf in at(t) + at(t + dt))
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(corrected))
        is_usable = (size > 0) & (size < jnp.inf)
        return Covariance(origin=lax.cond(is_usable, corrected, lambda: nothing))

    def is_exact_at(self, t: Time, x: State) -> Flag | bool:
        return is_flat(self.diffusion(t, x), self._at_origin(t))


def _completion(approximate: Spread, exact: Real) -> Float[Array, "dim columns"]:
    """Return the change that makes `approximate` a root of the covariance `exact exact'`.

    `exact` is triangular. The change rescales `approximate`, and appends `dim` columns for
    further normal numbers. As much of the variance as fits stays with the original columns,
    because POS improves their noises and not the further numbers.
    """
    identity = jnp.eye(len(exact), dtype=exact.dtype)
    regular = exact + identity * (jnp.diagonal(exact) == 0)[None]
    whitened = lax.linalg.triangular_solve(regular, approximate, left_side=True, lower=True)
    covariance = matmul(whitened, whitened.T)
    share = (1 - _MARGIN) / or_one(jnp.linalg.eigvalsh(covariance)[-1])
    rest = matmul(exact, jnp.linalg.cholesky(identity - share * covariance))
    return jnp.concatenate([(jnp.sqrt(share) - 1) * approximate, rest], axis=1)
