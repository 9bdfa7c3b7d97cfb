"""The three errors of a result, from runs at three step sizes and two ensemble sizes."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Inexact

Entries = Float[np.ndarray, " entries"]
Replicas = Inexact[np.ndarray, "replicas entries"]

# The smaller ensemble has this many times fewer samples.
SIZE_RATIO = 4
# Extrapolation needs an observed order within this distance of the scheme's.
_ORDER_MARGIN = 0.5
# At the assumed order, an estimate would be too small half of the time.
_SAFETY = 1.5


class Runs(NamedTuple):
    """The means of each replica. Runs in the same row share their noise."""

    fine: Replicas
    half: Replicas
    quarter: Replicas
    small: Replicas
    # Whether steps so long cost many more constraints than the fine ones did.
    half_degraded: bool = False
    quarter_degraded: bool = False


class Errors(NamedTuple):
    """A value and its errors. One that is not `seen` is mostly sampling noise.

    If `overstated`, the step error is that of a comparison run that was too coarse.
    """

    value: Inexact[np.ndarray, " entries"]
    sampling: Entries
    step: Entries
    bias: Entries
    step_order: Entries
    step_seen: Bool[np.ndarray, " entries"]
    bias_seen: Bool[np.ndarray, " entries"]
    overstated: bool

    @property
    def total(self) -> Entries:
        return self.sampling + self.step + self.bias


def measure_errors(runs: Runs, order: int, rounding: Entries) -> Errors:
    first, second = runs.half - runs.fine, runs.quarter - runs.half
    near, far = first.mean(axis=0), second.mean(axis=0)
    seen = np.abs(near) > _half_width(first) + rounding
    with np.errstate(all="ignore"):
        observed = np.nan_to_num(np.log2((far / near).real), nan=0.0)
    extrapolate = seen & (np.abs(observed - order) <= _ORDER_MARGIN)

    factor = 2.0**order - 1
    improved = runs.fine - first / factor
    # What extrapolation leaves is of a higher order. Assuming the same one is safe.
    left = improved - (runs.half - second / factor)
    # Without a confirmed order, assume the observed one, between 1/2 and 1.
    assumed = np.where(seen, np.clip(observed, 0.5, 1), 1)
    plain = _SAFETY * np.abs(near) / (2**assumed - 1)
    # The fine difference can be small by accident, which the coarse one shows. But the
    # coarse one is huge if its steps are simply too long, so it counts only so far.
    plain = np.clip(np.abs(far) / (2**order * factor), plain, 2 * plain)
    if runs.quarter_degraded:
        # Then it says nothing about the order, unless the error falls slowly anyway.
        fast = np.abs(far) > 2 ** (order + 1) * np.abs(near)
        plain = np.where(fast, _SAFETY * np.abs(near) / factor, plain)
    values = np.where(extrapolate, improved, runs.fine)

    # A bias of order 1/N is a third of this difference; half allows for a slower decay.
    smaller = runs.small - runs.fine
    return Errors(
        value=values.mean(axis=0),
        sampling=_half_width(values) + rounding,
        step=np.where(extrapolate, np.abs(left.mean(axis=0)) / factor, plain),
        bias=np.abs(smaller.mean(axis=0)) / 2,
        step_order=np.where(extrapolate, order + 1, np.clip(observed, 1, 2 * order)),
        step_seen=np.where(
            extrapolate,
            np.abs(left.mean(axis=0)) > _half_width(left),
            seen | (np.abs(far) > _half_width(second) + rounding),
        ),
        bias_seen=np.abs(smaller.mean(axis=0)) > _half_width(smaller) + rounding,
        overstated=runs.half_degraded,
    )


def _half_width(replicas: Replicas) -> Entries:
    """Half the 95% confidence interval of the mean, by Student's t."""
    count = len(replicas)
    return (
        scipy.special.stdtrit(count - 1, 0.975) * replicas.std(axis=0, ddof=1) / count**0.5
    )
