"""Every decision to give up a constraint or a target, each with its reason.

An ensemble that meets fewer constraints is still a valid ensemble, and with none it
takes a plain step. So when in doubt, a constraint is left out. The callers supply the
ensemble's sums; the judgements and their limits are all here.

Lengths are *whitened*: a shift of length one is as large as the noise of the step.
Sampling error asks for about `1 / sqrt(N)` in each direction.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jpos._base.ensemble import Ensemble
from jpos._base.types import Flag, Scalar

Mask = Bool[Array, " constraints"]


class Safeguards(NamedTuple):
    """What a rule for targets knows against its constraints before they are screened.

    Attributes:
        resolved: The constraints whose targets can be trusted.
        fragile: The constraints that are dropped if few trajectories carry them.
        max_rate: The most that a constraint may relax in one step, in e-foldings.
        systematic_move: A shift that is allowed besides the one that sampling error
            explains.
    """

    resolved: Mask | bool = True
    fragile: Mask | None = None
    max_rate: Scalar | None = None
    systematic_move: float = 0.0


# How many constraints.


def affordable(num_samples: int, named: bool) -> int:
    """Return the most constraints that an ensemble can bear.

    Each constraint takes one degree of freedom from the noise. With under 4 samples apiece
    they would use the noise up, and with under 16 their bias outgrows their gain, which
    matters unless the user `named` them. With four paths, this limit raises the net gain
    13-fold.
    """
    return num_samples // (4 if named else 16)


def bounded_degree(num_samples: int, dtype: Any) -> int:
    """Return the highest default degree of the bounded basis.

    Each degree resolves a rarer part of the tail, and needs twice the samples. Beyond 14,
    or 4 in float32, the Gram matrix is lost to rounding.
    """
    return min(int(math.log2(num_samples)) - 2, 14 if jnp.finfo(dtype).bits > 32 else 4)


# Tails. A sample lacks the far tail of its distribution, and with it a part of the mean
# of an unbounded function. To force that mean on the few outermost trajectories drives
# them outwards step after step, and all the others inwards to make up for it.


def fragile(
    unbounded: Any, steep: Any, named: bool, states: Array, ensemble: Ensemble
) -> Mask | None:
    """Return which constraints must be shared by many trajectories, or `None`.

    Among the defaults, all `unbounded` constraints must. A user who names high moments
    expects them to be met, though the outermost trajectories always carry those. So `named`
    constraints are doubted only if they are `steep`, and some coordinate has 1.5 times the
    kurtosis of a normal one.

    Without this guard, the mean squared error of geometric motion is up to 30 times larger.
    """
    if not named:
        return jnp.asarray(unbounded) if unbounded.any() else None
    if not steep.any():
        return None
    states = jax.lax.stop_gradient(states)
    deviations = states - ensemble.mean(states)[:, None]
    # Scaled first, because fourth powers of SI values underflow in float32.
    squares = (deviations / ensemble.mean(jnp.abs(deviations))[:, None]) ** 2
    return jnp.any(ensemble.mean(squares**2) > 4.5 * ensemble.mean(squares) ** 2) & steep


def is_shared(second: Array, fourth: Array, num_samples: int) -> Mask:
    """Return whether in effect 8 or more trajectories carry each constraint's gradient.

    `second` and `fourth` are the means of the gradient's second and fourth powers. With
    fewer trajectories, each is mostly shifted to cancel its own noise, and stops diffusing.
    """
    return num_samples * second**2 >= 8 * fourth


# Wide constraints. They are least-squares fits to the noise, and a trajectory's *leverage*
# is the weight of its own noise in its fitted value.


def wide_powers(num_samples: int) -> tuple[int, int]:
    """Return how many powers of a component, and of an index, the noise is fitted on.

    As for the bounded basis, each power needs twice the samples. Under 16 samples nothing
    pays.
    """
    count = max(int(math.log2(num_samples)) - 3, 0)
    return min(count, 6), min(count, 9)


def affords_joint(size: int, num_samples: int, eager: bool) -> bool:
    """Return whether the ensemble is large enough to make `size` rows orthogonal.

    Doing so spoils the fraction `size / N` of what other constraints have gained. For a
    caller who is `eager` for it anyway, the rows need only be independent by a safe margin.
    """
    return num_samples >= (1.25 * size + 8 if eager else 3 * size)


def joint_modes(num_modes: int, num_samples: int) -> int:
    """Return how many modes of a grid are made orthogonal to each other.

    The bias grows with their number over that of the samples, and the cost with its square.
    These modes double the net gain for the square of a field at one point.
    """
    return min(num_modes, num_samples // 8, 64)


def favours_pairs(slope: Scalar, curvature: Scalar, square: Scalar, cube: Scalar) -> Flag:
    """Return whether the error's third order in the noise leads its fourth.

    Antithetic pairs then pay. `slope` and `curvature` are the variances of the measure's
    terms of first and second order about the mean, and `square` and `cube` those of the
    drift's terms of second and third order. If any is NaN, the answer is no.

    This test nearly triples the net gain for the squares of ten symmetric double wells.
    """
    return (slope + curvature) * square + slope * cube > 2 * curvature * cube


def trust(leverage: Array, typical: float = 0.0) -> Array:
    """Return the fraction of its fitted value that is taken from each trajectory's noise.

    A trajectory whose `leverage` is far above the `typical` one carries a constraint nearly
    alone. It would have to cancel its own noise, and would stop diffusing, so it keeps that
    noise instead.

    Without this guard, a mean over 1,000 lognormal sites is not finite.
    """
    excess = (leverage - typical) / (1 - typical)
    return jnp.clip((0.7 - excess) / 0.3, 0, 1)


def limited(change: Array) -> Array:
    """Clip a fitted change of variance or skewness to the reach of one linear step."""
    return jnp.clip(change, -0.75, 3)


# The largest fitted excess that is subtracted from a variance of one, so that some is left.
MAX_EXCESS = 0.99


# Targets that are expansions.

# The most noises for which a step can afford a term or a cubature node for each.
FEW_NOISES = 3


def is_smooth(miss: Array, bend: Array, size: Array) -> Flag:
    """Return whether the derivatives of the coefficients describe them across a step.

    For each coefficient, `miss` is the mean size of what the derivatives miss, `bend` that
    of the term of second order that the generator takes from them, and `size` that of the
    value. A kink in the bulk of the ensemble misses a few percent.
    """
    return jnp.all(miss <= 1e-3 * bend + 64 * jnp.finfo(size.dtype).eps * size)


def max_rate(step_number: Int[Array, ""], dtype: Any) -> Scalar:
    """Return the fastest relaxation that an expansion can follow, in e-foldings per step.

    An expansion is an explicit step of the means, and unstable beyond about 1.2.
    Instability takes time to grow, and a narrow start soon widens, so the first few steps
    are allowed more.
    """
    return jnp.maximum(1.2, 4 / (1 + step_number.astype(dtype) / 3))


def is_slow(variance: Scalar, max_rate: Scalar) -> Flag:
    """Return whether a whitened constraint relaxes no faster than `max_rate`.

    The noise adds a variance of one to such a constraint in each step. So a constraint with
    this `variance` over the ensemble relaxes at the rate `1 / (2 * variance)`.

    Without this test, the mean squared error of geometric motion is up to 200,000 times
    larger.
    """
    return 2 * max_rate * variance >= 1


def allowance(named: bool) -> float:
    """Return the bias allowed to preferred targets, in plain Monte Carlo's standard errors.

    The defaults promise to do no harm. Named observables ask for the paper's method, whose
    targets differ from the scheme's by a step error that the user has accepted.
    """
    return 5.0 if named else 0.8


def is_harmless(variance: Scalar, num_samples: int, allowance: float) -> Flag:
    """Return whether preferred targets may stand in for the scheme's own.

    The difference of the two is a shift of the noise, here along a function with this
    `variance`. If that shift recurs, a function that relaxes in `m` steps adds up `m` of
    them, but only `sqrt(m)` of the random shifts of length `1 / sqrt(N)` that make plain
    Monte Carlo's error. The ratio of that bias to this error is at most
    `sqrt(2 * N * variance)`.

    Without this test, the mean squared error of fast transport is up to 800 times larger.
    """
    return 2 * num_samples * variance <= allowance**2


# The whitened step error that `targets="generator"` is allowed, since it skips the test of
# `is_harmless`.
UNCHECKED_MOVE = 0.15


def is_known(difference: Array, variance: Array, means: Array, num_samples: int) -> Mask:
    """Return whether quadrature has resolved each of the `means` of a start.

    The `difference` from a coarser rule must be under a tenth of the sampling error, apart
    from rounding. Without this test, the net gain for a rippled observable is 150 times
    lower.
    """
    rounding = 64 * jnp.finfo(means.dtype).eps * (1 + jnp.abs(means))
    return jnp.abs(difference) <= jnp.sqrt(variance / num_samples) / 10 + rounding


# The shift.


def is_near(move: Scalar, num_samples: int, systematic_move: float) -> Flag:
    """Return whether sampling error explains the shift that one constraint asks for.

    If not, the constraint's error came by a way that the shift does not take, such as
    through the drift, and meeting it would add noise to everything else.

    Without this test, a nearly noiseless observable makes the mean squared error of another
    quantity 70 times larger.
    """
    return jnp.abs(move) <= 6 / num_samples**0.5 + systematic_move


# The largest shift of one trajectory's noise: as much as it takes to cancel a large draw.
# Without this limit, the variance of a gradient is four times larger near a pole.
MAX_SINGLE_SHIFT = 5.0


def after_failure(active: Mask) -> Mask:
    """Return the constraints to attempt after the `active` ones have failed.

    The last quarter, which matter least and are the hardest to meet, are left out.
    """
    rank = jnp.sum(jnp.tri(len(active), dtype=bool) & active[None], axis=1)
    return active & (4 * rank <= 3 * rank[-1])


# Derivatives.


def max_condition(is_exact: bool, dtype: Any) -> float:
    """Return the condition number up to which constraints are differentiated.

    The constraints amplify the error that they leave by about the root of the condition
    number of the ensemble's covariance. If the result `is_exact`, that error is only
    rounding.
    """
    return float(jnp.finfo(dtype).eps) ** -0.5 if is_exact else 1e3
