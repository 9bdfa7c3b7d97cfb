"""What the recipes for correlations and spectra gain over plain Monte Carlo."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jpos

from .common import machine, race, table

WARM, LAGS, OMEGA = 4.0, np.linspace(0, 8, 41), np.linspace(0, 3, 7)
DRIFTS = {"linear": lambda x: -x, "double well": lambda x: x - x**3}


def products(t: Any, s: Any, args: Any) -> Any:
    return s["then"] * (s["now"] / jnp.sqrt(2**2 + s["now"] ** 2)) ** jnp.arange(1, 7)


def product(t: Any, s: Any, args: Any) -> Any:
    return s["now"] * s["then"]


def correlation(drift: Any, method: Any, frozen: bool, observables: Any, key: Any) -> Any:
    sde = jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: 1.0)
    solve = functools.partial(jpos.solve, method=method, key=key)
    warm = solve(sde, jpos.Normal(0.0, 0.7), t1=WARM, num_steps=100, num_samples=4096)
    go_on = functools.partial(solve, t1=WARM + LAGS[-1], ts=WARM + LAGS, num_steps=200)
    if not frozen:
        paths = go_on(sde, warm, save_paths=True).paths
        return jnp.mean(paths * warm.samples[None], axis=(1, 2))
    paired = jpos.SDE(
        lambda t, s, args: {"now": drift(s["now"]), "then": 0.0},
        lambda t, s, args: {"now": 1.0, "then": 0.0},
        noise="scalar",
    )
    start = dataclasses.replace(warm, samples={"now": warm.samples, "then": warm.samples})
    return go_on(paired, start, measure=product, observables=observables).mean


def variances(correlations: np.ndarray) -> np.ndarray:
    """Summed over the lags, and over the frequencies of the spectrum."""
    spectra = 2 * np.trapezoid(correlations[:, None] * np.cos(np.outer(OMEGA, LAGS)), LAGS)
    return np.array([np.var(part, axis=0).sum() for part in (correlations, spectra)])


def gains() -> Iterator[tuple[Any, ...]]:
    ways = {
        "plain": (jpos.Independent(), False, None),
        "the recipe": (None, True, products),
        "with the default observables": (None, True, None),
        "products of `paths`": (None, False, None),
    }
    for name, drift in DRIFTS.items():
        runs = {
            way: functools.partial(correlation, drift, *how) for way, how in ways.items()
        }
        found = race({way: jax.jit(run) for way, run in runs.items()}, rounds=32)
        _, plain_seconds, plain = found.pop("plain")
        for way, (_, seconds, values) in found.items():
            ratios = variances(plain) / variances(values)
            yield name, way, *ratios.tolist(), *(ratios * plain_seconds / seconds).tolist()


def main() -> None:
    machine()
    header = ["", "", "variance less by", "of the spectrum", "net gain", "of the spectrum"]
    table("Correlations and spectra", header, gains())


if __name__ == "__main__":
    main()
