"""The rivals on the published problems, written without jpos.

The Sobol script takes Heun's steps with clipped roots. Between the two barriers it takes
exact steps instead, weighted by their chance of survival. For a steady state it is told a
time by which the transient is over. PyFENG has special-purpose schemes for Heston's model.
"""

import math
import time
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .published import PUBLISHED, root
from .rivals import Equation, double_well

# The strike, v0, kappa, xi and rho.
HESTON = {"P2": (100, 0.04, 0.5, 1, -0.9), "P3": (200, 0.16, 1, 2, -0.8)}


class Script(NamedTuple):
    """The arguments of the Sobol script: the equation, its final time and its order."""

    equation: Equation
    t1: float
    order: int


def _from(
    point: tuple[float, ...], drift: Any, kick: Any, measure: Any, noises: int
) -> Equation:
    def start(normals: Any) -> Any:
        return tuple(x + 0 * normals[0] for x in point)

    return Equation(start, drift, kick, measure, noises, random_start=False)


def _barriers() -> Equation:
    def step(state: Any, dt: float, dw: Any) -> Any:
        old, weight = state
        new = old + (0.1 - 0.35**2 / 2) * dt + 0.35 * dw[0]
        for wall, side in ((math.log(90), 1), (math.log(110), -1)):
            before, after = (jnp.maximum(side * (x - wall), 0) for x in (old, new))
            weight *= -jnp.expm1(-2 * before * after / (0.35**2 * dt))
        return new, weight

    def payoff(state: Any) -> Any:
        return math.exp(-0.025) * state[1] * jnp.maximum(jnp.exp(state[0]) - 100, 0)

    return _from((math.log(100), 1), None, None, payoff, 1)._replace(step=step)


def _heston(strike: float, v0: float, kappa: float, xi: float, rho: float) -> Equation:
    def drift(x: Any) -> Any:
        v = jnp.maximum(x[1], 0)
        return -v / 2, kappa * (v0 - v)

    def kick(x: Any, w: Any) -> Any:
        return root(x[1]) * (rho * w[0] + (1 - rho**2) ** 0.5 * w[1]), xi * root(x[1]) * w[
            0
        ]

    def call(x: Any) -> Any:
        return jnp.maximum(jnp.exp(x[0]) - strike, 0)

    return _from((math.log(100), v0), drift, kick, call, 2)


def _sabr() -> Equation:
    def kick(x: Any, w: Any) -> Any:
        return jnp.exp(x[1]) * root(x[0]) * w[0], 0.8 * (0.8 * w[1] - 0.6 * w[0])

    def call(x: Any) -> Any:
        return jnp.maximum(x[0] - 0.07, 0)

    return _from((0.07, math.log(0.4)), lambda x: (0.0, -0.32), kick, call, 2)


def _scalar(start: float, drift: Any, diffusion: Any, measure: Any) -> Equation:
    parts = (
        lambda x: (drift(*x),),
        lambda x, w: (diffusion(*x) * w[0],),
        lambda x: measure(*x),
    )
    return _from((start,), *parts, 1)


def _fixation() -> Equation:
    def variance(x: Any) -> Any:
        return jnp.maximum(x * (1 - x), 0)

    # Paths that overshoot stay where they land, which keeps the mean.
    return _scalar(
        0.005, lambda x: 0.05 * variance(x), lambda x: root(variance(x) / 200), lambda x: x
    )


SCRIPTS = {
    "P1": Script(_barriers(), 0.25, 2),
    **{name: Script(_heston(*HESTON[name]), 10, 1) for name in HESTON},
    "P4": Script(_sabr(), 10, 1),
    "P5": Script(_fixation(), 600, 1),
    "P6": Script(
        _scalar(-1, lambda x: x - x**3 + 0.03, lambda x: 0.12**0.5, lambda x: x), 900, 2
    ),
    "P7": Script(double_well(), 6, 2),
}


def by_pyfeng(name: str) -> dict[str, Any]:
    """Time Andersen's scheme with conditional Monte Carlo, the quickest of PyFENG's here.

    It takes four steps a year, and its step error is forgiven. Batches double until their
    95% interval is two thirds of the tolerance.
    """
    import pyfeng

    (strike, v0, kappa, xi, rho), problem = HESTON[name], PUBLISHED[name]
    start, prices = time.process_time(), []
    while (
        len(prices) < 8
        or 2.365 * np.std(prices, ddof=1) / len(prices) ** 0.5 > 2 / 3 * problem.tol
    ):
        for _ in range(len(prices) or 8):
            model = pyfeng.HestonMcAndersen2008(v0, vov=xi, rho=rho, mr=kappa, theta=v0)
            model.configure(n_path=4096, dt=0.25, rn_seed=len(prices))
            prices.append(float(np.squeeze(model.price(strike, 100, problem.t1))))
    return {"seconds": time.process_time() - start}
