"""The account of the three errors, which `estimate` and `solve` share.

Each function takes NumPy's arrays or JAX's, and each bound is meant to hold at 95%.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Inexact

from jpos._base.host import namespace

from .runs import Run

Entries = Float[Any, "times entries"]
Flags = Bool[Any, "times entries"]
ByReplica = Inexact[Any, "replicas times entries"]

# At the assumed order, an estimate of an error would be too small half of the time.
_SAFETY = 1.25
# The least order that is assumed of a step error, also if its grids show none.
_LEAST_ORDER = 0.25
# Terms that extrapolation leaves can cancel by accident, so it is trusted only to remove
# all but this share of the step error.
_LEFT_AT_LEAST = 0.02
# The states of two grids agree if they differ by less than the width of the ensemble or,
# should that be very narrow, than this share of their size.
_NARROW = 1e-3
# With fewer effective paths, the next path may outweigh all that have been seen.
FEW_EFFECTIVE = 10


class Measured(NamedTuple):
    """A `mean`, the half-width of its 95% interval, and that of a `band` which holds for
    all entries at once."""

    mean: Inexact[Any, "times entries"]
    noise: Entries
    band: Entries

    @classmethod
    def of(cls, replicas: ByReplica, sizes: np.ndarray, freedom: int) -> "Measured":
        """By Student's t with so many degrees of `freedom`, from replicas of these
        `sizes`."""
        shares = (sizes / sizes.sum())[:, None, None]
        shares = shares.astype(replicas.real.dtype)
        mean = (shares * replicas).sum(axis=0)
        deviations = abs(replicas - mean[None])
        # Scaled first, because the squares of small SI values underflow in float32.
        scale = deviations.max(axis=0)
        squares = shares * (deviations / _or_one(scale)[None]) ** 2
        error = scale * (squares.sum(axis=0) / (len(sizes) - 1)) ** 0.5
        one, every = scipy.special.stdtrit(freedom, 1 - 0.025 / np.array([1, mean.size]))
        return cls(mean, float(one) * error, float(every) * error)

    def widened(self, factor: Any = 1, more: Any = 0) -> "Measured":
        return Measured(self.mean, factor * self.noise + more, factor * self.band + more)

    @property
    def least(self) -> Entries:
        """The size that chance cannot explain."""
        return namespace(self.noise).maximum(abs(self.mean) - self.band, 0)

    @property
    def clear(self) -> Entries:
        """The size beyond the interval, which is a little wider for many entries."""
        intervals = 1 + math.log(self.noise.size) / 8
        return namespace(self.noise).maximum(abs(self.mean) - intervals * self.noise, 0)

    @property
    def likely(self) -> Entries:
        """The size, shrunk by the share that noise has in all entries (James and Stein)."""
        xp, is_noisy = namespace(self.noise), self.noise > 0
        scores = xp.where(is_noisy, 2 * abs(self.mean) / _or_one(self.noise), 0)
        # A few entries that stand out say nothing about the rest.
        total = xp.maximum((xp.minimum(scores, 4) ** 2).sum(), 1)
        return xp.maximum(abs(self.mean) * (1 - is_noisy.sum() / total), self.clear)


def combined(weights: Sequence[float], parts: Sequence[Measured]) -> Measured:
    """The weighted sum of independent parts."""
    pairs = list(zip(map(float, weights), parts, strict=True))
    hypot = namespace(parts[0].noise).hypot
    noise, band = (
        functools.reduce(hypot, (abs(weight) * part[place] for weight, part in pairs))
        for place in (1, 2)
    )
    return Measured(sum(weight * part.mean for weight, part in pairs), noise, band)


class Part(NamedTuple):
    """A systematic error: the `least` and the `likely` size, and the `noise` of those."""

    least: Entries
    likely: Entries
    noise: Entries

    @classmethod
    def of(cls, measured: Measured, usual: Any, cautious: Any) -> "Part":
        """So many times what is `measured`. The `cautious` factor is for what stands
        out."""
        more = (cautious - usual) * measured.least
        return cls(
            cautious * measured.least,
            usual * measured.likely + more,
            usual * measured.noise,
        )

    def plus(self, size: Entries) -> "Part":
        return Part(self.least + size, self.likely + size, self.noise)


class Errors(NamedTuple):
    """A value and its errors, each infinite where it has no bound. `tail` is what paths may
    add that no ensemble has had.

    Systematic errors add up. What is unknown of them through noise adds in squares to the
    sampling error, since an offset within an interval lowers its coverage only to second
    order.
    """

    value: Inexact[Any, "times entries"]
    sampling: Entries
    rounding: Entries
    step: Part
    bias: Part
    tail: Entries

    @property
    def total(self) -> Entries:
        return sum(self.parts[1:], self.parts[0])

    @property
    def parts(self) -> tuple[Entries, Entries, Entries]:
        """The sampling error, the step error and the ensemble bias, which sum to the
        total."""
        xp = namespace(self.sampling)
        with_step = xp.hypot(self.sampling, self.step.noise)
        with_bias = xp.hypot(with_step, self.bias.noise)
        return (
            self.sampling + self.rounding,
            self.step.likely + (with_step - self.sampling),
            self.bias.likely + (with_bias - with_step) + self.tail,
        )


def rounding_error(magnitude: Entries, num_steps: Any, dtype: Any) -> Entries:
    return 4 * float(np.finfo(dtype).eps) * num_steps**0.5 * magnitude


# The step error.


class Richardson(NamedTuple):
    """Extrapolation from grids with these `counts` of steps, for an error of this `order`.

    With the differences `D` of neighbouring grids, the value is `finest + gain * D[-1]`.
    """

    counts: Sequence[int]
    order: float

    def gain(self, place: int = -1) -> float:
        return 1 / ((self.counts[place] / self.counts[place - 1]) ** self.order - 1)

    @property
    def change(self) -> tuple[float, float]:
        """The weights of the last two differences in the change of the extrapolated value
        from the coarser pair of grids to the finer."""
        return -self.gain(-2), 1 + self.gain()

    def share(self, order: float) -> float:
        """The error as a share of that change, if it is of this `order`."""
        return _SAFETY * self._replace(order=order).gain()

    def error(self, far: Measured, near: Measured, mismatch: Entries, order: float) -> Part:
        """What it leaves is taken to be of this `order`, or of a lower one if the
        differences show that. In a smooth equation it is really of a higher order than the
        scheme's."""
        xp, ratio = namespace(near.noise), self.counts[-1] / self.counts[-2]
        most = ratio**order
        fall = (abs(far.mean) + far.noise / 2) / xp.where(near.clear > 0, near.likely, 1)
        fall = xp.where(near.clear > 0, xp.clip(fall, ratio**_LEAST_ORDER, most), most)
        left = Part.of(combined(self.change, [far, near]), *[_SAFETY / (fall - 1)] * 2)
        # It also takes the measure to respond linearly to how far the paths are displaced.
        floor = xp.clip(mismatch, _LEFT_AT_LEAST, 1) * self.gain()
        # A lower order can hide behind terms of a higher one.
        floor = xp.maximum(floor, (self._replace(order=order).gain() - self.gain()) / 2)
        return Part(
            left.least + floor * near.least, left.likely + floor * near.likely, left.noise
        )


def grid_error(error: Measured, order: Any, ratios: Any) -> Part:
    """From the `error` that grids with these `ratios` of the step show, if it has this
    `order`. What stands out from the noise is taken to be of first order at most."""
    more = ((ratios**order - 1) / (ratios ** order.clip(max=1) - 1)).mean()
    return Part.of(error, _SAFETY, more.clip(min=_SAFETY))


def with_damped_variance(step: Part, far: Measured, near: Measured, damping: float) -> Part:
    """A variance that the steps damp away doubles each time they are halved, until they
    resolve its mode. So the finer grids differ more than the coarser ones. `damping` is the
    fastest rate times the finest step."""
    rest = np.where(near.clear > abs(far.mean), 3 * damping * abs(near.mean), 0)
    return Part(np.fmax(step.least, rest), np.fmax(step.likely, rest), step.noise)


def unless_trusted(step: Part, is_trusted: Any) -> Part:
    xp = namespace(step.noise)
    return step.plus(xp.where(is_trusted, xp.zeros_like(step.noise), xp.inf))


def mismatch_of(one: Run, other: Run) -> Float[Any, "*replicas times 1"]:
    """How far apart two grids put the ensemble. Up to one is near.

    Grids that all put it far from where it belongs can still agree on a measure, such as
    on a probability of zero.
    """
    a, b, xp = one.summary, other.summary, namespace(one.extent)
    extent = xp.maximum(one.extent, other.extent)[..., None, :]
    extent = xp.maximum(xp.minimum(abs(a.centre), abs(b.centre)), extent)
    limits, largest = np.finfo(extent.dtype), extent.max(axis=-1, keepdims=True)
    near = xp.minimum(a.width, b.width) + _NARROW * extent
    near += 1e3 * float(limits.eps) * largest + float(limits.tiny)
    apart = abs(a.centre - b.centre) + abs(a.width - b.width)
    return xp.minimum(apart / near, 2).max(axis=-1, keepdims=True)


# The ensemble bias.


def ensemble_bias(shift: Measured, ratio: float) -> Part:
    """From the `shift` of the mean in ensembles with `ratio` times fewer samples.

    A bias mostly falls as `1 / N`. One that stands out from the noise is taken to fall
    only as `1 / sqrt(N)`.
    """
    return Part.of(shift, 1 / (ratio - 1), 1 / (ratio**0.5 - 1))


# Tails.


def missed(effect: Entries, num_paths: float) -> Entries:
    """What an event with this `effect` may add to a mean. If N paths all missed it, its
    chance is below 3 / N, at 95%."""
    return 3 * effect / num_paths


class Tail(NamedTuple):
    """How well samples of one size cover the tail of the measure.

    Attributes:
        effective: How many paths as far out as the furthest would make up all deviations
            from the mean. For `x**2` of a normal variable, a tenth of the paths.
        unseen: With few of those, what paths that no sample had may add to the mean.
    """

    effective: Entries
    unseen: Entries

    @classmethod
    def of(
        cls, shares: Entries, size: float, rare: Any, reach: Entries, varies: Any
    ) -> "Tail":
        """`shares` is the mean of `spread / peak` in samples of this `size`. A measure that
        neither `varies` nor has any `reach` is constant, and lacks no paths."""
        xp = namespace(shares)
        effective = xp.where(varies, xp.maximum(size * shares, 1), 1)
        effective = xp.where(varies | (rare & (reach > 0)), effective, xp.inf)
        # A heavy tail has no bound.
        unseen = xp.where(rare, missed(reach, size), xp.inf)
        return cls(effective, xp.where(effective < FEW_EFFECTIVE, unseen, 0))

    def widened(self, measured: Measured, num_samples: float) -> Measured:
        """For a mean over so many of these samples. If that is skewed, those with too low a
        value also have too low a spread."""
        return measured.widened(1 + 6 / (num_samples * self.effective) ** 0.5)

    def bias(self, deviation: Entries) -> Entries:
        """For constraints, and ensembles with this standard `deviation`. They move the
        outermost paths most, so with few effective ones their bias barely falls with N."""
        return 2 * (FEW_EFFECTIVE / self.effective) ** 2 * deviation


def shares_of(spread: Entries, peak: Entries) -> Entries:
    return spread / _or_one(peak)


def _or_one(size: Entries) -> Entries:
    """A safe divisor. NumPy's arrays keep their precision."""
    return namespace(size).where(size > 0, size, 1)
