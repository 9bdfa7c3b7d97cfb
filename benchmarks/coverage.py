"""How often the errors of `estimate` and of `solve` cover the true one, and how tightly."""

import argparse
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jpos
from jpos import models

from .common import W1, Workload, keys, machine, race, rms, square, table
from .published import PUBLISHED


def _with(model: models.Model, measure: Any) -> models.Model:
    return dataclasses.replace(model, measure=measure)


def cases() -> dict[str, tuple[models.Model, float, float, float]]:
    """Each case is a model, its final time, the true value and the tolerance."""
    linear, geometric = models.ornstein_uhlenbeck(f=0.0), models.geometric_brownian_motion()
    langevin, cir, heston = models.underdamped_langevin(), models.cir(), models.heston()
    supported = jpos.SDE(cir.sde.drift, cir.sde.diffusion, support=(0, np.inf))
    laser = models.laser()
    # A linear ring, whose variance is a sum over its Fourier modes.
    ring = jpos.SDE(
        lambda t, x, args: -x + (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x) / 2,
        lambda t, x, args: 1.0,
    )
    rates = 2 - np.cos(2 * np.pi * np.arange(10) / 10)
    ring_model = models.Model(ring, jpos.Point(jnp.zeros(10)), lambda t, x, args: x[0] ** 2)
    return {
        "double well, x^2": (W1.model, W1.t1, W1.value, 3e-4),
        "linear, abs(x)": (
            _with(linear, lambda t, x, args: jnp.abs(x)),
            1.0,
            linear.exact(1.0)["abs(x)"],
            1e-3,
        ),
        "geometric, point start, x^2": (
            _with(geometric, square),
            1.0,
            geometric.exact(1.0)["x^2"],
            1e-4,
        ),
        "CIR that hits zero, v^2": (_with(cir, square), 1.0, cir.exact(1.0)["x^2"], 1e-3),
        "Langevin, 2-D, x^2": (
            _with(langevin, lambda t, x, args: x["x"] ** 2),
            2.0,
            langevin.exact(2.0)["x^2"],
            2e-3,
        ),
        "Heston call, 2-D": (heston, 1.0, heston.exact(1.0), 0.15),
        "the same CIR with its support": (
            dataclasses.replace(cir, sde=supported, measure=square),
            1.0,
            cir.exact(1.0)["x^2"],
            1e-3,
        ),
        "SABR call (P4)": PUBLISHED["P4"][1:],
        "steady double well (P7)": PUBLISHED["P7"][1:],
        "steady laser": (laser, np.inf, laser.steady(), 5e-4),
        "linear ring, 10-D, x^2": (
            ring_model,
            1.0,
            np.mean(-np.expm1(-2 * rates) / (2 * rates)),
            2e-3,
        ),
    }


def estimate(model: models.Model, t1: float, tol: float, key: Any) -> jpos.Estimate:
    return jpos.estimate(
        model.sde,
        model.initial,
        t1=t1,
        measure=model.measure,
        args=model.args,
        tol=tol,
        key=key,
        throw=False,
    )


def coverage(seeds: int) -> Iterator[tuple[Any, ...]]:
    for name, (model, t1, value, tol) in cases().items():
        runs = [estimate(model, t1, tol, key) for key in keys(seeds)]
        yield name, tol, *_scores(np.array([(one.value, one.error) for one in runs]), value)
        jax.clear_caches()


def _scores(runs: np.ndarray, value: float) -> tuple[str, float]:
    misses, errors = np.abs(runs[:, 0] - value), runs[:, 1]
    return f"{np.mean(misses <= errors):.0%}", float(np.median(errors) / rms(misses))


# The case, steps, samples and replicas, and the method.
SOLVES = [
    ("double well, x^2", 200, 16384, 1, jpos.Independent()),
    ("Heston call, 2-D", 50, 2048, 4, jpos.Sobol()),
    ("Heston call, 2-D", 50, 2048, 1, jpos.Combined()),
    ("Heston call, 2-D", 4, 8192, 1, jpos.Combined()),
    ("Langevin, 2-D, x^2", 10, 4096, 1, jpos.Combined()),
    ("CIR that hits zero, v^2", 20, 4096, 2, jpos.Combined()),
    ("the same CIR with its support", 20, 4096, 2, jpos.Combined()),
    ("double well, x^2", 200, 4096, 4, jpos.Combined()),
    ("double well, x^2", 50, 1024, 1, jpos.Combined()),
]


def total_errors(seeds: int) -> Iterator[tuple[Any, ...]]:
    for name, steps, size, replicas, method in SOLVES:
        model, t1, value, _ = cases()[name]
        workload = Workload(model, t1, value, steps, size)
        settings = {"num_replicas": replicas, "method": method}
        rivals = {
            str(is_on): _solver(workload, total_error=is_on, **settings)
            for is_on in (False, True)
        }
        (_, alone, _), (_, both, runs) = race(rivals, seeds).values()
        share = abs(np.mean(runs[:, 0]) - value) / rms(runs[:, 0] - value)
        sizes = f"{steps} x {size} x {replicas}"
        yield (
            name,
            type(method).__name__,
            sizes,
            f"{share:.0%}",
            *_scores(runs, value),
            both / alone,
        )
        jax.clear_caches()


def _solver(workload: Workload, **settings: Any) -> Any:
    @jax.jit
    def solve(key: Any) -> Any:
        solution = workload.solve(key, **settings)
        error = solution.total_error if settings["total_error"] else solution.stderr
        return jnp.stack([solution.mean[-1], error[-1]])

    return solve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parts = ["estimate", "solve"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    machine()
    scores = ["covered", "median error / true RMS error"]
    if "estimate" in options.parts:
        table("`estimate`", ["model", "tol", *scores], coverage(options.seeds))
    if "solve" in options.parts:
        header = ["model", "method", "sizes", "systematic", *scores, "cost"]
        table("`total_error`", header, total_errors(options.seeds))


if __name__ == "__main__":
    main()
