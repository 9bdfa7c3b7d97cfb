"""Sobol points with Richardson's extrapolation, for any workload and without jpos.

The step is that of `multilevel`. The noise has principal components in time, and two grids
share it. The points of eight replicas double until the 95% interval is two thirds of the
tolerance.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats.qmc

from .multilevel import heun_step
from .rivals import Equation

_NUM_REPLICAS, _STUDENT = 8, 2.365


def _sampler(
    equation: Equation, t1: float, order: int, num_steps: int, halvings: int
) -> Callable[[], np.ndarray]:
    """Each call takes the next points of all replicas. It gives their extrapolated means on
    `num_steps`, and on each of so many halvings of that."""
    count, size = equation.num_noises, max(128, 1024 // equation.num_noises)
    size, middles = 2 ** int(np.log2(size)), np.arange(num_steps) + 0.5
    waves = np.cos(np.pi * np.outer(middles, middles) / num_steps)
    waves *= (2 * t1) ** 0.5 / num_steps
    rows = num_steps + equation.random_start
    engines = [scipy.stats.qmc.Sobol(rows * count, seed=n) for n in range(_NUM_REPLICAS)]

    def mean(start: Any, increments: Any) -> Any:
        def step(x: Any, dw: Any) -> tuple[Any, None]:
            return heun_step(equation, x, t1 / len(increments), dw), None

        return equation.measure(jax.lax.scan(step, start, increments)[0]).mean(-1)

    @jax.jit
    def extrapolated(normals: Any) -> Any:
        normals = normals.T.reshape(rows, count, size)
        increments, means = jnp.tensordot(waves, normals[-num_steps:], 1), []
        for _ in range(halvings + 2):
            means.append(mean(equation.start(normals[0]), increments))
            increments = increments[::2] + increments[1::2]
        return [a + (a - b) / (2**order - 1) for a, b in itertools.pairwise(means)]

    return lambda: np.array(
        [extrapolated(scipy.special.ndtri(one.random(size) + 2.0**-31)) for one in engines]
    )


def _interval(means: np.ndarray) -> float:
    return _STUDENT * float(np.max(np.std(means, axis=0, ddof=1))) / _NUM_REPLICAS**0.5


def steps_for(equation: Equation, t1: float, order: int, tol: float) -> int:
    """The fewest steps whose error is a third of `tol`, with its noise forgiven."""
    num_steps = 4
    while True:
        sample = _sampler(equation, t1, order, 2 * num_steps, halvings=1)
        means = np.mean([sample() for _ in range(2)], axis=0)
        changes = means[:, 0] - means[:, 1]
        # The noise of a coarse grid that nearly blows up is no excuse.
        noise = min(_interval(changes), _interval(means[:, 0]))
        if np.max(np.abs(changes.mean(axis=0))) - noise <= tol / 3:
            return num_steps
        num_steps *= 2


def richardson(
    equation: Equation, t1: float, order: int, num_steps: int, tol: float, limit: float
) -> tuple[Any, float]:
    """The value, and the seconds that it would still take after sampling for `limit`.

    Those assume that the error goes on falling at its rate so far, or at least as the root
    of the number of points.
    """
    sample = _sampler(equation, t1, order, num_steps, halvings=0)
    batches, start = [sample()], time.process_time()
    first = _interval(batches[0])
    while (error := _interval(np.mean(batches, axis=0))) > 2 / 3 * tol:
        if (spent := time.process_time() - start) > limit:
            rate = np.clip(np.log(first / error) / np.log(len(batches)), 0.5, 1)
            growth = (error / (2 / 3 * tol)) ** (1 / rate)
            return np.mean(batches, axis=(0, 1))[0], float(spent * (growth - 1))
        batches += [sample() for _ in batches]
    return np.mean(batches, axis=(0, 1))[0], 0.0
