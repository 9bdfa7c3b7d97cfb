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

NAMES = ("W1", "W2", "M3", "M6", "M8", "catenoid", "an array of 40", "40 scalar leaves")


def ring(as_leaves: bool) -> Workload:
    def drift(t: Any, x: Any, args: Any) -> Any:
        if as_leaves:
            return tuple(x[i - 1] - x[i] ** 3 for i in range(40))
        return jnp.roll(x, 1) - x**3

    start = jpos.Normal((1.0,) * 40 if as_leaves else np.ones(40), 0.3)
    model = jpos.models.Model(jpos.SDE(drift, lambda t, x, args: 1.0), start)
    return Workload(model, 1.0, None, 50, 1024)


def catenoid() -> Workload:
    """Stratonovich motion on a surface, whose projector is the diffusion."""

    def projector(t: Any, x: Any, args: Any) -> Any:
        normal = jax.grad(lambda x: x[0] ** 2 + x[1] ** 2 - jnp.sinh(x[2]) ** 2)(x)
        return jnp.eye(3) - jnp.outer(normal, normal) / (normal @ normal)

    sde = jpos.SDE(
        lambda t, x, args: 0.0, projector, noise="matrix", calculus="stratonovich"
    )
    model = jpos.models.Model(sde, jpos.Point([1.0, 0, 0]), lambda t, x, args: x @ x)
    return Workload(model, 1.0, None, 50, 2048)


def workload_of(name: str) -> Workload:
    if name in CASES:
        return CASES[name].workload
    return catenoid() if name == "catenoid" else ring("leaves" in name)


def first_call(name: str, method: str, cache: str) -> float:
    """Its seconds, less those of a second call."""
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    workload = workload_of(name)
    key = jax.random.key(0)

    def solve() -> jpos.Solution:
        return workload.solve(key, method=getattr(jpos, method)())

    return timed(solve)[0] - timed(solve)[0]


def in_new_processes(name: str, method: str, count: int) -> list[float]:
    """The first one fills the cache."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.startup", "--one", name, method, cache]
        return [float(subprocess.check_output(command)) for _ in range(count)]


def rows(count: int) -> Iterator[tuple[Any, ...]]:
    for name in NAMES:
        rounds = [
            in_new_processes(name, "Combined", 2)
            + in_new_processes(name, "Independent", 1)
            + in_new_processes(name, "Sobol", 1)
            for _ in range(count)
        ]
        # Other work on the machine can triple a time, but never shortens one.
        cold, cached, plain, sobol = np.min(rounds, axis=0).tolist()
        yield name, plain, cold / plain, sobol / plain, cached


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(first_call(*options.one))
        return
    machine()
    header = [
        "",
        "`Independent`",
        "defaults, times that",
        "`Sobol`, times that",
        "defaults, cached",
    ]
    table("Seconds of the first call", header, rows(options.rounds))


if __name__ == "__main__":
    main()
