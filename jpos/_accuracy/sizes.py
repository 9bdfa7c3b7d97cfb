"""How to split the work between steps, samples and replicas."""

import math
from typing import NamedTuple

import numpy as np

from .. import _checks
from .errors import FULL_REPLICAS, SIZE_RATIO, Entries, Errors, student, widening

# New sizes are tried on a few replicas. With many, a larger ensemble does better.
PILOT_REPLICAS, _MAX_REPLICAS = 4, 32
FIRST_SAMPLES, FIRST_COARSE_STEPS = 1024, 6
# An ensemble grows no further than this many real numbers, or than so many samples in
# the mere hope of taming a tail.
_MAX_NUMBERS, _MAX_SAMPLES_FOR_TAIL = 2**24, 2**18
# Steps that are far too long even when the coarse grid has so many will remain so.
MAX_COARSE_STEPS = 2**12
# Constants from one round are trusted only for so much growth in the next.
_MIN_STEP_GROWTH, _MAX_STEP_GROWTH, _MAX_REPLICA_GROWTH = 1.25, 4, 16
# The shares of the tolerance that are aimed for: in all, and for each kind of error.
_AIM, _STEP_SHARE, _BIAS_SHARE, _NOISE_SHARE = 0.85, 0.3, 0.3, 0.4
# Noise falls as the root of the samples. If it falls clearly faster than that with the
# step size, shorter steps are the cheaper remedy.
_FAST_NOISE_ORDER = 0.75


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
        return sizes.finer(2) if sizes.fineness * num_units < MAX_COARSE_STEPS else None

    # In units of the tolerance, and bounded, the errors are safe from overflow.
    def share(error: Entries) -> Entries:
        return np.minimum(error, 1e9 * tolerance) / tolerance

    step, bias = errors.step, errors.bias
    sampling = errors.sampling / widening(sizes.num_replicas)
    noise = share(sampling + step.size * ~step.seen + bias.size * ~bias.seen)
    step, bias = share(step.size * step.seen), share(bias.size * bias.seen + errors.tail)

    def replicas_for(step: Entries, bias: Entries) -> float:
        """How many it takes for the noise to fit beside these errors."""
        room = np.where(noise + step + bias <= 1, 1, _AIM) - step - bias
        if np.any(room <= 0):
            return math.inf
        excess = np.max(noise / room) * student(FULL_REPLICAS) / student(sizes.num_replicas)
        return FULL_REPLICAS * max(1, float(excess) ** 2)

    def more(count: float) -> Sizes:
        count = np.clip(
            count, 1.25 * sizes.num_replicas, _MAX_REPLICA_GROWTH * sizes.num_replicas
        )
        return sizes._replace(num_replicas=math.ceil(count))

    # More replicas are cheapest, because those already run still count.
    if (count := replicas_for(step, bias)) <= _MAX_REPLICAS:
        return more(count)

    too_long = step > _STEP_SHARE
    noisy = (noise > _NOISE_SHARE) & (errors.noise_order > _FAST_NOISE_ORDER)
    # Steps never get longer again, so only what is surely step error counts.
    for_step = (1.25 * share(errors.step.least) / _STEP_SHARE) ** (1 / errors.order)
    for_noise = (noise / _NOISE_SHARE) ** (1 / errors.noise_order)
    growth = np.max(
        [for_step, for_noise], where=[too_long, noisy], initial=_MIN_STEP_GROWTH
    )
    new = sizes.finer(growth) if too_long.any() else sizes
    if noisy.any() or growth > _MAX_STEP_GROWTH:
        return sizes.finer(growth)  # Steps that are far too long inflate all errors.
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
