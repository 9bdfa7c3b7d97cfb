"""Constraints that cannot be met: failures and error over 1,000 seeds."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jpos
from tests import reference

from .common import keys, machine, rms, table

WELL = (lambda x: x - x**3, lambda x: 1.0)
STILL = (lambda x: x - x**3, lambda x: 0.0)
STUDENT = (lambda x: -x, lambda x: (1 + x * x) ** 0.5)

# The equation, the start's mean and spread, the degree and the number of samples.
CASES = {
    "a point start": (WELL, 0.5, 0.0, 6, 1024),
    "two components that coincide": (WELL, [0.5, 0.5], 0.0, 4, 1024),
    "zero noise": (STILL, 0.5, 0.3, 6, 1024),
    "12 moments on 1,024 samples": (WELL, 0.5, 0.5, 12, 1024),
    "6 moments on 32 samples": (WELL, 0.5, 0.5, 6, 32),
    "tails with no third moment": (STUDENT, 0.0, 0.5, 6, 1024),
}


def exact(equation: Any, mean: float, std: float) -> float:
    if equation is STILL:
        x = mean + std * (z := np.linspace(-8, 8, 4001))
        end = x / np.sqrt(x * x + (1 - x * x) * np.exp(-2))
        return float(np.average(np.cos(end), weights=np.exp(-z * z / 2)))
    reach = 60 if equation is STUDENT else 6
    settings = {"t1": 1.0, "mean": mean, "std": std, "bounds": (-reach, reach), "size": 400}
    return reference.expectation(*equation, np.cos, **settings)


def run(case: Any, method: Any) -> Any:
    (drift, diffusion), mean, std, degree, size = case
    sde = jpos.SDE(
        lambda t, x, args: drift(x), lambda t, x, args: diffusion(x), noise="scalar"
    )

    def one(key: Any) -> Any:
        solution = jpos.solve(
            sde,
            jpos.Normal(mean, std) if std else jpos.Point(mean),
            t1=1.0,
            num_steps=50,
            num_samples=size,
            key=key,
            method=method,
            observables=jpos.Moments(degree),
            measure=lambda t, x, args: jnp.cos(jnp.ravel(x)[0]),
            throw=False,
        )
        failed = solution.result != jpos.RESULTS.successful
        return solution.mean[-1], failed, solution.stats["unmatched_steps"]

    return jax.lax.map(one, keys(1000))


def rows() -> Iterator[tuple[Any, ...]]:
    for name, case in CASES.items():
        value = exact(case[0], np.ravel(case[1])[0], case[2])
        means, failed, unmatched = run(case, jpos.Combined())
        ratio = rms(means - value) / rms(run(case, jpos.Independent())[0] - value)
        yield name, int(failed.sum()), float(ratio), float(unmatched.mean())


if __name__ == "__main__":
    machine()
    table(
        "Hard cases",
        ["", "failures", "error over Monte Carlo's", "unmatched steps of 50"],
        rows(),
    )
