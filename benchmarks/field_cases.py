"""McKean-Vlasov equations with known values.

K1 is Kuramoto's model with noise, whose value comes from the Fourier modes of its density.
K2 is Desai and Zwanzig's double well, close to its steady state. K3 is QuantLib's test of
local-stochastic volatility: the leverage makes the local volatility flat, so its calls have
their Black-Scholes prices.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.stats

import jpos
from jpos import models

from .common import Workload

STRIKES, VOLATILITY = np.linspace(80, 120, 5), 0.3
RATE, DIVIDEND, CORRELATION = 0.05, 0.02, -0.75
# The number of smooth, overlapping bins on which K3 regresses the variance.
NUM_BINS = 7


def oscillators(coupling: float = 1) -> models.Model:
    sde = jpos.SDE(
        lambda t, x, args, field: (
            coupling * (field[1] * jnp.cos(x) - field[0] * jnp.sin(x))
        ),
        lambda t, x, args, field: 0.5,
        mean_field=lambda t, x, args: (jnp.cos(x), jnp.sin(x)),
    )
    return models.Model(sde, jpos.Point(0.5), lambda t, x, args: jnp.cos(x))


def wells() -> models.Model:
    sde = jpos.SDE(
        lambda t, x, args, mean: mean - x**3,
        lambda t, x, args, mean: 0.4**0.5,
        mean_field=lambda t, x, args: x,
    )
    return models.Model(sde, jpos.Point(1.0), lambda t, x, args: x)


def bins(t: Any, x: Any) -> Any:
    """Bernstein's polynomials of the logarithm of the spot, squeezed into (0, 1)."""
    place = x[0] / (VOLATILITY * jnp.sqrt(t + 1e-2))
    up = (1 + place / jnp.sqrt(9 + place**2)) / 2
    last = NUM_BINS - 1
    return jnp.stack(
        [math.comb(last, n) * up**n * (1 - up) ** (last - n) for n in range(NUM_BINS)]
    )


def local_stochastic() -> models.Model:
    """The state is the logarithm of the spot over 100, and the variance."""

    def sums(t: Any, x: Any, args: Any) -> Any:
        return jnp.outer(bins(t, x), bins(t, x)), (x[1] - 0.09) * bins(t, x)

    def spot_variance(t: Any, x: Any, field: Any) -> Any:
        fit = jnp.linalg.solve(field[0] + 1e-7 * jnp.eye(NUM_BINS), field[1])
        conditional = jnp.maximum(0.09 + sum(fit * bins(t, x)), 2e-3)
        return VOLATILITY**2 * jnp.maximum(x[1], 0) / conditional

    def drift(t: Any, x: Any, args: Any, field: Any) -> Any:
        return jnp.stack([RATE - DIVIDEND - spot_variance(t, x, field) / 2, 0.06 - x[1]])

    def diffusion(t: Any, x: Any, args: Any, field: Any) -> Any:
        of_variance = 0.4 * jnp.sqrt(jnp.maximum(x[1], 0))
        mixing = jnp.array([CORRELATION, (1 - CORRELATION**2) ** 0.5])
        of_spot = jnp.sqrt(spot_variance(t, x, field)) * jnp.array([1.0, 0.0])
        return jnp.stack([of_spot, of_variance * mixing])

    def calls(t: Any, x: Any, args: Any) -> Any:
        return jnp.exp(-RATE * t) * jnp.maximum(100 * jnp.exp(x[0]) - STRIKES, 0)

    support = np.array([-np.inf, 0]), np.inf
    sde = jpos.SDE(drift, diffusion, noise="matrix", support=support, mean_field=sums)
    return models.Model(sde, jpos.Point([0.0, 0.09]), calls)


def black_scholes() -> tuple[np.ndarray, np.ndarray]:
    """The prices of K3's calls, and their derivatives by the volatility."""
    forward, normal = 100 * np.exp(RATE - DIVIDEND), scipy.stats.norm
    d = np.log(forward / STRIKES) / VOLATILITY + VOLATILITY / 2
    prices = forward * normal.cdf(d) - STRIKES * normal.cdf(d - VOLATILITY)
    return np.exp(-RATE) * prices, np.exp(-RATE) * forward * normal.pdf(d)


FIELDS = {
    "K1": Workload(oscillators(), 1.0, 0.82844416, 50, 2048),
    "K2": Workload(wells(), 10.0, 0.851479, 500, 2048),
    "K3": Workload(local_stochastic(), 1.0, black_scholes()[0], 50, 2**14),
}
