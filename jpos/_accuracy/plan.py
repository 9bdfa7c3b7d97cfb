"""How to split the work between steps, samples and replicas."""

import math
from typing import NamedTuple

import numpy as np

from .. import _checks
from .errors import SIZE_RATIO, Entries, Errors, student

# New sizes are tried on a few replicas. Only more than that can meet a tolerance, because
# the spread of so few is too uncertain. With many, a larger ensemble does better.
PILOT_REPLICAS, MIN_REPLICAS, _MAX_REPLICAS = 4, 8, 32
FIRST_SAMPLES, FIRST_COARSE_STEPS = 1024, 6
# An ensemble grows no further than this many real numbers, or than so many samples in
# the mere hope of taming a tail.
_MAX_NUMBERS, _MAX_SAMPLES_FOR_TAIL = 2**24, 2**18
# Steps that are far too long even when the coarse grid has so many will remain so.
_MAX_COARSE_STEPS = 2**12
# Constants from one round are trusted only for so much growth in the next.
_MAX_STEP_GROWTH, _MAX_REPLICA_GROWTH = 4, 16
# The shares of the tolerance that are aimed for: in all, and for step error and bias.
_AIM, _STEP_SHARE, _BIAS_SHARE = 0.85, 0.3, 0.3


class Sizes(NamedTuple):
    """`fineness` is the number of coarse steps in each unit of the schedule."""

    fineness: int
    num_samples: int
    num_replicas: int = PILOT_REPLICAS

    def finer(self, growth: float) -> "Sizes":
        growth = min(growth, _MAX_STEP_GROWTH)
        return Sizes(math.ceil(growth * self.fineness), self.num_samples)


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


def next_sizes(
    sizes: Sizes, errors: Errors, tolerance: Entries, dim: int, num_units: int
) -> Sizes | None:
    """Larger sizes that should meet the tolerance, or `None` if none will."""
    if not np.all(np.isfinite(errors.value) & np.isfinite(errors.step.size)):
        # Steps this long say nothing of the right ones, nor of the other errors.
        return sizes.finer(2) if sizes.fineness * num_units < _MAX_COARSE_STEPS else None

    # In units of the tolerance, and bounded, the errors are safe from overflow.
    def share(error: Entries) -> Entries:
        return np.minimum(error, 1e9 * tolerance) / tolerance

    step, bias = errors.step, errors.bias
    noise = share(errors.sampling + step.size * ~step.seen + bias.size * ~bias.seen)
    step, bias = share(step.size * step.seen), share(bias.size * bias.seen + errors.tail)

    def replicas_for(step: Entries, bias: Entries) -> float:
        """How many it takes for the noise to fit beside these errors."""
        room = np.where(noise + step + bias <= 1, 1, _AIM) - step - bias
        if np.any(room <= 0):
            return math.inf
        excess = np.max(noise / room) * student(MIN_REPLICAS) / student(sizes.num_replicas)
        return MIN_REPLICAS * max(1, float(excess) ** 2)

    def more(count: float) -> Sizes:
        count = np.clip(
            count, 1.25 * sizes.num_replicas, _MAX_REPLICA_GROWTH * sizes.num_replicas
        )
        return sizes._replace(num_replicas=math.ceil(count))

    # More replicas are cheapest, because those already run still count.
    if (count := replicas_for(step, bias)) <= _MAX_REPLICAS:
        return more(count)

    new, too_long = sizes, step > _STEP_SHARE
    if too_long.any():
        growth = np.max(
            (1.25 * step / _STEP_SHARE) ** (1 / errors.order), where=too_long, initial=1
        )
        new = sizes.finer(growth)
        if growth > _MAX_STEP_GROWTH:
            return new  # Steps that are far too long also inflate the other errors.
    rest = replicas_for(np.minimum(step, _STEP_SHARE), np.minimum(bias, _BIAS_SHARE))
    if rest <= _MAX_REPLICAS and np.all(bias <= _BIAS_SHARE):
        return new
    most = _MAX_NUMBERS // dim
    if np.any(np.isinf(errors.tail)):
        most = min(most, _MAX_SAMPLES_FOR_TAIL)
    if SIZE_RATIO * sizes.num_samples <= most:
        return Sizes(new.fineness, SIZE_RATIO * sizes.num_samples)
    if np.any(bias >= 1):
        return None
    return new if too_long.any() else more(count)
