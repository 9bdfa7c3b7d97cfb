"""The script that an expert writes without jpos, which sets the unit of cold times.

It takes Heun's steps in one `jit`, on SciPy's Sobol points with principal components in
time. Two grids share their noise, and Richardson's extrapolation combines them. The points
of eight replicas double until the 95% interval is two thirds of the tolerance.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats.qmc


def expert(
    start: Callable[[Any], Any],
    drift: Callable[[Any], Any],
    diffusion: Callable[[Any], Any],
    measure: Callable[[Any], Any],
    t1: float,
    num_steps: int,
    tol: float,
) -> float:
    """The mean of `measure` for an equation with one additive noise. `start`
    maps normal numbers to states, which have the paths on their last axis."""

    def final(x: Any, increments: Any) -> Any:
        dt = t1 / len(increments)

        def step(x: Any, dw: Any) -> tuple[Any, None]:
            change = drift(x) * dt + diffusion(x) * dw
            y = x + change
            return x + (change + drift(y) * dt + diffusion(y) * dw) / 2, None

        return jnp.mean(measure(jax.lax.scan(step, x, increments)[0]))

    @jax.jit
    def extrapolated(normals: Any, increments: Any) -> Any:
        x, coarse = start(normals), increments[::2] + increments[1::2]
        return (4 * final(x, increments) - final(x, coarse)) / 3

    middles = np.arange(num_steps) + 0.5
    waves = (
        (2 * t1) ** 0.5 / num_steps * np.cos(np.pi * np.outer(middles, middles) / num_steps)
    )
    engines = [scipy.stats.qmc.Sobol(num_steps + 1, seed=seed) for seed in range(8)]

    def batch(engine: Any) -> float:
        normals = scipy.special.ndtri(engine.random(1024) + 2.0**-31).T
        return float(extrapolated(normals[0], waves @ normals[1:]))

    batches: list[list[float]] = []
    while True:
        batches += [list(map(batch, engines)) for _ in range(len(batches) or 1)]
        means = np.mean(batches, axis=0)
        if 2.365 * np.std(means, ddof=1) / 8**0.5 <= 2 / 3 * tol:
            return float(np.mean(means))
