"""Models from finance: prices, variances and the options on them."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.special
from jaxtyping import Array

from jpos._problem.boundaries import Absorbing
from jpos._problem.initial import Normal, Point
from jpos._problem.jumps import Jumps
from jpos._problem.sde import SDE

from ._base import Model, parameters, relaxed, size, two_moments


def _call(t: Any, x: Array, args: dict[str, Array]) -> Array:
    return jnp.maximum(jnp.exp(x[0]) - args["strike"], 0)


def _discounted_call(t: Any, s: Array, args: dict[str, Array]) -> Array:
    return jnp.exp(-args["r"] * t) * jnp.maximum(s - args["strike"], 0)


def _surviving_call(t: Any, s: Array, args: dict[str, Array]) -> Array:
    return jnp.where(s > args["barrier"], _discounted_call(t, s, args), 0)


def _basket_calls(t: Any, x: Array, args: Any) -> Array:
    return jnp.maximum(jnp.mean(x) - np.arange(80, 121, 5), 0)


def _heston_drift(t: Any, x: Array, args: dict[str, Array]) -> Array:
    return jnp.stack([-jnp.maximum(x[1], 0) / 2, args["kappa"] * (args["theta"] - x[1])])


def _heston_diffusion(t: Any, x: Array, args: dict[str, Array]) -> Array:
    xi, rho = args["xi"], args["rho"]
    mixing = jnp.array([[1, 0], [xi * rho, xi * jnp.sqrt(1 - rho**2)]])
    return jnp.sqrt(jnp.maximum(x[1], 0)) * mixing


def _basket_diffusion(t: Any, x: Array, args: dict[str, Array]) -> Array:
    # `individual * I + shared` is the symmetric root of a matrix of equal correlations.
    individual = jnp.sqrt(1 - args["correlation"])
    shared = (jnp.sqrt(1 + (len(x) - 1) * args["correlation"]) - individual) / len(x)
    volatilities = jnp.linspace(args["low"], args["high"], len(x))
    return x[:, None] * (volatilities[:, None] * (individual * jnp.eye(len(x)) + shared))


def _merton_drift(t: Any, s: Array, args: dict[str, Array]) -> Array:
    return (args["r"] - args["rate"] * jnp.expm1(args["mean"] + args["std"] ** 2 / 2)) * s


_GEOMETRIC = SDE(lambda t, x, p: p["mu"] * x, lambda t, x, p: p["sigma"] * x)
_CIR = SDE(
    lambda t, v, p: p["kappa"] * (p["theta"] - v),
    lambda t, v, p: p["xi"] * jnp.sqrt(jnp.maximum(v, 0)),
)
_HESTON = SDE(_heston_drift, _heston_diffusion, noise="matrix")
_BASKET = SDE(lambda t, x, p: p["mu"] * x, _basket_diffusion, noise="matrix")
_BARRIER = SDE(
    lambda t, s, p: p["r"] * s,
    _GEOMETRIC.diffusion,
    boundary=Absorbing(lambda t, s, p: s - p["barrier"]),
)
_CRASHES = Jumps(
    lambda t, s, p: p["rate"],
    lambda t, s, p, mark: s * (jnp.exp(p["mean"] + p["std"] * mark) - 1),
)


def geometric_brownian_motion(
    *, mu: float = 0.05, sigma: float = 0.5, x0: float = 1.0
) -> Model:
    """`dx = mu x dt + sigma x dW`. Measures two moments."""

    def exact(t: float) -> dict[str, float]:
        return {
            "x^1": x0 * math.exp(mu * t),
            "x^2": x0**2 * math.exp((2 * mu + sigma**2) * t),
        }

    return Model(_GEOMETRIC, Point(x0), two_moments, parameters(mu=mu, sigma=sigma), exact)


def cir(
    *, kappa: float = 0.5, theta: float = 0.04, xi: float = 1.0, v0: float = 0.04
) -> Model:
    """The Cox-Ingersoll-Ross process: `dv = kappa (theta - v) dt + xi sqrt(v) dW`.

    Measures two moments.
    """

    def exact(t: float) -> dict[str, float]:
        decay, span = math.exp(-kappa * t), relaxed(kappa, t)
        mean = theta + (v0 - theta) * decay
        variance = xi**2 * span * (v0 * decay + theta * kappa * span / 2)
        return {"x^1": mean, "x^2": variance + mean**2}

    return Model(
        _CIR, Point(v0), two_moments, parameters(kappa=kappa, theta=theta, xi=xi), exact
    )


def heston(
    *,
    s0: float = 100.0,
    strike: float = 100.0,
    v0: float = 0.09,
    kappa: float = 2.0,
    theta: float = 0.09,
    xi: float = 0.3,
    rho: float = -0.7,
) -> Model:
    """Heston's model without interest, for `x = (log price, variance)`. Measures a call."""
    args = parameters(strike=strike, kappa=kappa, theta=theta, xi=xi, rho=rho)
    start = Point(jnp.array([jnp.log(s0), v0]))
    return Model(
        _HESTON, start, _call, args, lambda t: _heston_call(t, s0=s0, v0=v0, **args)
    )


def basket(
    *,
    assets: int = 20,
    mu: float = 0.03,
    low: float = 0.15,
    high: float = 0.35,
    correlation: float = 0.4,
) -> Model:
    """Geometric Brownian motions from 100, with volatilities from `low` to `high`.

    Measures undiscounted calls on their mean, at the strikes 80, 85, ..., 120.
    """
    args = parameters(mu=mu, low=low, high=high, correlation=correlation)
    start = Point(jnp.full(size("assets", assets, 2), 100.0))
    return Model(_BASKET, start, _basket_calls, args)


def barrier_call(
    *,
    s0: float = 50.0,
    strike: float = 50.0,
    barrier: float = 45.0,
    r: float = math.log(1.1),
    sigma: float = 0.5,
) -> Model:
    """A discounted call that is void once the price has fallen to the `barrier`."""
    args = parameters(strike=strike, barrier=barrier, r=r, sigma=sigma)
    exact = functools.partial(_down_and_out_call, s0=s0, **args)
    return Model(_BARRIER, Point(s0), _surviving_call, args, exact)


def merton(
    *,
    s0: float = 100.0,
    strike: float = 100.0,
    r: float = 0.05,
    sigma: float = 0.15,
    rate: float = 0.1,
    mean: float = -0.9,
    std: float = 0.45,
) -> Model:
    """Merton's jump diffusion. Measures a discounted call.

    The log price jumps at the given `rate`, by a normal amount with this `mean` and `std`.
    """
    args = parameters(strike=strike, r=r, sigma=sigma, rate=rate, mean=mean, std=std)
    exact = functools.partial(_merton_call, s0=s0, **args)
    jumps = dataclasses.replace(_CRASHES, marks=Normal(0.0, 1.0))
    sde = SDE(_merton_drift, _GEOMETRIC.diffusion, jumps=jumps)
    return Model(sde, Point(s0), _discounted_call, args, exact)


def _heston_call(
    t: float,
    *,
    s0: float,
    strike: float,
    v0: float,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
) -> float:
    """Return Heston's call price at no interest, by the characteristic function (Lewis)."""
    if t == 0:
        return max(s0 - strike, 0.0)

    def integrand(u: float) -> float:
        z = u - 0.5j
        beta = kappa - 1j * rho * xi * z
        root = np.sqrt(beta**2 + xi**2 * (z * z + 1j * z))
        ratio, decay = (beta - root) / (beta + root), np.exp(-root * t)
        level = (beta - root) * t - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        slope = (beta - root) * (1 - decay) / (1 - ratio * decay)
        exponent = (
            1j * u * math.log(s0 / strike) + (kappa * theta * level + v0 * slope) / xi**2
        )
        return np.exp(exponent).real / (u * u + 0.25)

    integral = scipy.integrate.quad(integrand, 0, np.inf, epsabs=1e-12, limit=1000)[0]
    return s0 - math.sqrt(s0 * strike) / math.pi * integral


def _call_above(forward: Any, variance: Any, strike: float, level: float) -> Any:
    """Return `E[(S - strike) * (S > level)]` for a log-normal price `S`.

    `forward` is the mean of `S`, and `variance` is the variance of `log(S)`.
    """
    upper = (np.log(forward / level) + variance / 2) / np.sqrt(variance)
    lower = upper - np.sqrt(variance)
    return forward * scipy.special.ndtr(upper) - strike * scipy.special.ndtr(lower)


def _down_and_out_call(
    t: float, *, s0: float, strike: float, barrier: float, r: float, sigma: float
) -> float:
    """Return the discounted price of a down-and-out call, by the method of images."""
    if t == 0:
        return max(s0 - strike, 0.0) * (s0 > barrier)
    forwards = np.array([s0, barrier**2 / s0]) * math.exp(r * t)
    direct, image = _call_above(forwards, sigma**2 * t, strike, max(strike, barrier))
    return math.exp(-r * t) * (direct - (barrier / s0) ** (2 * r / sigma**2 - 1) * image)


def _merton_call(
    t: float,
    *,
    s0: float,
    strike: float,
    r: float,
    sigma: float,
    rate: float,
    mean: float,
    std: float,
) -> float:
    """Return Merton's discounted call price, as a Poisson sum over the number of jumps."""
    if t == 0:
        return max(s0 - strike, 0.0)
    growth, expected = mean + std**2 / 2, rate * t
    n = np.arange(int(40 + 3 * expected * max(1, math.exp(growth))))
    log_probabilities = (
        scipy.special.xlogy(n, expected) - expected - scipy.special.gammaln(n + 1)
    )
    forwards = s0 * np.exp(r * t - expected * math.expm1(growth) + n * growth)
    calls = _call_above(forwards, sigma**2 * t + n * std**2, strike, strike)
    return math.exp(-r * t) * float(np.exp(log_probabilities) @ calls)
