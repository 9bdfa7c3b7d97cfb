"""The 95% bounds on sampling error, step error and ensemble bias, and their sum.

`estimate` and `solve` share these formulas, so each function takes NumPy or JAX arrays. An
*entry* is one scalar of the flattened measure, and most arrays have one value for each save
time and entry.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Inexact

from jpos._base.host import namespace

from .runs import Place

Entries = Float[Any, "times entries"]
Flags = Bool[Any, "times entries"]
ByReplica = Inexact[Any, "replicas times entries"]

# The safety factor on step errors. Without it, an estimate at the assumed order would be
# too small half of the time.
_SAFETY = 1.25
# The lowest order that is assumed of a step error, even if the grids show no convergence.
_LEAST_ORDER = 0.25
# Terms that extrapolation leaves can cancel by accident, so at least this share of the
# step error is taken to remain.
_LEFT_AT_LEAST = 0.02
# The states of two grids agree if they differ by less than the width of the ensemble or,
# if the ensemble is very narrow, by less than this share of their size.
_NARROW = 1e-3
# With fewer effective paths, the next path may outweigh all that have been seen.
FEW_EFFECTIVE = 10


class Measured(NamedTuple):
    """A Monte Carlo estimate with its 95% confidence interval.

    Attributes:
        mean: The estimate.
        noise: The half-width of the interval for each entry on its own.
        band: The half-width that holds for all entries at once (Bonferroni's correction).
    """

    mean: Inexact[Any, "times entries"]
    noise: Entries
    band: Entries

    @classmethod
    def of(cls, replicas: ByReplica, sizes: np.ndarray, freedom: int) -> "Measured":
        """Average `replicas`, weighted by their `sizes`.

        The intervals are Student's, with `freedom` degrees of freedom.
        """
        shares = (sizes / sizes.sum())[:, None, None]
        shares = shares.astype(replicas.real.dtype)
        mean = (shares * replicas).sum(axis=0)
        deviations = abs(replicas - mean[None])
        # Scaled first, because the squares of small SI values underflow in float32.
        scale = deviations.max(axis=0)
        squares = shares * (deviations / _or_one(scale)[None]) ** 2
        error = scale * (squares.sum(axis=0) / (len(sizes) - 1)) ** 0.5
        each, joint = scipy.special.stdtrit(freedom, 1 - 0.025 / np.array([1, mean.size]))
        return cls(mean, float(each) * error, float(joint) * error)

    def widened(self, factor: Any = 1, more: Any = 0) -> "Measured":
        """Return the estimate with both half-widths times `factor`, plus `more`."""
        return Measured(self.mean, factor * self.noise + more, factor * self.band + more)

    @property
    def least(self) -> Entries:
        """The part of `abs(mean)` that chance cannot explain, which is beyond `band`."""
        return namespace(self.noise).maximum(abs(self.mean) - self.band, 0)

    @property
    def clear(self) -> Entries:
        """The part of `abs(mean)` beyond `noise`, widened a little for many entries."""
        intervals = 1 + math.log(self.noise.size) / 8
        return namespace(self.noise).maximum(abs(self.mean) - intervals * self.noise, 0)

    @property
    def likely(self) -> Entries:
        """The likely size of the true mean, and at least `clear`.

        `abs(mean)` is shrunk by the share that noise has in all entries (James and Stein).
        """
        xp, is_noisy = namespace(self.noise), self.noise > 0
        scores = xp.where(is_noisy, 2 * abs(self.mean) / _or_one(self.noise), 0)
        # A few entries that stand out say nothing about the rest.
        total = xp.maximum((xp.minimum(scores, 4) ** 2).sum(), 1)
        return xp.maximum(abs(self.mean) * (1 - is_noisy.sum() / total), self.clear)


def combined(weights: Sequence[float], terms: Sequence[Measured]) -> Measured:
    """Return the weighted sum of independent estimates, whose intervals add in squares."""
    pairs = list(zip(map(float, weights), terms, strict=True))
    hypot = namespace(terms[0].noise).hypot
    noise, band = (
        functools.reduce(hypot, (abs(weight) * term[field] for weight, term in pairs))
        for field in (1, 2)
    )
    return Measured(sum(weight * term.mean for weight, term in pairs), noise, band)


class SystematicError(NamedTuple):
    """The size of a systematic error (step error or ensemble bias), measured with noise.

    Attributes:
        least: The size that chance cannot explain.
        likely: The best estimate of the size.
        noise: The half-width of the 95% interval of that estimate.
    """

    least: Entries
    likely: Entries
    noise: Entries

    @classmethod
    def of(cls, measured: Measured, usual: Any, cautious: Any) -> "SystematicError":
        """Return the error that is a multiple of a `measured` difference.

        The part of the difference that stands out from its noise is multiplied by
        `cautious`, and the rest by `usual`.
        """
        extra = (cautious - usual) * measured.least
        return cls(
            cautious * measured.least,
            usual * measured.likely + extra,
            usual * measured.noise,
        )

    def plus(self, size: Entries) -> "SystematicError":
        return SystematicError(self.least + size, self.likely + size, self.noise)

    def added(self, other: "SystematicError") -> "SystematicError":
        """Return the sum with an error that was measured independently."""
        noise = namespace(self.noise).hypot(self.noise, other.noise)
        return SystematicError(self.least + other.least, self.likely + other.likely, noise)


class Errors(NamedTuple):
    """A value and the bounds on its errors, each infinite if no bound is known.

    Systematic errors add up. The noise in their estimates adds in squares to the sampling
    error, since an offset within an interval lowers its coverage only to second order.

    Attributes:
        value: The estimate of the mean of the measure.
        sampling: The half-width of the 95% interval of `value`.
        rounding: The floating-point error.
        step: The step error.
        bias: The ensemble bias, and the transient if the value is a steady state.
        tail: What outcomes that no ensemble has sampled may add.
    """

    value: Inexact[Any, "times entries"]
    sampling: Entries
    rounding: Entries
    step: SystematicError
    bias: SystematicError
    tail: Entries

    @property
    def total(self) -> Entries:
        return sum(self.parts[1:], self.parts[0])

    @property
    def parts(self) -> tuple[Entries, Entries, Entries]:
        """The sampling error, step error and ensemble bias, which sum to `total`."""
        xp = namespace(self.sampling)
        with_step = xp.hypot(self.sampling, self.step.noise)
        with_bias = xp.hypot(with_step, self.bias.noise)
        return (
            self.sampling + self.rounding,
            self.step.likely + (with_step - self.sampling),
            self.bias.likely + (with_bias - with_step) + self.tail,
        )


def rounding_error(magnitude: Entries, num_steps: Any, dtype: Any) -> Entries:
    """Bound the rounding of a value of this `magnitude`, as a random walk in the steps."""
    return 4 * float(np.finfo(dtype).eps) * num_steps**0.5 * magnitude


# The step error.


class Richardson(NamedTuple):
    """Richardson extrapolation from a sequence of ever finer grids.

    With the differences `D` between the means on neighbouring grids, the extrapolated value
    is `finest + gain() * D[-1]`.

    Attributes:
        counts: The number of steps of each grid, from coarse to fine.
        order: The weak order of the error term that is removed.
    """

    counts: Sequence[int]
    order: float

    def gain(self, index: int = -1) -> float:
        """Return `1 / (r**order - 1)`, where grid `index` refines the previous by `r`."""
        return 1 / ((self.counts[index] / self.counts[index - 1]) ** self.order - 1)

    @property
    def change(self) -> tuple[float, float]:
        """The weights of `D[-2]` and `D[-1]` in the change of the extrapolated value.

        The change is from the second last pair of grids to the last pair.
        """
        return -self.gain(-2), 1 + self.gain()

    def share(self, order: float) -> float:
        """Return the factor from `change` to the remaining error, if that has `order`."""
        return _SAFETY * self._replace(order=order).gain()

    def error(
        self,
        prev: Measured,
        last: Measured,
        change: Measured,
        mismatch: Entries,
        order: float,
    ) -> SystematicError:
        """Bound the step error that remains after extrapolation.

        `prev` and `last` are the last two differences, `change` is their sum with the
        weights `self.change`, and `mismatch` is `mismatch_of` the last two grids. The
        remainder is taken to be of this `order`, or of a lower order if the differences
        fall more slowly. That is cautious: in a smooth equation the remainder is of a
        higher order than the scheme.
        """
        xp, ratio = namespace(last.noise), self.counts[-1] / self.counts[-2]
        limit = ratio**order
        fall = (abs(prev.mean) + prev.noise / 2) / xp.where(last.clear > 0, last.likely, 1)
        fall = xp.where(last.clear > 0, xp.clip(fall, ratio**_LEAST_ORDER, limit), limit)
        rest = SystematicError.of(change, *[_SAFETY / (fall - 1)] * 2)
        # Extrapolation assumes that the measure is linear in the displacement of the
        # paths, so it is trusted less where the grids put the ensemble far apart.
        floor = xp.clip(mismatch, _LEFT_AT_LEAST, 1) * self.gain()
        # A lower order can hide behind terms of a higher one.
        floor = xp.maximum(floor, (self._replace(order=order).gain() - self.gain()) / 2)
        return SystematicError(
            rest.least + floor * last.least, rest.likely + floor * last.likely, rest.noise
        )


def grid_error(error: Measured, order: Any, ratios: Any) -> SystematicError:
    """Bound the step error of a solve from comparisons of its grid with one other grid.

    `error` is the step error that the comparisons imply at this `order`, and `ratios` holds
    the other grid's step divided by the solve's. The part that stands out from the noise is
    taken to be of first order at most.
    """
    to_first_order = ((ratios**order - 1) / (ratios ** order.clip(max=1) - 1)).mean()
    return SystematicError.of(error, _SAFETY, to_first_order.clip(min=_SAFETY))


def unless_trusted(step: SystematicError, is_trusted: Any) -> SystematicError:
    """Return the `step` error, made infinite where `is_trusted` is false."""
    xp = namespace(step.noise)
    return step.plus(xp.where(is_trusted, xp.zeros_like(step.noise), xp.inf))


def mismatch_of(first: Place, second: Place) -> Float[Any, "*replicas times 1"]:
    """Return how far apart two grids put the ensemble, in units of its width.

    Up to one counts as agreement. The states are compared because grids that all put the
    ensemble far from where it belongs can still agree on a measure, such as on a
    probability of zero.
    """
    a, b, xp = first, second, namespace(first.extent)
    extent = xp.maximum(first.extent, second.extent)[..., None, :]
    extent = xp.maximum(xp.minimum(abs(a.centre), abs(b.centre)), extent)
    limits, largest = np.finfo(extent.dtype), extent.max(axis=-1, keepdims=True)
    allowed = xp.minimum(a.width, b.width) + _NARROW * extent
    allowed += 1e3 * float(limits.eps) * largest + float(limits.tiny)
    apart = abs(a.centre - b.centre) + abs(a.width - b.width)
    return xp.minimum(apart / allowed, 2).max(axis=-1, keepdims=True)


# The ensemble bias, and the transient of a steady state.


def bias_growth(ratio: float, has_field: bool) -> float:
    """Return the factor by which the bias should grow in ensembles `ratio` times smaller.

    The bias of constraints goes as `1 / N`. That of a mean field goes as `1 / sqrt(N)` if
    the equation has a kink at the true field, as the modulus of a vanishing mean does.
    """
    return ratio**0.5 if has_field else ratio


def ensemble_bias(shift: Measured, growth: float) -> SystematicError:
    """Bound the bias from the `shift` of the mean in smaller ensembles.

    Their bias should be `growth` times as large. A bias that stands out from the noise is
    taken to grow only by the root of that.
    """
    return SystematicError.of(shift, 1 / (growth - 1), 1 / (growth**0.5 - 1))


def transient(shift: Measured) -> SystematicError:
    """Bound the transient in a late average, from the `shift` of an earlier average.

    The windows are `[B / 2, B]` and `[B, 2 B]`, where `B` is at least five relaxation
    times. An exponential transient then falls more than 16-fold. One that stands out from
    the noise is taken to fall only fourfold, as `1 / t**2` does.
    """
    return SystematicError.of(shift, 1 / 15, 1 / 3)


# Tails.


def missed(effect: Entries, num_paths: float) -> Entries:
    """Return what an event with this `effect` may add to a mean if no path has had it.

    If N paths all missed an event, its probability is below 3 / N at 95% confidence.
    """
    return 3 * effect / num_paths


class Tail(NamedTuple):
    """How well samples of one size cover the tail of the measure.

    Attributes:
        effective: The effective number of paths: the sum of the absolute deviations from
            the mean, divided by the largest. For `x**2` of a normal variable it is a tenth
            of the paths.
        unseen: What paths beyond the sample may add to the mean. It is zero unless there
            are few effective paths.
    """

    effective: Entries
    unseen: Entries

    @classmethod
    def of(
        cls, shares: Entries, size: float, rare: Any, reach: Entries, varies: Any
    ) -> "Tail":
        """Judge the tail of samples of this `size`.

        `shares` is the mean of their `spread / peak`, and `rare` and `reach` are as in
        `Summary`. An entry that neither `varies` nor has any `reach` is constant, and lacks
        no paths.
        """
        xp = namespace(shares)
        effective = xp.where(varies, xp.maximum(size * shares, 1), 1)
        effective = xp.where(varies | (rare & (reach > 0)), effective, xp.inf)
        # A heavy tail has no bound.
        unseen = xp.where(rare, missed(reach, size), xp.inf)
        return cls(effective, xp.where(effective < FEW_EFFECTIVE, unseen, 0))

    def widened(self, measured: Measured, num_samples: float) -> Measured:
        """Widen the interval of a mean over `num_samples` such samples, for skewness.

        With a skewed measure, the samples whose mean is too low also have too low a spread.
        """
        return measured.widened(1 + 6 / (num_samples * self.effective) ** 0.5)

    def bias(self, deviation: Entries) -> Entries:
        """Bound the bias that constraints cause in the tail.

        `deviation` is the standard deviation of one ensemble's mean. Constraints move the
        outermost paths most, so with few effective paths their bias barely falls with N.
        """
        return 2 * (FEW_EFFECTIVE / self.effective) ** 2 * deviation


def shares_of(spread: Entries, peak: Entries) -> Entries:
    """Return `spread / peak`, the effective paths of `Tail` as a share of all paths."""
    return spread / _or_one(peak)


def _or_one(size: Entries) -> Entries:
    """Replace zeros by one, to give a safe divisor. NumPy arrays keep their precision."""
    return namespace(size).where(size > 0, size, 1)
