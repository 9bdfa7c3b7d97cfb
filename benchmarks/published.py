"""Problems from the literature, with their known values and tolerances.

P1 is from QuantLib's tests of double barriers. P2 is Andersen's case I of Heston's model,
and P3 is Kahl and Jäckel's. P4 is a SABR case of BenchOp. P5 is Kimura's probability of
fixation. P6 and P7 are steady states, by quadrature.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jpos
from jpos import models

from .common import W1


class Published(NamedTuple):
    title: str
    model: models.Model
    t1: float
    value: float
    tol: float


def root(x: Any) -> Any:
    return jnp.sqrt(jnp.maximum(x, 0))


def double_barrier() -> models.Model:
    walls = jpos.Absorbing(lambda t, s, args: jnp.stack([s - 90, 110 - s]))
    sde = jpos.SDE(lambda t, s, args: 0.1 * s, lambda t, s, args: 0.35 * s, boundary=walls)

    def payoff(t: Any, s: Any, args: Any) -> Any:
        return jnp.exp(-0.1 * t) * jnp.maximum(s - 100, 0) * (s < 110)

    return models.Model(sde, jpos.Point(100.0), payoff)


def heston(strike: float, v0: float, kappa: float, xi: float, rho: float) -> models.Model:
    """Heston's model for the price itself, and with its variance at its long-run mean."""

    def diffusion(t: Any, x: Any, args: Any) -> Any:
        mixing = jnp.array([[x[0], 0], [xi * rho, xi * math.sqrt(1 - rho**2)]])
        return root(x[1]) * mixing

    sde = jpos.SDE(
        lambda t, x, args: jnp.stack([0, kappa * (v0 - x[1])]),
        diffusion,
        noise="matrix",
        support=(0, np.inf),
    )
    return models.Model(
        sde, jpos.Point([100.0, v0]), lambda t, x, args: jnp.maximum(x[0] - strike, 0)
    )


def sabr() -> models.Model:
    def diffusion(t: Any, x: Any, args: Any) -> Any:
        return x[1] * jnp.array([[root(x[0]), 0], [0.8 * -0.6, 0.8 * 0.8]])

    sde = jpos.SDE(lambda t, x, args: 0.0, diffusion, noise="matrix", support=(0, np.inf))
    return models.Model(
        sde, jpos.Point([0.07, 0.4]), lambda t, x, args: jnp.maximum(x[0] - 0.07, 0)
    )


def fixation() -> models.Model:
    sde = jpos.SDE(
        lambda t, x, args: 0.05 * x * (1 - x),
        lambda t, x, args: root(x * (1 - x) / 200),
        support=(0, 1),
    )
    return models.Model(sde, jpos.Point(0.005), lambda t, x, args: x)


def tilted_wells() -> models.Model:
    sde = jpos.SDE(lambda t, x, args: x - x**3 + 0.03, lambda t, x, args: 0.12**0.5)
    return models.Model(sde, jpos.Point(-1.0), lambda t, x, args: x)


PUBLISHED = {
    "P1": Published("double barrier call", double_barrier(), 0.25, 0.047742, 2e-4),
    "P2": Published(
        "Heston call, Andersen", heston(100, 0.04, 0.5, 1, -0.9), 10, 13.08467, 0.03
    ),
    "P3": Published(
        "Heston call, Kahl and Jäckel", heston(200, 0.16, 1, 2, -0.8), 10, 4.95212, 0.2
    ),
    "P4": Published("SABR call", sabr(), 10, 0.046586, 2e-3),
    "P5": Published("Wright-Fisher fixation", fixation(), 600, 0.095163, 1e-3),
    "P6": Published(
        "steady state of tilted wells", tilted_wells(), np.inf, 0.430740261825721, 1e-2
    ),
    "P7": Published(
        "steady state of a double well", W1.model, np.inf, 0.893464969574237, 2e-5
    ),
}
