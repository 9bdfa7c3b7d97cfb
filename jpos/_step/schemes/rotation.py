"""The part of a state that does not turn with the imaginary rates of its linear part.

A split step takes the drift to turn with each mode, as a loss or a Kerr shift does. A drive
does not, and would pile up where it should average out. So the state is written as `p + u`.
The path `p` starts with the slow modes as they are and the fast ones where their drive
holds them, and follows `p' = L p + drift(p)` through the whole of `L`. Only `u` is turned,
and it sees `drift(p + u) - drift(p)`. That is exact for any `p`, so the choice cannot cost
the order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jpos._base.ensemble import finite
from jpos._base.state import Time
from jpos._problem.linear import LeafOperator, LinearPart, Modal

from .weights import Weights

# The steady response to a drive is used if it changes that drive by at most this fraction.
_CONTRACTION = 0.5


class Unrotated(NamedTuple):
    """The path `p` over one step, as amplitudes of modes.

    Attributes:
        start: Its value at the start of the step.
        predicted: Its value at the end, to first order.
        end: Its value at the end, to second order.
        first: The drift that it follows at the start.
        last: The drift that it follows at the `predicted` end.
    """

    start: Modal
    predicted: Modal
    end: Modal
    first: Modal
    last: Modal


def unrotated(
    linear: LinearPart,
    weights: list[Weights],
    drift: Callable[[Time, Modal], Modal],
    times: tuple[Time, Time],
    amplitudes: Modal,
) -> Unrotated:
    """Return the path `p` for the step between `times` that starts at `amplitudes`."""
    unsplit = [w.unsplit or w for w in weights]
    weights = [w if w.unsplit else w._replace(slowness=1.0, response=0.0) for w in weights]

    def defined(t: Time, amplitudes: Modal) -> Modal:
        return list(map(finite, drift(t, amplitudes)))

    slow = [w.slowness * leaf for w, leaf in zip(weights, amplitudes, strict=True)]
    drive = defined(times[0], slow)
    held = linear.map(lambda _, w, x, f: x + w.response * f, weights, slow, drive)

    def begin(_: LeafOperator, w: Weights, *leaves: Array) -> tuple[Array, Array, Array]:
        """Return one leaf's start, its drift there, and the weight that the drift gets."""
        slow, held, drive, changed = leaves
        # A drift such as `a / abs(a)` is large near zero, yet is no drive.
        holds = jnp.abs(changed - drive) <= _CONTRACTION * jnp.abs(drive)
        share = jnp.where(holds, 1, w.slowness**2).astype(drive.dtype)
        return jnp.where(holds, held, slow), share * jnp.where(holds, changed, drive), share

    rows = linear.map(begin, weights, slow, held, drive, defined(times[0], held))
    start, first, shares = map(list, zip(*rows, strict=True))
    predicted = linear.map(
        lambda block, w, x, f: block.times(w.decay, x) + block.times(w.drift, f),
        unsplit,
        start,
        first,
    )
    last = list(map(jnp.multiply, shares, defined(times[1], predicted)))
    end = linear.map(
        lambda block, w, x, f, g: x + block.times(w.drift_change, g - f),
        unsplit,
        predicted,
        first,
        last,
    )
    return Unrotated(start, predicted, end, first, last)
