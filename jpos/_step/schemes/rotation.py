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

# The response to a drive is believed if it changes that drive by less than this share.
_CONTRACTION = 0.5


class Unrotated(NamedTuple):
    """The path `p`: its `start`, its end as `predicted` and as corrected, and the drift
    that it takes `first` and `last`."""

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
    """For a step between `times` from `amplitudes`."""
    whole = [own.unsplit or own for own in weights]
    weights = [w if w.unsplit else w._replace(slowness=1.0, response=0.0) for w in weights]

    def defined(t: Time, amplitudes: Modal) -> Modal:
        return list(map(finite, drift(t, amplitudes)))

    slow = [own.slowness * leaf for own, leaf in zip(weights, amplitudes, strict=True)]
    drive = defined(times[0], slow)
    held = linear.map(lambda _, own, x, f: x + own.response * f, weights, slow, drive)

    def begin(_: LeafOperator, own: Weights, *pairs: Array) -> tuple[Array, Array, Array]:
        slow, held, drive, changed = pairs
        # A drift such as `a / abs(a)` is large near zero, yet is no drive.
        holds = jnp.abs(changed - drive) <= _CONTRACTION * jnp.abs(drive)
        share = jnp.where(holds, 1, own.slowness**2).astype(drive.dtype)
        return jnp.where(holds, held, slow), share * jnp.where(holds, changed, drive), share

    rows = linear.map(begin, weights, slow, held, drive, defined(times[0], held))
    start, first, shares = map(list, zip(*rows, strict=True))
    predicted = linear.map(
        lambda block, own, x, f: block.times(own.decay, x) + block.times(own.drift, f),
        whole,
        start,
        first,
    )
    last = list(map(jnp.multiply, shares, defined(times[1], predicted)))
    end = linear.map(
        lambda block, own, x, f, g: x + block.times(own.drift_change, g - f),
        whole,
        predicted,
        first,
        last,
    )
    return Unrotated(start, predicted, end, first, last)
