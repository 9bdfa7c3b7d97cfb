"""The net gain, first call and memory of a gradient, and the time to train with it.

All is in float32. A gradient comes with its value and with the default checks.
"""

import argparse
import functools
import itertools
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax

import jpos

from .common import keys, machine, race, table, timed
from .contest import TIMED_ROUNDS, flat
from .losses import LOSSES, Loss

PLAIN = {"method": jpos.Independent()}
NUM_SEEDS = 96
TARGETS = (0.1, 0.03, 0.01)
RATES, SIZES, MAX_UPDATES, ROUND = (0.01, 0.03), (16, 64, 256), 2000, 20


def gradient(loss: Loss, function: Callable[..., Any], **settings: Any) -> Any:
    """From a key to the value, and then the entries of the gradient."""
    both = eqx.filter_value_and_grad(functools.partial(function, **settings))
    compiled = eqx.filter_jit(lambda point, key: flat(both(point, key)))
    return functools.partial(compiled, loss.point())


def first_call(name: str, method: str) -> float:
    loss = LOSSES[name]
    function, key = gradient(loss, loss, method=getattr(jpos, method)()), keys(1)[0]
    return timed(function, key)[0] - timed(function, key)[0]


def first_calls(name: str, rounds: int) -> list[float]:
    """Those of the defaults and of `Independent`, each in new processes."""
    command = [sys.executable, "-m", "benchmarks.gradients", "--one", name]
    seconds = [
        [float(subprocess.check_output([*command, m])) for m in ("Combined", "Independent")]
        for _ in range(rounds)
    ]
    return np.min(seconds, axis=0).tolist()


def mebibytes(loss: Loss, num_steps: int) -> float:
    arrays, rest = eqx.partition(loss.point(), eqx.is_array)
    both = jax.value_and_grad(
        lambda arrays, key: loss(eqx.combine(arrays, rest), key, num_steps=num_steps)
    )
    analysis: Any = jax.jit(both).lower(arrays, keys(1)[0]).compile().memory_analysis()
    return analysis.temp_size_in_bytes / 2**20


def gains(name: str, rounds: int) -> tuple[Any, ...]:
    loss = LOSSES[name]
    functions = {
        "ours": gradient(loss, loss),
        "plain": gradient(loss, loss, **PLAIN),
        "diffrax": gradient(loss, loss.by_diffrax),
        "Euler": gradient(loss, loss, scheme=jpos.Euler(), **PLAIN),
    }
    seconds = {kind: found[1] for kind, found in race(functions, TIMED_ROUNDS).items()}
    ours, plain, rival = (
        np.array([functions[kind](key)[1:] for key in keys(NUM_SEEDS, seed=1)], float)
        for kind in ("ours", "plain", "diffrax")
    )
    larger = gradient(loss, loss, num_samples=8 * loss.num_samples)
    truth = np.mean([larger(key)[1:] for key in keys(8, seed=2)], axis=0)
    variance = np.sum(np.var(plain, axis=0, ddof=1))
    reduction = variance / np.sum(np.mean((ours - truth) ** 2, axis=0))
    charged = min(seconds["plain"], 3 * seconds["Euler"])
    by_rival = variance / np.sum(np.var(rival, axis=0, ddof=1))
    cold, plain_cold = first_calls(name, rounds)
    jax.clear_caches()
    return (
        name,
        reduction * charged / seconds["ours"],
        by_rival * charged / seconds["diffrax"],
        reduction,
        seconds["ours"] / charged,
        seconds["ours"],
        cold,
        cold / plain_cold,
    )


def memory(name: str) -> tuple[Any, ...]:
    short, long = (mebibytes(LOSSES[name], steps) for steps in (400, 6400))
    jax.clear_caches()
    return name, short, long / short


def trainer(function: Callable[..., Any]) -> Callable[..., Any]:
    """A round of Adam's updates. The network that is judged is a running mean of the
    iterates, which removes much of the noise of any method."""

    @eqx.filter_jit
    def train(state: Any, rest: Any, rate: Any, key: Any) -> Any:
        def update(state: Any, key: Any) -> Any:
            weights, moments, mean = state
            slope = jax.grad(lambda w: function(eqx.combine(w, rest), key))(weights)
            change, moments = optax.adam(rate).update(slope, moments)
            weights = optax.apply_updates(weights, change)
            return (weights, moments, optax.incremental_update(weights, mean, 0.1)), None

        return jax.lax.scan(update, state, jax.random.split(key, ROUND))[0]

    return train


def training(max_seconds: float) -> Iterator[tuple[Any, ...]]:
    """For each method, the least time to each target over the rates and sizes."""
    loss = LOSSES["G1"]
    weights, rest = eqx.partition(loss.point(), eqx.is_array)
    judge = eqx.filter_jit(
        lambda w: loss(
            eqx.combine(w, rest), keys(1)[0], num_samples=2**12, method=jpos.Sobol()
        )
    )

    def seconds_to_targets(train: Any, rate: float, seed: int) -> np.ndarray:
        state = weights, optax.adam(rate).init(weights), weights
        found, spent = np.full(len(TARGETS), np.inf), 0.0
        for key in keys(MAX_UPDATES // ROUND, seed):
            seconds, state = timed(train, state, rest, np.asarray(rate, np.float32), key)
            spent += seconds
            found[np.isinf(found) & (float(judge(state[2])) <= np.array(TARGETS))] = spent
            if np.isfinite(found).all() or spent > max_seconds:
                break
        return found

    methods = {
        "defaults": loss,
        "`Independent`": functools.partial(loss, **PLAIN),
        "diffrax": loss.by_diffrax,
    }
    for name, function in methods.items():
        times = []
        for size in SIZES:
            train = trainer(functools.partial(function, num_samples=size))
            state = weights, optax.adam(1.0).init(weights), weights
            train(state, rest, np.asarray(0, np.float32), keys(1)[0])
            for rate in RATES:
                runs = [seconds_to_targets(train, rate, seed) for seed in range(3)]
                times.append(np.median(runs, axis=0))
        choices = list(itertools.product(SIZES, RATES))
        best = (f"{min(t):.2g} ({choices[np.argmin(t)][0]})" for t in np.transpose(times))
        yield name, *best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["gain", "memory", "training"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--only", nargs="+", choices=LOSSES, default=list(LOSSES))
    parser.add_argument("--rounds", type=int, default=3, help="of first calls")
    parser.add_argument("--max-seconds", type=float, default=6, help="for each training")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    if options.one:
        print(first_call(*options.one))
        return
    machine()
    if "gain" in options.parts:
        header = ["", "net gain", "diffrax's", "error² is less by", "cost over plain's"]
        header += ["seconds", "first call, s", "over plain's"]
        table("Gradients", header, (gains(name, options.rounds) for name in options.only))
    if "memory" in options.parts:
        header = ["", "MiB at 400 steps", "growth to 6,400"]
        table("Memory in reverse mode", header, map(memory, options.only))
    if "training" in options.parts:
        header = ["", *map(str, TARGETS)]
        table("Seconds to a loss of G1 (samples)", header, training(options.max_seconds))


if __name__ == "__main__":
    main()
