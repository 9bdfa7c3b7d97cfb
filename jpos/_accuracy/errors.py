"""The three errors of a result, from runs on three grids and at two ensemble sizes."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Inexact

Entries = Float[np.ndarray, " entries"]
Flags = Bool[np.ndarray, " entries"]
ByReplica = Inexact[np.ndarray, "replicas entries"]

# The smaller ensemble has this many times fewer samples.
SIZE_RATIO = 4
# Fewer replicas than this give too uncertain a spread, so it is widened.
FULL_REPLICAS, _WIDENING = 8, 3
# Extrapolation needs an observed order within this distance of the scheme's.
_ORDER_MARGIN = 0.5
# Terms that extrapolation leaves can cancel by accident, so it is trusted only to
# remove all but this share of the step error.
_LEFT_AT_LEAST = 0.03
# At the assumed order, an estimate would be too small half of the time.
_SAFETY = 1.5
# The factor by which the bias falls from one ensemble size to the next. It is 4 for a
# bias of order 1/N. Until a bias has been seen at two sizes, it is taken to fall slowly.
_SLOW_DECAY, _FAST_DECAY = 1.5, 3.0
# With few effective paths, the next path may outweigh all that have been seen. Only with
# many is the bias believed to go on falling fast.
_FEW_EFFECTIVE, _MANY_EFFECTIVE = 10, 200


class Replicas(NamedTuple):
    """A row for each replica.

    The first four are its means on the three grids, and on the middle one with fewer
    samples. The next are the fine run's `Summary`, and the last how far the ensembles of
    the two finer grids are apart.
    """

    fine: ByReplica
    middle: ByReplica
    coarse: ByReplica
    fewer: ByReplica
    magnitude: ByReplica
    spread: ByReplica
    peak: ByReplica
    rare: ByReplica
    reach: ByReplica
    mismatch: ByReplica

    @classmethod
    def of(cls, tables: np.ndarray) -> "Replicas":
        return cls(*tables[:4], *np.real(tables[4:]))


class Part(NamedTuple):
    """An error, and the `least` that it can be if the rest of it is sampling noise."""

    size: Entries
    least: Entries

    @property
    def seen(self) -> Flags:
        return self.least > 0


class Errors(NamedTuple):
    """A value and its errors, each infinite where it has no bound.

    Attributes:
        order: The power of the step size with which `step` falls.
        noise_order: That with which the spread of the replicas falls.
        mismatch: Above one, the steps are too long for `step` to be known.
        tail: The bias that a tail may cause which the ensembles hardly sample.
        shift: The least that the value changed by from the smaller ensemble to this one.
    """

    value: Inexact[np.ndarray, " entries"]
    sampling: Entries
    rounding: Entries
    step: Part
    order: Entries
    noise_order: Entries
    mismatch: Entries
    bias: Part
    tail: Entries
    shift: Entries

    @property
    def total(self) -> Entries:
        return self.sampling + self.step.size + self.bias.size + self.tail


def measure_errors(
    replicas: Replicas,
    divisions: tuple[int, int, int],
    order: int,
    num_samples: int,
    rounding: Entries,
    earlier_shift: Entries | None = None,
    damping: float = 0.0,
) -> Errors:
    """`earlier_shift` is the `shift` that was found for the smaller ensemble, if any. For a
    scheme that damps fast modes, `damping` is the fastest rate times the finest step."""
    mismatch = np.median(replicas.mismatch, axis=0)
    values, step, step_order = _step_error(
        replicas, 1 / np.array(divisions), order, rounding, mismatch
    )
    if damping:
        step = _with_damped_variance(step, replicas, rounding, damping)
    shift = _size_of(replicas.fewer - replicas.middle, rounding)
    earlier = 0 if earlier_shift is None else earlier_shift
    measured = earlier / np.where(shift.seen, shift.size, 1)
    effective = _effective_size(replicas, num_samples, rounding)
    fastest = np.interp(
        effective, [_FEW_EFFECTIVE, _MANY_EFFECTIVE], [_SLOW_DECAY, _FAST_DECAY]
    )
    decay = np.where(shift.seen, np.clip(measured, _SLOW_DECAY, fastest), _FAST_DECAY)
    coarse, fine = (
        table.std(axis=0) + rounding for table in (replicas.coarse, replicas.fine)
    )
    noisier = np.nan_to_num(coarse / fine, nan=1)
    return Errors(
        value=values.mean(axis=0),
        sampling=widening(len(values)) * half_width(values) + rounding,
        rounding=rounding,
        step=step._replace(size=np.where(mismatch > 1, np.inf, step.size)),
        order=step_order,
        noise_order=np.log(noisier) / np.log(divisions[0] / divisions[2]),
        mismatch=mismatch,
        bias=Part(shift.size / (decay - 1), shift.least / (decay - 1)),
        tail=_tail_error(replicas, num_samples, effective),
        shift=shift.least,
    )


def _step_error(
    replicas: Replicas, steps: np.ndarray, order: int, rounding: Entries, mismatch: Entries
) -> tuple[ByReplica, Part, Entries]:
    """The best value of each replica, its step error, and the order of that error."""
    first, second = replicas.middle - replicas.fine, replicas.coarse - replicas.middle
    near, far = _size_of(first, rounding), _size_of(second, rounding)

    def gaps(power: Any) -> np.ndarray:
        """The two differences between grids for an error of this order, in fine errors."""
        return np.diff(np.power.outer(steps / steps[0], power), axis=0)

    powers = np.linspace(0.25, 8, 32)
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num((second.mean(axis=0) / first.mean(axis=0)).real)
    observed = np.interp(ratio, gaps(powers)[1] / gaps(powers)[0], powers)
    distance = np.abs(observed - order) / _ORDER_MARGIN
    confirmed = near.seen & (distance <= 1)

    # Richardson's extrapolation. What it leaves may be of first order, as at a kink, and
    # is then about as large as its change from the coarser pair of grids to the finer.
    near_gap, far_gap = gaps(order)
    improved = replicas.fine - first / near_gap
    rougher = replicas.middle - second * (1 + near_gap) / far_gap
    left = _size_of(rougher - improved, rounding)
    # It also takes the measure to respond linearly to how far the ensemble is displaced.
    floor = np.fmax(_LEFT_AT_LEAST, np.minimum(mismatch, 1)) * np.array(near) / near_gap

    # Without a confirmed order, assume the observed one, between 1/2 and 1. The finer
    # difference can be small by accident, which the coarser one shows.
    assumed = np.where(near.seen, np.clip(observed, 0.5, 1), 1)
    plain = _SAFETY * np.maximum(np.array(near) / gaps(assumed)[0], np.array(far) / far_gap)
    # Terms of higher order can hide one of lower order, and mimic the scheme's. So trust
    # in the extrapolation fades as the observed order nears the margin.
    size, least = np.where(confirmed, np.array(left) + floor + distance**3 * plain, plain)
    # A remainder that is mostly noise stays noise, however sure its floor is.
    is_noise = confirmed & ~left.seen & (left.size > floor[0])
    return (
        np.where(confirmed, improved, replicas.fine),
        Part(size, np.where(is_noise, 0, least)),
        np.where(
            confirmed, order + (left.size > floor[0]), np.clip(observed, 1, 2 * order)
        ),
    )


def _with_damped_variance(
    step: Part, replicas: Replicas, rounding: Entries, damping: float
) -> Part:
    """A variance that the steps damp away doubles each time they are halved, until they
    resolve its mode. So the finer grids differ more than the coarser ones."""
    near = _size_of(replicas.middle - replicas.fine, rounding)
    grows = near.least > _size_of(replicas.coarse - replicas.middle, rounding).size
    return Part(*np.fmax(step, np.where(grows, 2 * _SAFETY * damping * np.array(near), 0)))


def _effective_size(replicas: Replicas, num_samples: int, rounding: Entries) -> Entries:
    """How many paths as far out as the furthest would make up all the deviations from
    the mean. A measure that is constant, however far the paths go, lacks none."""
    varies = replicas.spread > rounding
    shares = replicas.spread / np.where(varies, replicas.peak, 1)
    effective = np.maximum(np.mean(np.where(varies, num_samples * shares, 0), axis=0), 1)
    return np.where(np.any(varies | (replicas.reach > 0), axis=0), effective, np.inf)


def _tail_error(replicas: Replicas, num_samples: int, effective: Entries) -> Entries:
    """The bias to allow for when few paths carry the measure.

    Optimization moves the outermost paths most. So with few effective paths, the bias is as
    large as the spread of the replicas, and barely falls with N.
    """
    bias = 2 * _FEW_EFFECTIVE / effective * replicas.fine.std(axis=0, ddof=1)
    # An event that N paths all missed has a chance below 3 / N, at 95%. A heavy tail
    # has no such bound.
    rare = np.mean(replicas.rare, axis=0) > 0.5
    unseen = np.where(rare, 3 * replicas.reach.max(axis=0) / num_samples, np.inf)
    return np.where(effective < _FEW_EFFECTIVE, np.maximum(bias, unseen), bias)


def _size_of(differences: ByReplica, rounding: Entries) -> Part:
    size = np.abs(differences.mean(axis=0))
    return Part(size, np.maximum(size - half_width(differences) - rounding, 0))


def widening(num_replicas: int) -> int:
    return 1 if num_replicas >= FULL_REPLICAS else _WIDENING


def student(num_replicas: Any) -> Any:
    """Half the 95% confidence interval of a mean, in standard deviations of a replica."""
    return scipy.special.stdtrit(num_replicas - 1, 0.975) / np.sqrt(num_replicas)


def half_width(replicas: ByReplica) -> Entries:
    return student(len(replicas)) * replicas.std(axis=0, ddof=1)
