"""Rare events: the time to a relative tolerance, and whether the stated errors hold.

The times are CPU seconds in a new process, with compilation. The rival is a weighted
ensemble as an expert would write it for one problem: Heun's step, a score that is given to
it, noise that is dealt by ranks, and steps that are chosen in hindsight. Its replicas
double until their interval is two thirds of the tolerance, and it bounds no other error.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.scipy.special import ndtri

import jpos
from tests.population.rare import RARE as FAMILIES
from tests.population.rare import draw_rare, estimate_rare

from .common import machine, table
from .rare_cases import RARE, WIDTH
from .trusted import in_new_process, unit

SIZE = 16384


class Script(NamedTuple):
    """The rival's view of a problem. The event is that the `score` reaches zero."""

    drift: Callable[[Any], Any]
    noise: float
    start: np.ndarray
    score: Callable[[Any], Any]
    num_steps: int
    absorbs: bool = False


_RADIUS = WIDTH**2 * scipy.stats.chi2.isf(1e-8, 10)
SCRIPTS = {
    "R1": Script(lambda x: -x, 1, np.zeros(1), lambda x: x[0] - 4 * WIDTH, 25),
    "R2": Script(lambda x: -x, 1, np.zeros(1), lambda x: x[0] - 6 * WIDTH, 50),
    "R3": Script(lambda x: x - x**3, 0.1**0.5, -np.ones(1), lambda x: x[0] - 1, 100, True),
    "R4": Script(lambda x: -x, 1, np.zeros(10), lambda x: (x * x).sum(0) - _RADIUS, 50),
}


def weighted_ensemble(script: Script, t1: float, key: Any) -> Any:
    dt, ranks = t1 / script.num_steps, np.arange(SIZE)

    def step(carry: Any, key: Any) -> tuple[Any, None]:
        (x, weights, absorbed), (first, second) = carry, jax.random.split(key)
        order = jnp.argsort(-script.score(x))
        x, weights = x[:, order], weights[order]
        floor = absorbed + jnp.sum(weights * (script.score(x) > 0)) + 1e-14
        copies = weights / (jnp.cumsum(weights) - weights / 2 + floor)
        copies *= SIZE / copies.sum()
        offset, shift = jax.random.uniform(first, (2,))
        sources = jnp.searchsorted(jnp.cumsum(copies), ranks + offset)
        x, weights = x[:, sources], (weights / copies)[sources]
        if len(x) == 1:
            z = ndtri((ranks * (5**0.5 - 1) / 2 + shift) % 1)[None]
        else:
            z = jax.random.normal(second, x.shape)
        euler = x + dt * script.drift(x) + script.noise * dt**0.5 * z
        new = euler + dt * (script.drift(euler) - script.drift(x)) / 2
        gaps = script.score(x) * jnp.minimum(script.score(new), 0)
        chance = jnp.exp(-2 * gaps / (script.noise**2 * dt)) if script.absorbs else 0
        lost = weights * chance
        return (new, weights - lost, absorbed + lost.sum()), None

    start = jnp.tile(script.start[:, None], SIZE), jnp.full(SIZE, 1 / SIZE), 0.0
    x, weights, absorbed = jax.lax.scan(
        step, start, jax.random.split(key, script.num_steps)
    )[0]
    return absorbed + jnp.sum(weights * (script.score(x) > 0))


def by_hand(name: str, rtol: float, seed: int) -> tuple[float, float]:
    """The seconds, and the true error over the tolerance."""
    case, start, values = RARE[name], time.process_time(), []
    run = jax.jit(lambda key: weighted_ensemble(SCRIPTS[name], case.t1, key))
    while not values or 2.1 * scipy.stats.sem(values) > 2 / 3 * rtol * np.mean(values):
        numbers = range(len(values), max(2 * len(values), 8))
        values += [float(run(jax.random.key(1000 * seed + n))) for n in numbers]
    return time.process_time() - start, abs(np.mean(values) / case.value - 1) / rtol


def ours(name: str, rtol: float, seed: int) -> tuple[float, float]:
    (_, model, t1, value, _), start = RARE[name], time.process_time()
    found = jpos.estimate(
        model.sde,
        model.initial,
        t1=t1,
        measure=model.measure,
        rtol=rtol,
        key=jax.random.key(seed),
    )
    return time.process_time() - start, float(abs(found.value / value - 1) / rtol)


def _median(function: Any, name: str, rtol: float, seeds: int) -> tuple[float, float]:
    """The median seconds in new processes, and the worst miss."""
    calls = (json.dumps([function.__name__, name, rtol, seed]) for seed in range(seeds))
    commands = ([sys.executable, "-m", "benchmarks.rare", "--one", call] for call in calls)
    seconds, misses = np.transpose(
        [json.loads(subprocess.check_output(c)) for c in commands]
    )
    return float(np.median(seconds)), float(misses.max())


def times(seeds: int) -> None:
    one_unit = min(in_new_process(unit) for _ in range(3))

    def row(name: str, rtol: float) -> tuple[Any, ...]:
        (script, off), (seconds, miss) = (
            _median(f, name, rtol, seeds) for f in (by_hand, ours)
        )
        plain = (1.96 / rtol) ** 2 / RARE[name].value
        return name, rtol, plain, script, off, seconds, seconds / one_unit, miss

    header = ["", "rtol", "plain paths", "script, s", "its error / rtol", "`estimate`, s"]
    rows = [(name, case.rtol) for name, case in RARE.items()] + [("R1", 0.01), ("R3", 0.01)]
    table(
        f"Rare events; a unit is {one_unit:.2f} s",
        [*header, "in units", "its error / rtol"],
        (row(*pair) for pair in rows),
    )


def coverage(families: list[str], count: int, seed: int, max_seconds: float) -> None:
    def trial(family: str, number: int) -> tuple[Any, ...]:
        case, start = draw_rare(family, seed, number), time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = estimate_rare(
                case, 0.05, jax.random.key(100 * seed + number), max_seconds
            )
        miss = abs(found.value - case.exact) / found.error if found.error < np.inf else 0
        return found.result == jpos.RESULTS.successful, miss, time.perf_counter() - start

    def row(family: str) -> tuple[Any, ...]:
        successes, misses, seconds = np.transpose([trial(family, n) for n in range(count)])
        jax.clear_caches()
        return (
            family,
            int(successes.sum()),
            int(np.sum(misses <= 1)),
            misses.max(),
            np.median(seconds),
        )

    header = ["", "successful", "covered", "worst true over stated error", "median s"]
    table(f"Rare events to 5%, {count} problems each", header, map(row, families))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["times", "coverage"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--seeds", type=int, default=3, help="for the median of a time")
    parser.add_argument("--seed", type=int, default=0, help="of the families")
    parser.add_argument("--count", type=int, default=6, help="problems of each family")
    parser.add_argument("--max-seconds", type=float, default=20, help="for each problem")
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        name, *args = options.one
        print(json.dumps({"by_hand": by_hand, "ours": ours}[name](*args)))
        return
    machine()
    if "times" in options.parts:
        times(options.seeds)
    if "coverage" in options.parts:
        coverage(options.families, options.count, options.seed, options.max_seconds)


if __name__ == "__main__":
    main()
