"""The derivative of a mean through a threshold at which an update jumps.

A path that passes such a threshold has another future, so no pathwise term can describe the
change. Instead, a second run gives the derivative, in which each path sees every threshold
displaced by a small multiple `h` of one normal number. Given the path's noise, its outcomes
at all dates then occur for an interval of that number, which is its *cell*. The derivative
of the cell's log probability is the path's score, as in the likelihood-ratio method. The
bias is of the order `h**2`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.scaling import LocationScale
from jpos._base.state import State, States, Time
from jpos._trace.autodiff import derivatives_only
from jpos._trace.switches.crossing import cross, rounding
from jpos._trace.switches.switches import Gaps, Point, Switches, as_points, switches_of

from .probing import Discontinuities
from .smoothing import Inflow, Kernels

PerPath = Float[Array, " samples"]
BySwitch = Float[Array, "switches samples"]

# `h` is `_WIDTH * N**(-4/45)` times the bandwidth that a step in the measure would have.
# So `h` falls as `N**(-1/5)`, which balances its bias against the noise.
_WIDTH = 0.45
# A path further from a threshold than this multiple of `h` is never displaced across it.
_REACH = 5.0
# Bounds the number of switches in `thresholds_of`, whose cost is quadratic in that number.
_MAX_GUESSED = 32


class Cells(NamedTuple):
    """For each path, the interval of displacements that give its outcomes so far.

    Attributes:
        lower: The lower end of the interval, as a value of the normal distribution
            function.
        upper: The upper end, likewise.
        steering: The score of the tangents that the path's noise has taken on the way to
            the thresholds, by Bismut's formula.
    """

    lower: PerPath
    upper: PerPath
    steering: PerPath

    @classmethod
    def whole(cls, states: States) -> Self:
        """Return the cells before any update, which are all of `(0, 1)`."""
        zero = jnp.zeros_like(states[0])
        return cls(zero, zero + 1, zero)

    @property
    def score(self) -> PerPath:
        """Zero, with the derivatives of the cell's log probability and of `steering`."""
        size = jnp.maximum(self.upper - self.lower, jnp.finfo(self.upper.dtype).eps)
        return derivatives_only(jnp.log(size)) + self.steering


class Thresholds(NamedTuple):
    """The thresholds of an update that the noise is steered for.

    Attributes:
        gaps: The gap of each threshold, as a function of the state.
        jumps: For each path, the thresholds at which the update is taken to jump.
    """

    gaps: Callable[[State], Gaps]
    jumps: Bool[Array, "switches samples"]


def thresholds_of(
    apply: Callable[[Time, State], State], t: Time, states: States, jumping: Discontinuities
) -> Thresholds | None:
    """Return a quick guess of the thresholds of the update `apply`, if it has any.

    The guess serves choices that change only the variance. A switch counts for a path if it
    is `jumping` anywhere, and if flipping it changes that path's result.
    """
    switches, arrays = switches_of(apply, t, states[:, 0])
    if not len(indexes := np.flatnonzero(are_displaced(switches))[:_MAX_GUESSED]):
        return None
    constants, points = lax.stop_gradient((arrays, as_points(t, states)))

    def has_effect(point: Point) -> Bool[Array, " switches"]:
        values, gaps, *_ = switches.evaluate(point, constants)
        offsets = -2 * np.eye(len(gaps), dtype=gaps.dtype)[indexes] * gaps[None]
        flipped = jax.vmap(
            lambda offset: switches.evaluate(point, constants, offsets=offset)
        )
        return jnp.any(flipped(offsets).values != values[None], axis=1)

    return Thresholds(
        lambda x: switches.gaps(jnp.append(t, x), arrays)[indexes],
        each(has_effect)(points) & jumping.flags[indexes, None],
    )


def are_displaced(switches: Switches) -> Bool[np.ndarray, " switches"]:
    """Return which switches are displaced: the steps, but no kinks.

    A kink is not displaced even where it makes a jump, as in `maximum(x, 0) > 0`.
    """
    return switches.are_steps() & ~switches.are_compared_kinks()


def with_displaced_thresholds(
    apply: Callable[[Time, State], State],
    t: Time,
    states: States,
    cells: Cells,
    levels: Float[Array, " samples"],
    moving: Bool[Array, " samples"],
    ensemble: Ensemble,
) -> tuple[States, Cells]:
    """Apply an update with each of its thresholds displaced at random for each path.

    A path's displacement is the normal quantile of its entry in `levels`, times the
    threshold's width. The levels are uniform, and the same at all dates. Return the new
    states, and each path's cell: the interval of levels that gives the outcomes that it has
    had so far. Only the `moving` paths see displaced thresholds.
    """
    (switches, arrays), points = switches_of(apply, t, states[:, 0]), as_points(t, states)
    if not are_displaced(switches).any():
        return each(functools.partial(apply, t))(states), cells
    widths = _widths(switches, *lax.stop_gradient((arrays, points)), ensemble)
    widths = jnp.where(moving[None], widths, 0)
    offsets = -widths * ndtri(levels)[None]
    new, gaps, *_ = each(
        lambda point, offset: switches.evaluate(point, arrays, offsets=offset)
    )(points, offsets)
    # The outcome of a switch changes where the path's level passes this edge.
    is_soft = (widths != 0) & jnp.isfinite(gaps)
    edges = ndtr(jnp.where(is_soft, gaps, 0) / jnp.where(is_soft, widths, 1))
    is_lower = edges < levels[None]
    lower = jnp.max(jnp.where(is_soft & is_lower, edges, 0), axis=0)
    upper = jnp.min(jnp.where(is_soft & ~is_lower, edges, 1), axis=0)
    lower, upper = jnp.maximum(cells.lower, lower), jnp.minimum(cells.upper, upper)
    return new, cells._replace(lower=lower, upper=upper)


def _widths(
    switches: Switches, arrays: list[Array], points: Array, ensemble: Ensemble
) -> BySwitch:
    """Return the signed width `h` for each switch and path, or zero if there is no jump.

    The sign is that of the gap's slope in a fixed direction, so that `x > a` and `x < a`
    are displaced together.
    """
    _, gaps, _, above = each(lambda point: switches.evaluate(point, arrays))(points)
    margins = each(functools.partial(rounding, switches, arrays))(points)
    everywhere = Inflow(jnp.ones(points.shape[1], bool), jnp.array(True))
    kernels = Kernels.of(gaps, above, margins, everywhere, ensemble)
    has_density = ensemble.mean(1.0 * (jnp.abs(gaps) < kernels.width[:, None])) > 0
    is_soft = has_density & are_displaced(switches)
    widths = jnp.where(is_soft, _WIDTH * ensemble.size ** (-4 / 45) * kernels.width, 0)
    scale = LocationScale.of(points, ensemble).spread.at[0].set(0)
    way = scale * np.random.RandomState(0).uniform(1, 2, len(scale)).astype(scale.dtype)
    eps = jnp.finfo(points.dtype).eps

    def width(index: Int[Array, ""], point: Point, gap: Array, margin: Array) -> Array:
        is_near = (jnp.abs(gap) < _REACH * widths[index]) & (jnp.abs(gap) > margin)
        margin += eps**0.5 * widths[index]
        path_scale = jnp.where(is_near, scale, 0)
        crossing = cross(switches, arrays, point, index, path_scale, margin, 0 * widths)
        slope = jax.jvp(lambda at: switches.gaps(at, arrays)[index], (point,), (way,))[1]
        return (
            jnp.where(is_near & crossing.is_jump, jnp.sign(finite(slope)), 0)
            * widths[index]
        )

    def of_switch(row: tuple[Array, Array, Array]) -> Array:
        return each(functools.partial(width, row[0]))(points, *row[1:])

    return lax.map(of_switch, (jnp.arange(len(gaps)), gaps, margins))
