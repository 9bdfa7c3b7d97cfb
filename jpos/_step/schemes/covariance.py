"""The exact covariance that a constant diffusion builds up through a linear part.

A factor for each mode gives it only if the modes have noises of their own. Otherwise the
linear part spreads each Wiener process over all components, and a step needs a normal
number for each of those.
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

Spread = Float[Array, "dim noises"]

# A diffusion that changes by less than this share is as good as constant.
_FLAT = 1e-3
# This share of a variance is always left to further numbers, so that a root exists.
_MARGIN = 1e-3


def is_flat(own: Coefficients, origin: Coefficients) -> Flag:
    """Whether a path's diffusion is that of the state zero."""
    pairs = zip(own, origin, strict=True)
    return jnp.all(jnp.stack([jnp.all(abs(a - b) <= _FLAT * abs(b)) for a, b in pairs]))


def exact_root(z: Real, spread: Spread) -> Real:
    """`covariance_root` without the units, whose squares may underflow in float32."""
    size = _size_of(spread)
    return size * covariance_root(z, spread / size)


def joint_root(z: Real, spread: Spread) -> Float[Array, "dim columns"]:
    """A root of the covariance that takes the Wiener increments, and then `dim` normal
    numbers for what those leave open."""
    count, size = spread.shape[1], _size_of(spread)
    both = jnp.concatenate([jnp.eye(count, dtype=z.dtype), spread / size])
    return size * covariance_root(jnp.pad(z, (count, 0)), both)[count:]


def _size_of(spread: Spread) -> Array:
    return or_one(lax.stop_gradient(jnp.max(jnp.abs(spread))))


class Origin(NamedTuple):
    """The diffusion at the state zero, times `sqrt(dt)`, at the `start` and the `end` of a
    step, and the `change` that makes its increment exact, from the noises and `dim` more
    numbers."""

    start: Coefficients
    end: Coefficients
    change: Float[Array, "dim columns"]


class Covariance(NamedTuple):
    """For one step. A `root` turns the noises into the whole increment. Without one, the
    increment is exact for a path that has the diffusion of the `origin`. `average` turns
    the noises and `dim` more numbers into what they add to the state's average over the
    step."""

    root: Real | None = None
    origin: Origin | None = None
    average: Float[Array, "dim columns"] | None = None


# A step's increment from its coefficients and its noise, with a factor for each mode.
Increment = Callable[[Coefficients, Noise], State]


@dataclass(frozen=True)
class ByFactors:
    """Noise that passes through the `linear` part by a factor for each mode, which
    `is_exact` if the modes have noises of their own."""

    linear: LinearPart
    diffusion: Diffusion
    is_exact: bool

    uses_weights: ClassVar[bool] = True

    @property
    def num_auxiliary(self) -> int:
        return 0

    def covariance(self, increment: Increment, t: Time, dt: Time) -> Covariance:
        return Covariance()

    def is_exact_at(self, t: Time, x: State) -> Flag | bool:
        return self.is_exact

    def _at_origin(self, t: Time) -> Coefficients:
        layout = self.diffusion.layout
        return self.diffusion(t, jnp.zeros(layout.size, layout.dtype))


class ByRoot(ByFactors):
    """Additive noise, as a root of its covariance times a number for each component."""

    uses_weights: ClassVar[bool] = False

    def covariance(self, increment: Increment, t: Time, dt: Time) -> Covariance:
        spread = self.diffusion.as_matrix(self._at_origin(t + dt / 2))
        return Covariance(jnp.sqrt(dt) * exact_root(dt * self.linear.as_matrix(), spread))


class ByRootWithAverage(ByRoot):
    """The root also gives the state's average over the step, with the exact joint law."""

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
    """A path with the diffusion of the state zero takes the exact noise, so it does not
    matter whether a trace shows that the diffusion ignores the state."""

    @property
    def num_auxiliary(self) -> int:
        return self.diffusion.layout.size

    def covariance(self, increment: Increment, t: Time, dt: Time) -> Covariance:
        diffusion, z = self.diffusion, dt * self.linear.as_matrix()

        def at(t: Time) -> Coefficients:
            return [jnp.sqrt(dt) * leaf for leaf in self._at_origin(t)]

        def found() -> Origin:
            units = jnp.eye(diffusion.num_noises, dtype=z.dtype)
            own = jax.vmap(increment, (None, 0), 1)(at(t), units)
            exact = exact_root(z, diffusion.as_matrix(at(t + dt / 2)))
            return Origin(at(t), at(t + dt), _completion(own, exact))

        # A diffusion that vanishes or is undefined there must not spoil derivatives.
        size = sum(jnp.sum(jnp.abs(leaf)) for leaf in at(t) + at(t + dt))
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(found))
        is_usable = (size > 0) & (size < jnp.inf)
        return Covariance(origin=lax.cond(is_usable, found, lambda: nothing))

    def is_exact_at(self, t: Time, x: State) -> Flag | bool:
        return is_flat(self.diffusion(t, x), self._at_origin(t))


def _completion(own: Spread, exact: Real) -> Float[Array, "dim columns"]:
    """What turns `own` into a root of the covariance that the triangular `exact` has. As
    much of `own` stays as fits, because POS improves its noises and not the further
    numbers."""
    identity = jnp.eye(len(exact), dtype=exact.dtype)
    regular = exact + identity * (jnp.diagonal(exact) == 0)[None]
    whitened = lax.linalg.triangular_solve(regular, own, left_side=True, lower=True)
    covariance = matmul(whitened, whitened.T)
    share = (1 - _MARGIN) / or_one(jnp.linalg.eigvalsh(covariance)[-1])
    rest = matmul(exact, jnp.linalg.cholesky(identity - share * covariance))
    return jnp.concatenate([(jnp.sqrt(share) - 1) * own, rest], axis=1)
