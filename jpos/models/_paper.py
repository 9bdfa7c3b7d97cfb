"""The four equations of the POS paper (Opanchuk, Kiesewetter and Drummond)."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from jpos._problem.initial import Normal
from jpos._problem.sde import SDE

from ._base import Model, intensity, noise_strength, parameters, relaxed

_LINEAR = SDE(lambda t, x, p: p["f"] - p["g"] * x, noise_strength)
_DOUBLE_WELL = SDE(lambda t, x, p: p["theta"] * x - x**3, noise_strength)
_IRREGULAR = SDE(lambda t, x, p: x * (1 - jnp.abs(x)), noise_strength)
_LASER = SDE(lambda t, a, p: (1 - jnp.abs(a) ** 2) * a, noise_strength, noise="complex")


def ornstein_uhlenbeck(
    *, f: float = 1.0, g: float = 0.2, b: float = 0.5, mean: float = 0.5, std: float = 0.1
) -> Model:
    """`dx = (f - g x) dt + b dW`. Measures eight moments, `exp(x)` and `abs(x)`."""

    def exact(t: float) -> dict[str, float]:
        decay = math.exp(-g * t)
        variance = (std * decay) ** 2 + b**2 * relaxed(2 * g, t)
        return _normal_profile(mean * decay + f * relaxed(g, t), variance)

    return Model(_LINEAR, Normal(mean, std), _profile, parameters(f=f, g=g, b=b), exact)


def double_well(
    *, theta: float = 1.0, b: float = 1.0, mean: float = 0.0, std: float = 0.5**0.5
) -> Model:
    """`dx = (theta x - x**3) dt + b dW`. Measures eight moments, `exp(x)` and `abs(x)`."""

    def steady() -> dict[str, float]:
        reach = math.sqrt(max(theta, 0) + 16 * abs(b))
        return _symmetric_profile(lambda x: (theta * x**2 - x**4 / 2) / b**2, reach)

    args = parameters(theta=theta, b=b)
    return Model(_DOUBLE_WELL, Normal(mean, std), _profile, args, steady=steady)


def irregular_drift(*, b: float = 1.0, mean: float = 0.0, std: float = 0.5**0.5) -> Model:
    """`dx = x (1 - abs(x)) dt + b dW`. Measures eight moments, `exp(x)` and `abs(x)`."""

    def steady() -> dict[str, float]:
        reach = 1.5 + 7 * abs(b) ** (2 / 3) + abs(b)
        return _symmetric_profile(lambda x: (x**2 - 2 * x**3 / 3) / b**2, reach)

    return Model(_IRREGULAR, Normal(mean, std), _profile, parameters(b=b), steady=steady)


def laser(*, b: float = 0.32) -> Model:
    """`da = (1 - abs(a)**2) a dt + b (dW1 + i dW2)`. Measures the photon number."""
    start = Normal(0j, 0.5**0.5)
    return Model(
        _LASER, start, intensity, parameters(b=b), steady=lambda: _laser_photons(b)
    )


def _profile(t: Any, x: Array, args: Any) -> dict[str, Array]:
    return _profile_of(x, jnp)


def _profile_of(x: Any, xp: Any = np) -> dict[str, Any]:
    """Return what the paper reports in one dimension: eight powers, `exp` and `abs`."""
    moments = {f"x^{m}": x**m for m in range(1, 9)}
    return moments | {"exp(x)": xp.exp(x), "abs(x)": xp.abs(x)}


def _normal_profile(mean: float, variance: float) -> dict[str, float]:
    """Return the exact means of `_profile_of` under a normal distribution."""
    if variance == 0:
        return _profile_of(mean)
    moments = [1.0, mean]
    for m in range(2, 9):
        moments.append(mean * moments[-1] + (m - 1) * variance * moments[-2])
    ratio = mean / math.sqrt(2 * variance)
    folded = math.sqrt(2 * variance / math.pi) * math.exp(-(ratio**2)) + mean * math.erf(
        ratio
    )
    powers = {f"x^{m}": moments[m] for m in range(1, 9)}
    return powers | {"exp(x)": math.exp(mean + variance / 2), "abs(x)": folded}


def _symmetric_profile(log_density: Callable[[Any], Any], reach: float) -> dict[str, float]:
    """Return the means of `_profile_of` under an even density, by quadrature.

    `log_density` need not be normalised, and is evaluated only for positive `x`. The
    density must be negligible beyond `reach`.
    """
    nodes, weights = scipy.special.roots_legendre(1000)
    x = reach * (nodes + 1) / 2
    weights = weights * np.exp(log_density(x) - np.max(log_density(x)))
    right, left = _profile_of(x), _profile_of(-x)
    means = {
        name: (right[name] + left[name]) @ weights / (2 * weights.sum()) for name in right
    }
    return means | {f"x^{m}": 0.0 for m in range(1, 9, 2)}


def _laser_photons(b: float) -> float:
    """Return the exact mean of `abs(a)**2` in the laser's steady state."""
    tail = math.exp(-1 / (2 * b * b)) / (1 + math.erf(1 / (math.sqrt(2) * b)))
    return 1 + math.sqrt(2 / math.pi) * b * tail
