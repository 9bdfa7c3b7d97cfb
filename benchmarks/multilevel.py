"""Multilevel Monte Carlo (Giles, 2008), written for speed and without jpos.

One program serves all levels. Its step is Heun's in the drift, which is of second order
with additive noise, and Euler's in the noise. It checks nothing but the fall of its
corrections.
"""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .rivals import Equation

_FIRST_BATCHES = 2


class Level(NamedTuple):
    """The sums of a correction and of its square over `count` paths, and their seconds."""

    num_steps: int
    count: int = 0
    sums: Any = 0.0
    seconds: float = 0.0

    @property
    def mean(self) -> Any:
        return self.sums[0] / self.count

    @property
    def variance(self) -> float:
        return float(np.max(self.sums[1] / self.count - self.mean**2))


def heun_step(equation: Equation, x: Any, dt: Any, dw: Any) -> Any:
    if equation.step is not None:
        return equation.step(x, dt, dw)
    slope, kick = equation.drift(x), equation.kick(x, dw)
    end = jax.tree.map(lambda x, a, b: x + dt * a + b, x, slope, kick)
    return jax.tree.map(
        lambda end, a, b: end + dt / 2 * (b - a), end, slope, equation.drift(end)
    )


def _program(equation: Equation, t1: float, size: int) -> Any:
    step = functools.partial(heun_step, equation)

    @jax.jit
    def sums(key: Any, num_steps: Any, is_base: Any) -> Any:
        shape, dt = (equation.num_noises, size), t1 / num_steps

        def pair(number: Any, states: Any) -> Any:
            # Float32 makes them several times faster, as in jpos.
            normals = jax.random.normal(
                jax.random.fold_in(key, number + 1), (2, *shape), jnp.float32
            )
            first, second = lax.optimization_barrier(dt**0.5 * normals.astype(float))
            fine, coarse = states
            coarse = lax.cond(
                is_base, lambda: coarse, lambda: step(coarse, 2 * dt, first + second)
            )
            return step(step(fine, dt, first), dt, second), coarse

        start = equation.start(jax.random.normal(jax.random.fold_in(key, 0), shape))
        fine, coarse = lax.fori_loop(0, num_steps // 2, pair, (start, start))
        values = equation.measure(fine) - jnp.where(is_base, 0, equation.measure(coarse))
        return jnp.stack([values.sum(-1), (values**2).sum(-1)])

    return sums


def multilevel(
    equation: Equation, t1: float, tol: float, limit: float
) -> tuple[Any, float]:
    """The value, and the seconds that it would still take after sampling for `limit`.

    Two thirds of `tol` go to a 95% interval, and a third to the step error.
    """
    size = max(256, 8192 // equation.num_noises)
    program, keys = _program(equation, t1, size), map(jax.random.key, range(2**31))
    program(next(keys), 2, True)
    deadline = time.process_time() + limit

    def extended(level: Level, is_base: bool, batches: float = _FIRST_BATCHES) -> Level:
        start, count = time.process_time(), int(np.ceil(batches))
        sums = sum(
            np.asarray(program(next(keys), level.num_steps, is_base)) for _ in range(count)
        )
        seconds = level.seconds + time.process_time() - start
        return Level(
            level.num_steps, level.count + count * size, level.sums + sums, seconds
        )

    # The coarsest grid that pays: it varies like a finer one, and its correction much less.
    base = extended(Level(2), True)
    while True:
        finer = extended(Level(2 * base.num_steps), True)
        levels = [base, extended(Level(finer.num_steps), False)]
        if (
            0
            < 8 * levels[1].variance
            < base.variance
            < 2 * finer.variance
            < 4 * base.variance
        ):
            break
        base = finer
    levels.append(extended(Level(2 * finer.num_steps), False))

    while True:
        variances = np.array([level.variance for level in levels])
        costs = np.array([level.seconds / level.count for level in levels])
        counts = np.array([level.count for level in levels])
        scale = np.sum(np.sqrt(variances * costs)) * (1.96 / (2 / 3 * tol)) ** 2
        missing = np.maximum(scale * np.sqrt(variances / costs) - counts, 0)
        is_done = np.all(missing <= 0.01 * counts) or time.process_time() > deadline
        if _step_error(levels) > tol / 3:
            levels.append(extended(Level(2 * levels[-1].num_steps), False))
        elif is_done:
            return sum(level.mean for level in levels), float(missing @ costs)
        else:
            share = min(1, limit / 8 / (missing @ costs))
            levels = [
                extended(level, number == 0, share * more / size) if more else level
                for number, (level, more) in enumerate(zip(levels, missing, strict=True))
            ]


def _step_error(levels: list[Level]) -> float:
    """At the order, from 1 to 2, with which the last corrections fall. Their noise is
    forgiven, so that it adds no level."""
    far, near = (float(np.max(np.abs(level.mean))) for level in levels[-2:])
    noise = 2 * (levels[-1].variance / levels[-1].count) ** 0.5
    return max(near - noise, 0) / (np.clip(far / near, 2, 4) - 1)
