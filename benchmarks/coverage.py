"""How often the error of `estimate` covers the true one, and how tight it is."""

import argparse
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jpos
from jpos import models

from .common import W1, keys, machine, rms, square, table, timed


def _with(model: models.Model, measure: Any) -> models.Model:
    return dataclasses.replace(model, measure=measure)


def cases() -> dict[str, tuple[models.Model, float, float, float]]:
    """Each case is a model, its final time, the true value and the tolerance."""
    linear, geometric = models.ornstein_uhlenbeck(f=0.0), models.geometric_brownian_motion()
    langevin, cir, heston = models.underdamped_langevin(), models.cir(), models.heston()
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
    )


def cold_start() -> Iterator[tuple[Any, ...]]:
    seconds, found = timed(estimate, W1.model, W1.t1, 1e-5, jax.random.key(0))
    # Plain Monte Carlo with the same steps, whose step error is forgiven.
    plain = functools.partial(
        W1.solve, method=jpos.Independent(), num_samples=2**17, num_steps=found.num_steps
    )
    plain(jax.random.key(0))
    pilot, solution = timed(plain, jax.random.key(1))
    needed = (1.96 * float(jnp.std(solution.samples**2)) / 1e-5) ** 2
    yield (
        seconds,
        float(found.error),
        abs(float(found.value) - W1.value),
        pilot * needed / 2**17 / 3600,
    )


def coverage(seeds: int, only: list[str]) -> Iterator[tuple[Any, ...]]:
    for name, (model, t1, value, tol) in cases().items():
        if only and not any(word in name for word in only):
            continue
        runs = [timed(estimate, model, t1, tol, key) for key in keys(seeds)]
        misses = np.array([abs(found.value - value) for _, found in runs])
        errors = np.array([found.error for _, found in runs])
        seconds = np.median([seconds for seconds, _ in runs])
        yield (
            name,
            tol,
            f"{np.mean(misses <= errors):.0%}",
            np.median(errors) / rms(misses),
            seconds,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("only", nargs="*", help='words in the names of cases, or "cold"')
    options = parser.parse_args()
    machine()
    if not options.only or "cold" in options.only:
        header = ["seconds", "stated error", "true error", "hours for plain Monte Carlo"]
        table("W1 to 1e-5 from a cold start", header, cold_start())
    header = ["model", "tol", "covered", "median error / true RMS error", "seconds"]
    table(
        f"Coverage over {options.seeds} seeds",
        header,
        coverage(options.seeds, options.only),
    )


if __name__ == "__main__":
    main()
