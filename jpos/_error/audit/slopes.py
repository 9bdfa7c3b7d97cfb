"""Tests of whether autodiff describes a function of the state, along lines between probes.

Autodiff handles a kink, but it misses a jump, and it believes `stop_gradient` and any
`custom_jvp`. Where a step is built on the derivative, as with the Stratonovich correction,
the result is then wrong however short the steps are.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jpos._base.ensemble import finite, or_one
from jpos._base.state import State, Time
from jpos._base.types import Flag, Scalar

from .probes import Probes

Function = Callable[[Time, State], PyTree[Array]]
Line = Float[Array, "2 dim"]
Lines = Float[Array, "probes 2 dim"]

# A zoom cuts a line into cells and keeps the least regular. A millionth of the line is left
# after all zooms.
_NUM_CELLS, _NUM_ZOOMS = 32, 4
# A jump below this fraction of the function's size is lost in float32's rounding.
_SMALLEST_JUMP = 1e-4
# A rise by `_STEEP_RISE` of the function's size, within `_STEEP_WIDTH` of a step's noise,
# is as bad as a jump.
_STEEP_RISE, _STEEP_WIDTH = 0.05, 1 / 16
# Slopes are checked on intervals that span `_SHORT` of a line, at `_NUM_PLACES` places on
# each line, to a relative tolerance of `_SLOPE_ERROR`.
_SHORT, _NUM_PLACES, _SLOPE_ERROR = 1e-3, 8, 0.01


def lines_through(probes: Probes, varied: Bool[Array, " dim"] | bool = True) -> Lines:
    """Return the two ends of a line segment for each probe.

    The segment runs from the probe's first state to its last and beyond both, and changes
    only the `varied` components.
    """
    last = probes.last
    first = jnp.where(jnp.broadcast_to(varied, last.shape), probes.first, last)
    return jnp.stack([1.7 * first - 0.7 * last, 1.6 * last - 0.6 * first], axis=1)


def misleads(function: Function, probes: Probes, lines: Lines) -> Flag:
    """Return whether the JVP of `function` disagrees with its finite differences.

    By the mean value theorem, a difference quotient lies between the slopes in its
    interval. The test fails if that is violated on more of the short intervals along the
    `lines` than an isolated singularity explains.
    """

    def at(t: Time, line: Line, place: Scalar) -> Flag:
        low, high = (line[0] + s * (line[1] - line[0]) for s in (place, place + _SHORT))
        step, eps = high - low, jnp.finfo(low.dtype).eps
        values, slopes = jax.vmap(lambda x: jax.jvp(_flat(function, t), (x,), (step,)))(
            jnp.stack([low, (low + high) / 2, high])
        )
        rise, spread = values[2] - values[0], jnp.ptp(slopes, axis=0)
        error = _SLOPE_ERROR + 16 * eps * jnp.max(jnp.abs(low)) / jnp.max(jnp.abs(step))
        rounding = (1e-3 * _SHORT + 16 * eps) * jnp.max(jnp.abs(values))
        allowed = 2 * spread + error * (jnp.abs(rise) + jnp.abs(slopes[1])) + rounding
        return jnp.any(jnp.abs(rise - slopes[1]) > allowed)

    places = np.random.default_rng(0).random((len(lines), _NUM_PLACES)).astype(lines.dtype)
    along_line = jax.vmap(at, (None, None, 0))
    violations = lax.map(lambda row: along_line(*row), (probes.times, lines, places))
    return jnp.sum(violations) > 0.02 * violations.size


def jumps(function: Function, probes: Probes, lines: Lines, widths: Array) -> Flag:
    """Return whether `function` jumps along the `lines`, or rises too steeply for a step.

    The search zooms in on the least regular cell of each line. `widths` holds, for each
    line, the size of a step's noise, against which steepness is judged. One line may pass a
    singular point by chance, so two must show a jump.
    """

    def along(t: Time, line: Line, width: State) -> Flag:
        evaluate = jax.vmap(_flat(function, t))

        def zoom(ends: Line, _: None) -> tuple[Line, tuple[Array, Array]]:
            points = jnp.linspace(ends[0], ends[1], _NUM_CELLS + 1)
            values = evaluate(points)
            rises = finite(jnp.abs(jnp.diff(values, axis=0)))
            # Subtracting the neighbours' rise removes the part due to a smooth slope.
            neighbours = jnp.pad(rises, ((1, 1), (0, 0)), mode="reflect")
            excess = rises - jnp.maximum(neighbours[:-2], neighbours[2:])
            size = jnp.nanmax(jnp.abs(values), axis=0)
            cell = jnp.argmax(jnp.max(excess / or_one(size)[None], axis=1))
            return lax.dynamic_slice_in_dim(points, cell, 2), (rises[cell], size)

        (point, _), (rises, sizes) = lax.scan(zoom, line, length=_NUM_ZOOMS)
        # Across a kink or a root the rise shrinks with the cell, and at a pole the values
        # grow.
        is_jump = (rises[-1] > _SMALLEST_JUMP * sizes[0]) & (
            2 * rises[-1] > jnp.max(rises[1:], axis=0)
        )

        direction = line[1] - line[0]
        direction *= _STEEP_WIDTH / or_one(jnp.max(jnp.abs(direction) / or_one(width)))
        values = evaluate(
            point[None] + np.array([[-1], [1], [-8], [8]], np.int8) * direction[None]
        )
        near, far = jnp.abs(values[1::2] - values[::2])
        is_steep = (near > _STEEP_RISE * sizes[0]) & (near > 0.7 * far)
        return jnp.any((is_jump | is_steep) & (sizes[-1] < 2 * sizes[0]))

    return jnp.sum(lax.map(lambda row: along(*row), (probes.times, lines, widths))) > 1


def _flat(function: Function, t: Time) -> Callable[[State], Float[Array, " entries"]]:
    """Return `function` at time `t`, with its output flattened into one real vector."""

    def entries(x: State) -> Array:
        leaves = [leaf.ravel() for leaf in jax.tree.leaves(function(t, x))]
        imaginary = [leaf.imag for leaf in leaves if jnp.iscomplexobj(leaf)]
        return jnp.concatenate([leaf.real for leaf in leaves] + imaginary)

    return entries
