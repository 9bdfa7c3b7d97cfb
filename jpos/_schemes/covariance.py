"""The exact covariance that a constant diffusion builds up through a linear part.

A factor for each mode gives it only if the modes have noises of their own. Otherwise the
linear part spreads each Wiener process over all components, and a step needs a normal
number for each of those.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._ensemble.sums import matmul, or_one
from .._equation.dynamics import Diffusion, Dynamics, Noise
from .._equation.linear import LinearPart
from .._equation.state import State, Time
from .._types import Flag
from .matrices import Real, covariance_root

Spread = Float[Array, "dim noises"]

# Up to this many real components, rates cost little enough when treated as a matrix.
_MAX_DENSE = 64
# A diffusion that changes by less than this share is as good as constant.
_FLAT = 1e-3
# This share of a variance is always left to further numbers, so that a root exists.
_MARGIN = 1e-3


def shares_noise(dynamics: Dynamics, linear: LinearPart) -> bool:
    """Whether a factor for each mode is not exact."""
    is_own = dynamics.noise == "complex" or (
        dynamics.noise == "diagonal" and not linear.has_complex_rates
    )
    return linear.has_matrix or not is_own


def needs_covariance(dynamics: Dynamics, linear: LinearPart) -> bool:
    """Whether that is so, and the covariance is affordable."""
    is_affordable = linear.has_matrix or dynamics.layout.size <= _MAX_DENSE
    return shares_noise(dynamics, linear) and is_affordable and not linear.has_grid


def is_flat(own: Diffusion, origin: Diffusion) -> Flag:
    """Whether a path's diffusion is that of the state zero."""
    pairs = zip(own, origin, strict=True)
    return jnp.all(jnp.stack([jnp.all(abs(a - b) <= _FLAT * abs(b)) for a, b in pairs]))


def spread_of(dynamics: Dynamics, diffusion: Diffusion) -> Spread:
    """The diffusion as one real matrix."""
    units = jnp.eye(dynamics.num_noises, dtype=dynamics.layout.dtype)
    return jax.vmap(lambda unit: dynamics.apply(diffusion, unit), out_axes=1)(units)


def exact_root(z: Real, spread: Spread) -> Real:
    """`covariance_root` without the units, whose squares may underflow in float32."""
    size = _size_of(spread)
    return size * covariance_root(z, spread / size)


def joint_root(z: Real, spread: Spread) -> Float[Array, "dim columns"]:
    """The same, as a function of the Wiener increments and then of `dim` normal numbers
    for what those leave open."""
    count, size = spread.shape[1], _size_of(spread)
    both = jnp.concatenate([jnp.eye(count, dtype=z.dtype), spread / size])
    return size * covariance_root(jnp.pad(z, (count, 0)), both)[count:]


def _size_of(spread: Spread) -> Array:
    return or_one(lax.stop_gradient(jnp.max(jnp.abs(spread))))


class AtOrigin(NamedTuple):
    """The diffusion at the state zero, times `sqrt(dt)`, at both ends of a step. A path
    that has this diffusion takes the exact noise, whether or not the trace shows that the
    diffusion ignores the state.

    Attributes:
        change: What makes the early kick exact, from the noises and `dim` more numbers.
    """

    early: Diffusion
    late: Diffusion
    change: Float[Array, "dim columns"]

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        kick: Callable[[Diffusion, Noise], State],
        z: Real,
        t: Time,
        dt: Time,
    ) -> "AtOrigin":
        """`kick` is the early one, with a factor for each mode."""

        def at(t: Time) -> Diffusion:
            leaves = dynamics.diffusion(t, jnp.zeros(len(z), z.dtype))
            return [jnp.sqrt(dt) * leaf for leaf in leaves]

        def found() -> AtOrigin:
            units = jnp.eye(dynamics.num_noises, dtype=z.dtype)
            own = jax.vmap(kick, (None, 0), 1)(at(t), units)
            exact = exact_root(z, spread_of(dynamics, at(t + dt / 2)))
            return cls(at(t), at(t + dt), _completion(own, exact))

        # A diffusion that vanishes or is undefined there must not spoil derivatives.
        size = sum(jnp.sum(jnp.abs(leaf)) for leaf in at(t) + at(t + dt))
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(found))
        return lax.cond((size > 0) & (size < jnp.inf), found, lambda: nothing)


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
