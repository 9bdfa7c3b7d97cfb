"""A test for a reflecting wall on a component with inertia, such as a position.

The wall moves only its own component and does not reverse the velocity that drives it, so
paths stick to the wall instead of bouncing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jpos._base.state import State, Time
from jpos._base.types import Flag
from jpos._step.dynamics import Dynamics

from .probes import Probes


def holds_inertia(dynamics: Dynamics, probes: Probes, pushed: Bool[Array, " dim"]) -> Flag:
    """Return whether a wall has `pushed` a component that has no noise, and whose drift
    depends on other components.
    """
    # Any two components differ in a binary digit, so one of these masks tells them apart.
    index = np.arange(dynamics.layout.size)
    digits = index[None] >> np.arange(int(index[-1]).bit_length())[:, None] & 1
    masks = np.concatenate([digits == 0, digits == 1])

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
