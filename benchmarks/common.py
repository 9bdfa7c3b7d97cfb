"""Timing, tables and the workloads that the benchmarks share."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jpos
from jpos import models

jax.config.update("jax_enable_x64", True)


class Workload(NamedTuple):
    """A model, its sizes, and the exact mean of its measure if that is known."""

    model: models.Model
    t1: float
    value: Any
    num_steps: int
    num_samples: int

    def solve(self, key: Any, **overrides: Any) -> jpos.Solution:
        settings: dict[str, Any] = {
            "t1": self.t1,
            "num_steps": self.num_steps,
            "num_samples": self.num_samples,
            "args": self.model.args,
            "measure": self.model.measure,
            "total_error": False,
        }
        return jpos.solve(
            self.model.sde, self.model.initial, key=key, **settings | overrides
        )


def square(t: Any, x: Any, args: Any) -> Any:
    return x**2


def _double_well() -> models.Model:
    model = models.double_well(mean=0.5, std=0.5)
    return models.Model(model.sde, model.initial, square, model.args)


# The values are from a spectral Fokker-Planck solution and the steady-state formula.
W1 = Workload(_double_well(), 4.0, 0.89342506789, 200, 16384)
W2 = Workload(models.laser(), 10.0, 1.0009682, 400, 8192)


def keys(count: int, seed: int = 0) -> Any:
    return jax.random.split(jax.random.key(seed), count)


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def race(functions: dict[str, Callable[[Any], Any]], rounds: int) -> dict[str, Any]:
    """The first call's seconds, the median warm seconds and the results of each function.

    The functions take turns, so that a change in the machine's load hits all alike.
    """
    first = {
        name: timed(function, jax.random.key(99))[0] for name, function in functions.items()
    }
    runs = [
        [timed(function, key) for function in functions.values()] for key in keys(rounds)
    ]
    return {
        name: (
            first[name],
            np.median([s for s, _ in column]),
            np.array([v for _, v in column]),
        )
        for name, column in zip(functions, zip(*runs, strict=True), strict=True)
    }


def temporary_bytes(function: Callable[..., Any], *args: Any) -> int:
    analysis: Any = jax.jit(function).lower(*args).compile().memory_analysis()
    return analysis.temp_size_in_bytes


def rms(errors: Any, axis: int = 0) -> Any:
    return np.sqrt(np.mean(np.abs(np.asarray(errors)) ** 2, axis=axis))


def powers(count: int) -> Callable[..., Any]:
    return lambda t, x, args: x ** jnp.arange(1, count + 1)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time."""
    print(
        f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True
    )
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def machine() -> None:
    print(f"JAX {jax.__version__}, {platform.machine()}, {os.cpu_count()} cores")
