"""The first call in a new process, with and without JAX's persistent cache."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jpos

from .common import Workload, machine, table, timed
from .workloads import CASES

NAMES = ("W1", "W2", "M3", "M6", "M8", "an array of 40", "40 scalar leaves")


def ring(as_leaves: bool) -> Workload:
    def drift(t: Any, x: Any, args: Any) -> Any:
        if as_leaves:
            return tuple(x[i - 1] - x[i] ** 3 for i in range(40))
        return jnp.roll(x, 1) - x**3

    start = jpos.Normal((1.0,) * 40 if as_leaves else np.ones(40), 0.3)
    model = jpos.models.Model(jpos.SDE(drift, lambda t, x, args: 1.0), start)
    return Workload(model, 1.0, None, 50, 1024)


def first_call(name: str, method: str, cache: str) -> float:
    """Its seconds, less those of a second call."""
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    workload = CASES[name].workload if name in CASES else ring("leaves" in name)
    key = jax.random.key(0)

    def solve() -> jpos.Solution:
        return workload.solve(key, method=getattr(jpos, method)())

    return timed(solve)[0] - timed(solve)[0]


def cold_and_cached(name: str, method: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.startup", "--one", name, method, cache]
        return [float(subprocess.check_output(command)) for _ in range(2)]


def rows(count: int) -> Iterator[tuple[Any, ...]]:
    for name in NAMES:
        rounds = [
            cold_and_cached(name, "Combined") + cold_and_cached(name, "Independent")
            for _ in range(count)
        ]
        # Other work on the machine can triple a time, but never shortens one.
        cold, cached, plain, plain_cached = np.min(rounds, axis=0).tolist()
        yield name, cold, plain, cold / plain, cached, plain_cached


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(first_call(*options.one))
        return
    machine()
    header = ["", "defaults", "`Independent`", "ratio", "cached", "`Independent`, cached"]
    table("Seconds of the first call", header, rows(options.rounds))


if __name__ == "__main__":
    main()
