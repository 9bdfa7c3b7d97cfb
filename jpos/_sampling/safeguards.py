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
    """What a method knows against its constraints before they are screened.

    Attributes:
        resolved: The constraints whose targets can be trusted.
        fragile: Those that are to go if few trajectories carry them.
        max_rate: The most that a constraint may relax in one step, in e-foldings.
        systematic_move: A shift that is allowed besides that for sampling error.
    """

    resolved: Mask | bool = True
    fragile: Mask | None = None
    max_rate: Scalar | None = None
    systematic_move: float = 0.0


# How many constraints.


def affordable(num_samples: int, named: bool) -> int:
    """The most constraints that an ensemble can bear.

    Each takes one degree of freedom from the noise. With under 4 samples apiece they
    would use it up, and with under 16 their bias outgrows their gain, which matters
    unless the user `named` them.
    """
    return num_samples // (4 if named else 16)


def bounded_degree(num_samples: int, dtype: Any) -> int:
    """The highest default degree of the bounded basis.

    Each degree resolves a rarer part of the tail, and needs twice the samples. Beyond
    14, or 4 in float32, the Gram matrix is lost to rounding.
    """
    return min(int(math.log2(num_samples)) - 2, 14 if jnp.finfo(dtype).bits > 32 else 4)


# Tails. A sample lacks the far tail of its distribution, and with it a part of the mean
# of an unbounded function. To force that mean on the few outermost trajectories drives
# them outwards step after step, and all the others inwards to make up for it.


def fragile(
    unbounded: Any, steep: Any, named: bool, states: Array, ensemble: Ensemble
) -> Mask | None:
    """The constraints that must be shared by many trajectories.

    That is all unbounded defaults. A user who names high moments expects them to be
    met, though the outermost trajectories always carry those. So they are doubted only
    if they are `steep`, and a coordinate has half as much kurtosis again as a normal one.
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
    """Whether in effect 8 or more trajectories have a part in a constraint's gradient,
    from the means of its second and fourth powers.

    With fewer, each is mostly shifted to cancel its own noise, and stops diffusing.
    """
    return num_samples * second**2 >= 8 * fourth


# Wide constraints. They are least-squares fits to the noise, and a trajectory's *leverage*
# is the weight of its own noise in its fitted value.


def wide_powers(num_samples: int) -> tuple[int, int]:
    """How many powers of a component, and of an index, the noise is fitted on.

    As for the bounded basis, each needs twice the samples. Under 16 nothing pays.
    """
    count = max(int(math.log2(num_samples)) - 3, 0)
    return min(count, 6), min(count, 9)


def affords_joint(size: int, num_samples: int, eager: bool) -> bool:
    """Whether `size` rows can all be made orthogonal to each other.

    That spoils the share `size / N` of what other constraints have gained. For a caller
    who is `eager` for it anyway, the rows need only be independent by a safe margin.
    """
    return num_samples >= (1.25 * size + 8 if eager else 3 * size)


def joint_modes(num_modes: int, num_samples: int) -> int:
    """How many modes of a grid are made orthogonal to each other. Their share of the
    samples adds to the bias, and their square to the cost."""
    return min(num_modes, num_samples // 8, 64)


def favours_pairs(slope: Scalar, curvature: Scalar, square: Scalar, cube: Scalar) -> Flag:
    """Whether the error's third order in the noise leads its fourth.

    The arguments are the variances of a measure's terms of first and second order about
    the mean, and of the drift's of second and third. If any is undefined, it does not.
    """
    return (slope + curvature) * square + slope * cube > 2 * curvature * cube


def trust(leverage: Array, typical: float = 0.0) -> Array:
    """How much of its fitted value is taken from a trajectory's noise.

    One that carries a constraint nearly alone would have to cancel its own noise, and
    would stop diffusing. It keeps that noise instead.
    """
    excess = (leverage - typical) / (1 - typical)
    return jnp.clip((0.7 - excess) / 0.3, 0, 1)


def limited(change: Array) -> Array:
    """A fitted change of variance or skewness, within the reach of one linear step."""
    return jnp.clip(change, -0.75, 3)


# Where such a change is subtracted from the variance, it must leave some.
MAX_EXCESS = 0.99


# Targets that are expansions.

# Up to this many noises, a step can afford a term or a node for each.
FEW_NOISES = 3


def is_resolved(miss: Array, change: Array) -> Mask:
    """Whether a Taylor expansion follows a feature over one step.

    The arguments are the mean squares of the feature's change, and of what the expansion
    misses of that. An expansion that explains nothing is harmless, and that is all
    one can do for a feature without noise. One that misses more is adding error.
    """
    return miss <= 1.5 * change


def is_smooth(miss: Array, bend: Array, size: Array) -> Flag:
    """Whether the derivatives of the coefficients describe them across a step.

    The arguments are summed sizes for each: of what they miss, of the term of second order
    that the generator takes from them, and of the value. A kink in the bulk misses a few
    percent.
    """
    return jnp.all(miss <= 1e-3 * bend + 64 * jnp.finfo(size.dtype).eps * size)


def max_rate(step_number: Int[Array, ""], dtype: Any) -> Scalar:
    """The fastest relaxation that an expansion can follow, in e-foldings per step.

    It is an explicit step of the means, and unstable beyond about 1.2. Instability takes
    time to grow, and a narrow start soon widens, so the first few steps are allowed more.
    """
    return jnp.maximum(1.2, 4 / (1 + step_number.astype(dtype) / 3))


def is_slow(variance: Scalar, max_rate: Scalar) -> Flag:
    """The noise adds a variance of one to a whitened constraint in each step. So one with
    this `variance` over the ensemble relaxes at the rate `1 / (2 * variance)`."""
    return 2 * max_rate * variance >= 1


def allowance(named: bool) -> float:
    """The bias that preferred targets may cause, in plain Monte Carlo's standard errors.

    The defaults promise to do no harm. Named observables ask for the paper's method,
    whose targets differ from the scheme's by a step error that the user has accepted.
    """
    return 5.0 if named else 0.8


def is_harmless(variance: Scalar, num_samples: int, allowance: float) -> Flag:
    """Whether preferred targets may stand in for the scheme's own.

    Their difference is a shift of the noise, here along a function with this `variance`.
    If it recurs, a function that relaxes in `m` steps adds up `m` such shifts, but only
    `sqrt(m)` of the random ones of length `1 / sqrt(N)` that make plain Monte Carlo's
    error. The ratio of the two is at most `sqrt(2 * N * variance)`.
    """
    return 2 * num_samples * variance <= allowance**2


# Without that check, `targets="generator"` is allowed a step error of this length.
UNCHECKED_MOVE = 0.15


def is_known(difference: Array, variance: Array, means: Array, num_samples: int) -> Mask:
    """Whether quadrature has found the `means` of a start: a coarser rule changes them by
    under a tenth of the sampling error, or by rounding."""
    rounding = 64 * jnp.finfo(means.dtype).eps * (1 + jnp.abs(means))
    return jnp.abs(difference) <= jnp.sqrt(variance / num_samples) / 10 + rounding


# The shift.


def is_near(move: Scalar, num_samples: int, systematic_move: float) -> Flag:
    """Whether sampling error explains the shift that one constraint asks for.

    If not, its error came by a way that the shift does not take, such as through the
    drift, and meeting it would add noise to everything else.
    """
    return jnp.abs(move) <= 6 / num_samples**0.5 + systematic_move


# A root further away than this is a spurious one: the noise would no longer be noise.
MAX_MOVE = 1.0
# No trajectory's noise is shifted further than it takes to cancel a large draw.
MAX_SINGLE_SHIFT = 5.0


def after_failure(active: Mask) -> Mask:
    """The constraints for the next attempt: the last quarter, which matter least and are
    the hardest to meet, are left out."""
    rank = jnp.sum(jnp.tri(len(active), dtype=bool) & active[None], axis=1)
    return active & (4 * rank <= 3 * rank[-1])


# Derivatives.


def max_condition(is_exact: bool, dtype: Any) -> float:
    """The condition number of the ensemble's covariance up to which the constraints are
    differentiated.

    They amplify the error that they leave by about its root. If the result `is_exact`, that
    error is only rounding.
    """
    return float(jnp.finfo(dtype).eps) ** -0.5 if is_exact else 1e3
