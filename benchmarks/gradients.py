"""The time, memory and error of a gradient, and the time to calibrate with it."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jpos
from tests import reference

from . import rivals
from .common import W1, keys, machine, race, rms, table, temporary_bytes, timed

SLOPE = 0.5950316  # Of W1's value with respect to theta.
SETTINGS = {
    "defaults": {},
    "`Moments(6)`": {"observables": jpos.Moments(6)},
    "`Independent`": {"method": jpos.Independent()},
    "diffrax": None,
}


def value(settings: Any, steps: int) -> Any:
    def function(theta: Any, key: Any) -> Any:
        if settings is None:
            return rivals.diffrax_mean(
                rivals.double_well(theta), W1.t1, steps, W1.num_samples, key
            )
        args = {"theta": theta, "b": 1.0}
        return W1.solve(key, args=args, num_steps=steps, throw=False, **settings).mean[-1]

    return function


def costs() -> Iterator[tuple[Any, ...]]:
    for name, settings in SETTINGS.items():
        function = value(settings, W1.num_steps)
        pair = {"value": function, "gradient": jax.grad(function)}
        results = race(
            {k: jax.tree_util.Partial(jax.jit(f), 1.0) for k, f in pair.items()}, 8
        )
        first, seconds, slopes = results["gradient"]
        short, long = (
            temporary_bytes(jax.grad(value(settings, steps)), 1.0, keys(1)[0]) / 2**20
            for steps in (1000, 10_000)
        )
        error = f"{rms(slopes - SLOPE):.1e}"
        yield (
            name,
            seconds / results["value"][1],
            seconds,
            error,
            short,
            long / short,
            first - seconds,
        )


def calibration() -> Iterator[tuple[Any, ...]]:
    truth, rounds = np.array([1.2, 0.8]), 150
    start = {"t1": 1.0, "mean": 0.5, "std": 0.5, "bounds": (-6, 6)}
    observed = np.array(
        [
            reference.expectation(
                lambda x: truth[0] * x - x**3, lambda x: truth[1], f, **start
            )
            for f in (np.positive, np.square)
        ]
    )
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, rounds), b1=0.8)

    def fit(key: Any, **settings: Any) -> Any:
        def loss(p: Any, key: Any) -> Any:
            solution = W1.solve(
                key,
                t1=1.0,
                num_steps=50,
                args={"theta": p[0], "b": p[1]},
                throw=False,
                measure=lambda t, x, args: jnp.stack([x, x * x]),
                **settings,
            )
            return jnp.sum((solution.mean[-1] - observed) ** 2)

        def update(carry: Any, key: Any) -> Any:
            change, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
            return (optax.apply_updates(carry[0], change), state), None

        p = jnp.array([0.7, 1.1])
        return jax.lax.scan(update, (p, optimizer.init(p)), jax.random.split(key, rounds))[
            0
        ][0]

    for name, size in (
        ("defaults", 512),
        ("`Independent`", 4096),
        ("`Independent`", 32768),
    ):
        run = jax.jit(
            lambda key, name=name, size=size: fit(key, num_samples=size, **SETTINGS[name])
        )
        compiled = run.lower(keys(1)[0]).compile()
        seconds, found = zip(*(timed(compiled, key) for key in keys(4)), strict=True)
        yield name, size, np.median(seconds), f"{np.max(rms(np.array(found) - truth)):.1e}"


if __name__ == "__main__":
    machine()
    header = [
        "",
        "cost in solves",
        "seconds",
        "error",
        "MiB, 1,000 steps",
        "growth to 10,000",
        "compile, s",
    ]
    table("The gradient of W1", header, costs())
    table("Calibration", ["", "samples", "seconds", "parameter error"], calibration())
