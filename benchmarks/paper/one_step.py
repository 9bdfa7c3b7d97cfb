"""Section 6: one step with constant drift and noise, both 0.5, from N(1, 0.1)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jpos

from ..common import keys
from ..figures import picture
from .shared import (
    COMBINED,
    DISTANCE,
    METHODS,
    PAPER,
    Curve,
    Findings,
    against,
    by_order,
    error_histograms,
    slope,
)

SDE = jpos.SDE(lambda t, x, args: 0.5, lambda t, x, args: 0.5)
SIZES = np.array([16, 32, 100, 1000, 10_000])
STEPS = np.logspace(-6, 0, 7)


@eqx.filter_jit
def _trials(method: Any, size: int, dt: Any, keys: Any) -> dict[str, Any]:
    orders = jnp.arange(1, 9)[:, None]

    def one(key: Any) -> dict[str, Any]:
        x = 1 + 0.1 * jax.random.normal(jax.random.fold_in(key, 1), (size,), dt.dtype)
        plain, optimized = (
            jpos.solve(
                SDE,
                jpos.Samples(x),
                t1=dt,
                num_steps=1,
                num_samples=size,
                key=key,
                method=m,
                throw=False,
                **PAPER,
            )
            for m in (jpos.Independent(), method)
        )
        first, second = (
            orders * x ** (orders - 1),
            orders * (orders - 1) * x ** (orders - 2),
        )

        def error(y: Any) -> Any:
            if isinstance(method, jpos.Combined):
                misses = y**orders - x**orders - dt * (0.5 * first + 0.125 * second)
                return jnp.abs(misses.mean(axis=1))
            kick = y - x - 0.5 * dt
            parts = jnp.stack([first * kick, second * (kick**2 - 0.25 * dt) / 2])
            return jnp.abs(parts.mean(axis=2)).sum(axis=0)

        before, after = plain.samples[0], optimized.samples[0]
        base = before - x - (0 if isinstance(method, jpos.Combined) else 0.5 * dt)
        return {
            "before": error(before) / jnp.sqrt(dt / size),
            "after": error(after) / jnp.sqrt(dt / size),
            "distance": jnp.linalg.norm(after - before) / jnp.linalg.norm(base),
            "iterations": optimized.stats["num_iterations"],
            "unmatched": optimized.stats["unmatched_steps"],
        }

    return jax.lax.map(one, keys)


def trials(
    method: Any, size: int, dt: float, count: int, dtype: Any = float
) -> dict[str, Any]:
    return jax.device_get(_trials(method, int(size), jnp.asarray(dt, dtype), keys(count)))


def errors(colour: str, runs: list[dict[str, Any]]) -> list[Curve]:
    parts = ("before", slice(6)), ("after", slice(6)), ("after", slice(6, 8))
    medians = ([np.median(run[name][:, part]) for run in runs] for name, part in parts)
    return by_order(colour, *medians)


def study(full: bool) -> Findings:
    count = 10_000 if full else 500
    for method, dt in ((COMBINED, 1e-4), (jpos.Individual(), 0.1)):
        name = type(method).__name__
        by_size = [trials(method, size, dt, count) for size in SIZES]
        by_step = [trials(method, 1000, step, count) for step in STEPS]
        usual, distances = by_size[3], [run["distance"].mean() for run in by_size]
        long_steps = np.logspace(-3, -2, 5)
        plateau = [
            trials(method, 10**6, step, 16 if full else 4)["distance"].mean()
            for step in long_steps
        ]
        title = f"One {name.lower()} step: N = 1,000 and dt = {dt:g}, unless stated"
        colour, label = METHODS[name]["color"], "median normalised error"
        with picture(f"paper_{name.lower()}", 2, 3, title) as ((a, b, c), (d, e, f)):
            error_histograms(a, colour, usual["before"], usual["after"], "")
            against(b, SIZES, errors(colour, by_size), xlabel="N", ylabel=label)
            against(c, STEPS, errors(colour, by_step), xlabel="dt", ylabel=label)
            d.hist(usual["iterations"], np.arange(0.5, 20), rwidth=0.8, color=colour)
            d.set(xlabel="iterations", ylabel="trials", xticks=range(0, 21, 4))
            style, label = {"color": colour}, f"{DISTANCE}, N = 1,000,000"
            against(e, SIZES, [(style, distances)], xlabel="N", ylabel=DISTANCE)
            against(f, long_steps, [(style, plateau)], xlabel="dt", ylabel=label)
        yield (
            f"{name}: median error, orders 1 to 6",
            float(np.median(usual["after"][:, :6])),
        )
        yield (
            f"{name}: orders 7 and 8",
            "{:.1e}, {:.1e}".format(*np.median(usual["after"][:, 6:], axis=0)),
        )
        yield f"{name}: median iterations", float(np.median(usual["iterations"]))
        yield f"{name}: mean distance", float(distances[3])
        yield (
            f"{name}: slope of distance against N, from 100",
            slope(SIZES[2:], distances[2:]),
        )
        yield f"{name}: slope of distance against dt", slope(long_steps, plateau)
        for label, values, runs in (("N", SIZES, by_size), ("dt", STEPS, by_step)):
            shares = (
                f"{value:g}: {run['unmatched'].mean():.0%}"
                for value, run in zip(values, runs, strict=True)
            )
            yield f"{name}: unmatched, by {label}", ", ".join(shares)
    single = trials(jpos.Individual(), 1000, 0.1, count, jnp.float32)
    yield (
        "Individual: median error, orders 1 to 6, float32",
        float(np.median(single["after"][:, :6])),
    )
