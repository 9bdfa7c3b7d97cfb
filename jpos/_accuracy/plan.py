"""How to split the work between steps, samples and replicas."""

import math
from typing import NamedTuple

import numpy as np

from .. import _checks
from .errors import SIZE_RATIO, Entries, Errors

# Fewer replicas make Student's factor large; with more, a larger ensemble does better.
MIN_REPLICAS, _MAX_REPLICAS = 8, 64
# An ensemble grows no further than this many real numbers.
_MAX_NUMBERS = 2**24
# Constants from one round are trusted only for so much growth in the next.
_MAX_STEP_GROWTH, _MAX_SAMPLE_GROWTH = 3, 16
# The shares of the tolerance that are aimed for, and that the ensemble bias may take.
_AIM, _BIAS_SHARE = 0.8, 0.3


class Sizes(NamedTuple):
    num_steps: int
    num_samples: int
    num_replicas: int


FIRST = Sizes(num_steps=32, num_samples=4096, num_replicas=MIN_REPLICAS)


def optimal_sizes(
    tol: float, *, step_constant: float, sampling_constant: float, order: float
) -> tuple[int, int]:
    """The numbers of steps and of samples that reach `tol` at the least cost.

    The error is modelled as `step_constant / steps**order + sampling_constant /
    sqrt(samples)`, and the cost as `steps * samples`. At the optimum, the step error
    is `1 / (2 * order)` of the sampling error (section 2 of the paper).
    """
    tol, order = _checks.positive("tol", tol), _checks.positive("order", order)
    step_error = tol / (2 * order + 1)
    steps = (_checks.positive("step_constant", step_constant) / step_error) ** (1 / order)
    samples = (
        _checks.positive("sampling_constant", sampling_constant) / (tol - step_error)
    ) ** 2
    return math.ceil(steps), math.ceil(samples)


def next_sizes(sizes: Sizes, errors: Errors, tolerance: Entries, dim: int) -> Sizes:
    """Larger sizes, for the entries whose error is above their tolerance."""
    num_steps, num_samples, num_replicas = sizes
    total = num_samples * num_replicas
    steps, samples, biased = num_steps, total, False
    for i in np.flatnonzero(errors.total > tolerance):
        step, bias = (
            errors.step[i] * errors.step_seen[i],
            errors.bias[i] * errors.bias_seen[i],
        )
        noise, order = errors.total[i] - step - bias, errors.step_order[i]
        biased |= bias > _BIAS_SHARE * tolerance[i]
        room = _AIM * tolerance[i] - min(bias, _BIAS_SHARE * tolerance[i])
        # In units of `room`, and bounded, the constants are safe from overflow.
        wanted = optimal_sizes(
            1.0,
            step_constant=float(np.clip(step / room, 1e-9, 1e9) * num_steps**order),
            sampling_constant=float(np.clip(noise / room, 1e-9, 1e9) * total**0.5),
            order=float(order),
        )
        steps, samples = max(steps, wanted[0]), max(samples, wanted[1])

    if steps > _MAX_STEP_GROWTH * num_steps:
        # Steps that are far too long also inflate the other two errors.
        return sizes._replace(num_steps=_MAX_STEP_GROWTH * num_steps)
    steps, samples = 4 * math.ceil(steps / 4), min(samples, _MAX_SAMPLE_GROWTH * total)
    crowded = biased or samples > _MAX_REPLICAS * num_samples
    if crowded and SIZE_RATIO * num_samples * dim <= _MAX_NUMBERS:
        # The variance of POS often falls faster than 1/N, so it is measured afresh.
        num_samples *= SIZE_RATIO
        samples = min(samples, 2 * MIN_REPLICAS * num_samples)
    new = Sizes(steps, num_samples, max(MIN_REPLICAS, math.ceil(samples / num_samples)))
    if new[:2] == sizes[:2]:
        return new._replace(
            num_replicas=max(new.num_replicas, math.ceil(1.5 * num_replicas))
        )
    return new
