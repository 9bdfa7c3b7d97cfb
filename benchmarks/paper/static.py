"""Section 4: six moments of a standard normal sample."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import jpos

from ..common import keys, timed
from ..figures import PLAIN, POS, picture
from .shared import DISTANCE, NAMES, Findings, against, by_order, error_histograms, slope

SIZES = np.array([10, 15, 20, 30, 100, 1000, 10_000])
MODEL = jpos.models.ornstein_uhlenbeck(mean=0.0, std=1.0)
EXACT = np.array([MODEL.exact(0.0)[name] for name in NAMES])


def misses(x: Any) -> Any:
    values = MODEL.measure(0.0, x, None)
    return jnp.abs(jnp.stack([values[name].mean() for name in NAMES]) - EXACT)


def trials(size: int, count: int) -> dict[str, Any]:
    def plain(key: Any) -> Any:
        return misses(jax.random.normal(key, (size,)))

    def optimized(key: Any) -> Any:
        matched = jpos.match(
            jax.random.normal(key, (size,)), jpos.Moments(6), EXACT[:6], throw=False
        )
        met = matched.result == jpos.RESULTS.successful
        return misses(matched.samples), matched.num_iterations, matched.distance, met

    def run(function: Any) -> Any:
        compiled = (
            jax.jit(lambda keys: jax.lax.map(function, keys)).lower(keys(count)).compile()
        )
        seconds, result = timed(compiled, keys(count))
        return seconds / count, jax.device_get(result)

    (plain_seconds, before), (seconds, (after, iterations, distance, met)) = (
        run(plain),
        run(optimized),
    )
    unit = np.sqrt(np.append(scipy.special.factorial(np.arange(1, 9)), [1, 1]) / size)
    return {
        "before": before / unit,
        "after": after / unit,
        "iterations": iterations,
        "distance": distance,
        "met": met.mean(),
        "cost": seconds * np.mean(after**2, axis=0),
        "plain cost": plain_seconds * np.mean(before**2, axis=0),
    }


def study(full: bool) -> Findings:
    runs = {size: trials(int(size), 10_000 if full else 1000) for size in SIZES}
    usual = runs[1000]

    def over_sizes(name: str, columns: Any = ...) -> Any:
        return np.array([np.mean(run[name].T[columns]) for run in runs.values()])

    with picture("paper_static", 2, 3) as ((a, b, c), (d, e, f)):
        before, after = usual["before"][:, :8], usual["after"]
        error_histograms(a, POS, before, after, "errors, N = 1,000")
        b.hist(usual["iterations"], np.arange(0.5, 10), rwidth=0.8, color=POS)
        b.set(title="iterations, N = 1,000", xlabel="iterations", ylabel="trials")
        c.hist(usual["distance"], 40, color=POS)
        c.set(title="distance, N = 1,000", xlabel=DISTANCE, ylabel="trials")
        distances = [({"color": POS}, over_sizes("distance"))]
        against(d, SIZES, distances, title="distance", xlabel="N", ylabel=DISTANCE)
        parts = ("before", slice(8)), ("after", slice(6)), ("after", slice(6, 8))
        errors = by_order(POS, *(over_sizes(*part) for part in parts))
        label = "mean normalised error"
        against(e, SIZES, errors, title="cut-off", xlabel="N", ylabel=label)
        costs = [
            ({"color": PLAIN}, over_sizes("plain cost", 7)),
            ({"color": POS, "linestyle": "--"}, over_sizes("cost", 7)),
        ]
        label = "seconds x squared error"
        against(f, SIZES, costs, title="cost of order 8", xlabel="N", ylabel=label)

    yield "median normalised error, orders 1 to 6", float(np.median(usual["after"][:, :6]))
    for column in range(6, 10):
        better = usual["before"][:, column].mean() / usual["after"][:, column].mean()
        saving = usual["plain cost"][column] / usual["cost"][column]
        yield f"{NAMES[column]}: error and cost smaller by", f"{better:.3g}, {saving:.3g}"
    yield "median iterations", float(np.median(usual["iterations"]))
    yield "mean distance", float(usual["distance"].mean())
    yield (
        "slope of distance against N, from 100",
        slope(SIZES[-3:], over_sizes("distance")[-3:]),
    )
    yield (
        "share converged",
        ", ".join(f"{size}: {run['met']:.1%}" for size, run in runs.items()),
    )
