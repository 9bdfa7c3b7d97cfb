"""The switches at which a function is discontinuous, judged at a few of a run's states.

Many calls of `where` only join two pieces continuously, as in `leaky_relu` or `interp`.
Autodiff is right for those, and to treat them as thresholds would only add noise and work.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jpos._base.ensemble import finite, or_one
from jpos._base.state import State, Time
from jpos._base.types import Flag
from jpos._trace.switches.crossing import cross, rounding
from jpos._trace.switches.switches import Gaps, Mask, Point, Switches, switches_of

ProbePoints = Float[Array, "probes point"]

# The two sides of a threshold are compared at this fraction of its gap's typical size.
MARGIN = 1e-4


def scale_of(points: ProbePoints) -> Point:
    """Return the range of each coordinate over the `points`.

    A coordinate that is the same at all points gives its magnitude instead, or one if that
    is zero.
    """
    spread = jnp.ptp(points, axis=0)
    return jnp.where(spread > 0, spread, or_one(jnp.abs(points[0])))


def margins(switches: Switches, arrays: list[Array], point: Point, sizes: Gaps) -> Gaps:
    """Return the gaps at which the two sides of each threshold are compared.

    They are a small share of the gaps' typical `sizes`, and clear of rounding at `point`.
    """
    return rounding(switches, arrays, point) + MARGIN * sizes


class Discontinuities(NamedTuple):
    """The switches at which a function jumps, in the order of `switches_of`.

    Attributes:
        flags: Whether the function jumps at each switch.
        sizes: The mean magnitude of each switch's gap.
        scale: The scale of each coordinate of a point, with zero for the time.
    """

    flags: Mask
    sizes: Gaps
    scale: Point

    @classmethod
    def of(cls, function: Callable[[Time, State], PyTree], points: ProbePoints) -> Self:
        """Test `function` at every threshold, however far from each of the `points`."""
        switches, arrays = switches_of(function, points[0, 0], points[0, 1:])
        arrays, points = lax.stop_gradient((arrays, points))
        gaps = finite(jax.vmap(lambda point: switches.gaps(point, arrays))(points))
        sizes, scale = jnp.mean(jnp.abs(gaps), axis=0), scale_of(points).at[0].set(0)

        def is_jump(point: Point, index: Int[Array, ""]) -> Flag:
            margin = margins(switches, arrays, point, sizes)[index]
            return cross(switches, arrays, point, index, scale, margin, 0 * sizes).is_jump

        steps = np.flatnonzero(switches.are_steps()).astype(np.int32)
        jumps = lax.map(lambda index: jax.vmap(is_jump, (0, None))(points, index), steps)
        return cls(
            jnp.zeros(len(sizes), bool).at[steps].set(jumps.any(axis=1)), sizes, scale
        )
