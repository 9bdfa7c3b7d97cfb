"""Derivatives through a step, a kink or a stop, against the best plain difference."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jpos
from jpos import models

from .common import Workload, keys, machine, race, rms, table

NUM_SAMPLES, NUM_REPLICAS, NUM_SEEDS = 8192, 8, 12
# Shares of a Greek's `reach`.
BUMPS = 2.0 ** -np.arange(0, 6, 0.5)


class Greek(NamedTuple):
    """A derivative of some `order` of `value(parameter, key, **settings)` at a `point`."""

    value: Callable[..., Any]
    exact: Callable[[float], float]
    point: float
    reach: float
    order: int = 1

    def difference(self, function: Callable[[Any], Any], bump: Any) -> Any:
        above, below = function(self.point + bump), function(self.point - bump)
        if self.order == 1:
            return (above - below) / (2 * bump)
        return (above - 2 * function(self.point) + below) / bump**2


def _value(
    model: Callable[[Any], models.Model], t1: float, num_steps: int, name: str | None = None
) -> Callable[..., Any]:
    def value(parameter: Any, key: Any, **settings: Any) -> Any:
        workload = Workload(model(parameter), t1, None, num_steps, NUM_SAMPLES)
        mean = workload.solve(key, throw=False, **settings).mean
        return (mean if name is None else mean[name])[-1]

    return value


def black_scholes(is_digital: bool) -> Greek:
    sde = jpos.SDE(lambda t, s, args: 0.05 * s, lambda t, s, args: 0.2 * s)

    def payoff(t: Any, s: Any, args: Any) -> Any:
        return jnp.exp(-0.05 * t) * (s > 100 if is_digital else jnp.maximum(s - 100, 0))

    def exact(s0: float) -> float:
        d = (np.log(s0 / 100) + 0.03) / 0.2
        digital = np.exp(-0.05) * norm.cdf(d)
        return digital if is_digital else s0 * norm.cdf(d + 0.2) - 100 * digital

    value = _value(lambda s0: models.Model(sde, jpos.Point(s0), payoff), 1.0, 20)
    return Greek(value, exact, 100.0, 20.0, 1 if is_digital else 2)


def barrier() -> Greek:
    value = _value(lambda s0: models.barrier_call(s0=s0), 1.0, 50)
    return Greek(value, lambda s0: models.barrier_call(s0=s0).exact(1.0), 50.0, 4.9)


def decision(name: str, by: str, point: float) -> Greek:
    def model(parameter: Any) -> models.Model:
        return models.decision(**{by: parameter})

    value = _value(model, 10.0, 100, name)
    return Greek(value, lambda parameter: model(parameter).steady()[name], point, 0.5)


GREEKS = {
    "a digital's delta": black_scholes(is_digital=True),
    "a call's gamma": black_scholes(is_digital=False),
    "a down-and-out call's delta": barrier(),
    "a choice by the drift": decision("upper", "drift", 0.4),
    "a choice by the bound": decision("upper", "bound", 1.0),
    "its time by the drift": decision("time", "drift", 0.4),
    "its time by the bound": decision("time", "bound", 1.0),
}


def row(name: str) -> tuple[Any, ...]:
    """The difference has common random numbers, and its best bump with hindsight. Its
    variance is scaled to our time, and its step error is forgiven."""
    greek = GREEKS[name]
    truth = greek.difference(greek.exact, 1e-3 * greek.reach)
    slope = functools.partial(greek.value, num_replicas=NUM_REPLICAS)
    for _ in range(greek.order):
        slope = jax.jacfwd(slope)

    @jax.jit
    def difference(bump: Any, key: Any) -> Any:
        plain = functools.partial(greek.value, key=key, method=jpos.Independent())
        return greek.difference(plain, bump)

    functions = {
        "ours": functools.partial(jax.jit(slope), greek.point),
        "plain": functools.partial(difference, greek.reach),
    }
    (first, seconds, found), (_, plain_seconds, _) = race(functions, NUM_SEEDS).values()

    def plain_error(bump: float) -> float:
        variance = np.var([difference(bump, key) for key in keys(32)], ddof=1)
        bias = greek.difference(greek.exact, bump) - truth
        return np.sqrt(variance * plain_seconds / seconds + bias**2)

    best = min(plain_error(float(bump)) for bump in greek.reach * BUMPS)
    errors = rms(found - truth), np.std(found, ddof=1), best
    jax.clear_caches()
    return name, truth, *(f"{100 * e / abs(truth):.2g}%" for e in errors), seconds, first


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GREEKS, default=list(GREEKS))
    names = parser.parse_args().only
    machine()
    header = [
        "",
        "exact",
        "error",
        "noise alone",
        "best difference",
        "seconds",
        "first call",
    ]
    table("Greeks", header, map(row, names))


if __name__ == "__main__":
    main()
