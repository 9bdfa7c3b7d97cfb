"""Newton's method from a point near a wall to a point on it.

The distance at the result is never above zero, so rounding cannot make a stopped path seem
to be inside.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jpos._base.ensemble import dot
from jpos._base.scaling import length, unit_displacement
from jpos._base.state import State, Time
from jpos._base.types import Flag, Scalar
from jpos._step.dynamics import AbstractSurface
from jpos._trace.autodiff import derivatives_only, held
from jpos._trace.rounding import rounding

_MAX_ITERATIONS = 32


class _LandingIterate(NamedTuple):
    """The state of Newton's method for a point on a wall.

    Attributes:
        x: The current point.
        value: The distance at `x`.
        slope: The gradient of the distance at `x`.
        is_near: Whether the previous point was so near that only rounding is left at `x`.
        overshoot: The factor on the next Newton step, which doubles while `is_near` holds.
        num_done: The number of iterations so far.
    """

    x: State
    value: Scalar
    slope: State
    is_near: Flag
    overshoot: Scalar
    num_done: Int[Array, ""]

    @property
    def has_landed(self) -> Flag:
        return self.is_near & (self.value <= 0)


def land(
    distance: Callable[[Time, State], Scalar],
    t: Time,
    x: State,
    scale: State,
    wanted: Flag,
    surface: AbstractSurface | None,
) -> tuple[State, Flag]:
    """Return a point near `x` at which `distance` is zero, and whether it was found.

    Nothing is iterated unless the point is `wanted`. Each component moves in proportion to
    its `scale`, so that units do not matter and a component at rest stays as it is.
    Derivatives keep the point on the wall. The point lies on the `surface` too, if there is
    one.
    """
    last = held(lambda: _iterated(distance, t, x, scale, wanted))
    point = jnp.where(last.has_landed, last.x, x)
    point = lax.stop_gradient(point) + derivatives_only(x)
    way = lax.stop_gradient(unit_displacement(last.slope, scale))
    point -= derivatives_only(distance(t, point)) * way
    if surface is None:
        return point, last.has_landed
    by_move = 8 * jnp.finfo(x.dtype).eps * length(last.slope) * length(scale)
    margin = held(lambda: 2 * rounding(distance, t, point) + by_move)
    on_both = surface.cut(lambda t, x: distance(t, x) + margin).retracted(t, point)
    lands = last.has_landed & jnp.all(jnp.isfinite(on_both))
    return jnp.where(lands, on_both, point), lands


def _iterated(
    distance: Callable[[Time, State], Scalar], t: Time, x: State, scale: State, wanted: Flag
) -> _LandingIterate:
    """Return the last iterate of Newton's method, with steps clipped to a few `scale`s."""
    evaluate, eps = jax.value_and_grad(distance, 1), float(jnp.finfo(x.dtype).eps)

    def iterate(old: _LandingIterate) -> _LandingIterate:
        reach, way = dot(jnp.abs(old.slope), scale), unit_displacement(old.slope, scale)
        x = old.x - jnp.clip(old.overshoot * old.value, -4 * reach, 4 * reach) * way
        # A wall at zero is met exactly, where a root or a power may be taken.
        x = jnp.where(jnp.abs(x) <= 4 * eps * jnp.abs(old.x), 0, x)
        margin = rounding(distance, t, x)
        x -= margin * way
        # From this near, one Newton step leaves only rounding. If the point is then still
        # inside, the next steps overshoot more and more.
        is_near = jnp.abs(old.value) <= eps**0.5 * reach + 4 * margin
        overshoot = jnp.where(is_near, 2 * old.overshoot, 1)
        return _LandingIterate(x, *evaluate(t, x), is_near, overshoot, old.num_done + 1)

    return lax.while_loop(
        lambda state: wanted & ~state.has_landed & (state.num_done < _MAX_ITERATIONS),
        iterate,
        _LandingIterate(
            x, *evaluate(t, x), jnp.array(False), jnp.ones_like(t), jnp.int32(0)
        ),
    )
