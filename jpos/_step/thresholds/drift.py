"""The derivative of a step through a threshold at which the drift jumps.

Let the drift jump by `J` where a gap `g` passes through zero. If the gap depends on the
state, a second run gives the derivative. Its drift has `J Phi(g / h)` in place of the jump,
with the normal distribution function `Phi` and a width `h` of about half a step's change of
the gap. The bias is of first order in the step. A delta function along the unsmoothed paths
would leave a bias of order 1/2, since those paths do not show the time that they spend at
the threshold.

If the gap depends on the time alone, the step in which it flips gains the derivative of `J`
times the fraction of the step that lies above the threshold.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int, PyTree

from jpos._base.closures import expose_closure
from jpos._base.ensemble import dot, finite, or_one
from jpos._base.scaling import length, reciprocal
from jpos._base.state import State, Time
from jpos._base.types import Scalar
from jpos._step.dynamics import Dynamics
from jpos._trace.autodiff import derivatives_only, plus_derivatives_by
from jpos._trace.switches.crossing import cross, valid_width
from jpos._trace.switches.switches import Explicit, Point, Switches, switches_of

from .probing import Discontinuities, margins

Drift = Callable[[Time, State], State]

# `h` is the larger of these multiples of the gap's noise and of its drift in one step. With
# the second, the steps of a path without noise integrate the kernel to within 0.2%.
_BY_NOISE, _BY_DRIFT = 0.45, 0.6
# The kernel is cut off at this multiple of `h`.
_REACH = 4.0


def smoothed(
    dynamics: Dynamics, raw_drift: Drift, jumping: Discontinuities, dt: Time
) -> Drift:
    """Return the drift of `dynamics` with its jumps smoothed, for steps of length `dt`.

    The switches are those of `raw_drift`, the equation's drift before any boundary extended
    it.
    """

    def drift(t: Time, x: State) -> State:
        switches, arrays = switches_of(raw_drift, t, x)
        point = jnp.append(t, x)

        def added(total: State, index: Int[Array, ""]) -> tuple[State, None]:
            def term() -> State:
                fixed = lax.stop_gradient((arrays, point, dt))
                jump, width = _at_threshold(dynamics, switches, jumping, index, *fixed)
                _, gaps, _, above = switches.evaluate(point, arrays)
                is_near = jnp.abs(gaps[index]) < _REACH * width
                step = ndtr(jnp.where(is_near, gaps[index], 0) / or_one(width))
                return jump * jnp.where(is_near, step - lax.stop_gradient(above[index]), 0)

            return total + lax.cond(jumping.flags[index], term, lambda: 0 * total), None

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def terms() -> State:
            indexes = np.flatnonzero(switches.are_steps()).astype(np.int32)
            body = jax.checkpoint(added, prevent_cse=False)
            return lax.scan(body, jnp.zeros_like(x), indexes)[0]

        correction = lax.cond(jumping.flags.any(), terms, lambda: jnp.zeros_like(x))
        return dynamics.drift(t, x) + correction

    return drift


def _at_threshold(
    dynamics: Dynamics,
    switches: Switches,
    jumping: Discontinuities,
    index: Int[Array, ""],
    arrays: list[Array],
    point: Point,
    dt: Time,
) -> tuple[State, Scalar]:
    """Return the jump `J` and the width `h` of the switch `index`, for the path at `point`.

    Both are evaluated where the path is nearest to the threshold. Of several switches on
    one surface, the first takes the whole jump.
    """
    margin = margins(switches, arrays, point, jumping.sizes)[index]
    crossing = cross(
        switches, arrays, point, index, jumping.scale, margin, 0 * jumping.sizes
    )
    side = crossing.point + crossing.margin * crossing.way
    slope = finite(jax.grad(lambda at: switches.gaps(at, arrays)[index])(side))
    t, x = side[0], side[1:]
    noise = dynamics.diffusion.increment(t, dt, x)
    by_noise = length(dynamics.diffusion.transposed(noise, slope[1:]))
    drifts = crossing.values + (0 if dynamics.linear is None else dynamics.linear(x)[None])
    by_drift = dt * jnp.max(jnp.abs(slope[0] + dot(slope[1:, None], drifts.T)))
    reach = _REACH * finite(jnp.maximum(_BY_NOISE * by_noise, _BY_DRIFT * by_drift))
    reach = jnp.where(jnp.asarray(switches.are_stairs())[index], reach.clip(max=0.5), reach)
    if switches.are_piecewise().any():
        reach = valid_width(switches, arrays, crossing, index, reach)
    counts = crossing.is_jump & crossing.leads(switches.are_steps(), index)
    return jnp.where(counts, crossing.jumps, 0), reach / _REACH


def with_switching_times(
    dynamics: Dynamics, raw_drift: Drift, ends: Float[Array, "2"]
) -> Dynamics:
    """Return `dynamics` with derivatives by the times at which the drift jumps.

    The result holds for the step between the two `ends`, and its drift has the same values.
    The switches are those of `raw_drift`, the equation's drift before any boundary extended
    it.
    """

    def drift(t: Time, x: State) -> State:
        explicit, arrays = expose_closure(lambda at: raw_drift(*at), (t, x))
        terms = functools.partial(_by_switching_times, explicit)
        inputs = ends, arrays, lax.stop_gradient(x)
        return plus_derivatives_by(terms, dynamics.drift(t, x), inputs)

    return replace(dynamics, drift=drift)


def _by_switching_times(drift: Explicit, inputs: PyTree, is_varied: PyTree) -> State:
    """Return zero, with the derivatives of the sum of `J` times the fraction above zero.

    The sum is over the switches whose gap ignores the state, depends on an input that
    `is_varied`, and changes sign within the step. The fraction is the part of the step in
    which that gap is positive.
    """
    ends, arrays, x = inputs
    first, last = (jnp.append(t, x) for t in ends)
    switches = Switches.of(drift, first, arrays, moving=[0])
    moved = switches.depend_on(
        np.flatnonzero([is_varied[0], False, *is_varied[1]]).tolist()
    )
    chosen = switches.are_steps() & moved & ~switches.depend_on([1])
    if not chosen.any():
        return jnp.zeros_like(x)
    before, after = (switches.gaps(point, arrays) for point in (first, last))
    flips = (before > 0) != (after > 0)
    before, after = (jnp.where(flips, gaps, 0) for gaps in (before, after))
    changes = jnp.abs(after - before)
    shares = jnp.where(before > 0, before, after) * reciprocal(changes)
    constants, first, last, changes = lax.stop_gradient((arrays, first, last, changes))

    def jump(index: Int[Array, ""]) -> State:
        margin = margins(switches, constants, first, changes)[index]
        scale = jnp.where(flips[index], last - first, 0)
        crossing = cross(switches, constants, first, index, scale, margin, 0 * changes)
        # The ends of a step may also be nearest to different edges of a table.
        is_within = jnp.abs(2 * crossing.point[0] - first[0] - last[0]) <= 1.01 * scale[0]
        counts = flips[index] & is_within & crossing.is_jump & crossing.leads(chosen, index)
        return jnp.where(counts, crossing.jumps, 0)

    indexes = np.flatnonzero(chosen).astype(np.int32)
    return dot(lax.map(jump, indexes), derivatives_only(shares[indexes])[:, None])
