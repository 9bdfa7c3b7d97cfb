"""Tests of whether an equation suits the reflecting walls or the support that it states."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jpos._base.ensemble import finite
from jpos._base.state import State, Time
from jpos._base.types import Flag
from jpos._step.dynamics import Dynamics
from jpos._step.support.box import Support

from .probes import Probes

# On a face, a coefficient counts as zero below this share of its size at the probes.
_NEGLIGIBLE = 1e-2


def holds_inertia(dynamics: Dynamics, probes: Probes, pushed: Bool[Array, " dim"]) -> Flag:
    """Return whether a wall has `pushed` a component that has no noise, and whose drift
    depends on other components.

    A position is such a component. The wall does not reverse the velocity that drives it,
    so paths stick to the wall instead of bouncing.
    """
    masks = _halves(dynamics.layout.size)

    def driven(t: Time, first: State, last: State) -> Bool[Array, " dim"]:
        """Return which components' drift changes when only other components change."""
        drift, changed = (
            dynamics.drift(t, last),
            jnp.where(first == last, 0.99 * last, first),
        )
        mixed = jax.vmap(lambda mask: dynamics.drift(t, jnp.where(mask, changed, last)))(
            masks
        )
        rounding = 64 * jnp.finfo(drift.dtype).eps * jnp.abs(drift)
        return jnp.any((jnp.abs(mixed - drift[None]) > rounding[None]) & ~masks, axis=0)

    is_driven = jnp.any(lax.map(lambda row: driven(*row), probes), axis=0)
    return jnp.any(pushed & is_driven & ~probes.has_noise(dynamics))


def leaks(support: Support, dynamics: Dynamics, probes: Probes) -> Flag:
    """Return whether noise crosses a face of the `support`, or the drift points out."""
    times, states = probes.both()

    def speeds(t: Time, x: State) -> Float[Array, "2 dim"]:
        return jnp.stack([dynamics.drift(t, x), dynamics.diffusion.probed(t, x)])

    usual = jnp.max(finite(jnp.abs(jax.vmap(speeds)(times, states))), axis=0)

    def on_face(face: State, outwards: int, chosen: Bool[Array, " dim"]) -> Flag:
        chosen &= jnp.isfinite(face)
        moved = jnp.where(chosen[None], face[None], states)
        drift, by_noise = jax.vmap(speeds, out_axes=1)(times, moved)
        across = jnp.stack([outwards * drift, jnp.abs(by_noise)], axis=1)
        return jnp.any(chosen[None, None] & (across > _NEGLIGIBLE * usual[None]))

    def on_both(chosen: Bool[Array, " dim"]) -> Flag:
        return on_face(support.low, -1, chosen) | on_face(support.high, 1, chosen)

    return jnp.any(lax.map(on_both, _halves(dynamics.layout.size)))


def _halves(size: int) -> Bool[np.ndarray, "masks dim"]:
    """Return a few masks of which one separates any two components, by a binary digit."""
    index = np.arange(size)
    digits = index[None] >> np.arange(max(size - 1, 1).bit_length())[:, None] & 1
    return np.concatenate([digits == 0, digits == 1])
