"""First calls in a new process, in units of the time of an expert's own script.

One unit is the CPU time of `expert` on W1 to 1% of the standard deviation, compilation
included. A second call follows each first one, with the functions typed again and another
number in them.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jpos

from .common import machine, table
from .expert import expert

# The standard deviations of the two measures.
W1_DEVIATION, M8_DEVIATION = 0.90, 0.42


def _double_well(noise: float) -> dict[str, Any]:
    return {
        "sde": jpos.SDE(lambda t, x, args: x - x**3, lambda t, x, args: noise),
        "initial": jpos.Normal(0.5, 0.5),
        "t1": 4.0,
        "measure": lambda t, x, args: x**2,
        "key": jax.random.key(0),
    }


def expert_w1(scale: float) -> Any:
    functions = lambda z: 0.5 + 0.5 * z, lambda x: x - x**3, lambda x: scale, jnp.square
    return expert(*functions, t1=4.0, num_steps=64, tol=1e-2 * W1_DEVIATION)


def expert_m8(scale: float) -> Any:
    return expert(
        # The first component is the logarithm of the price, so the noise is additive.
        lambda z: jnp.stack([np.log(2) + 0 * z, 0 * z]),
        lambda x: jnp.stack([0.05 - (0.5 * scale) ** 2 / 2 + 0 * x[0], jnp.exp(x[0])]),
        lambda x: np.array([[0.5 * scale], [0]]),
        lambda x: np.exp(-0.05) * jnp.maximum(x[1] - 2, 0),
        t1=1.0,
        num_steps=64,
        tol=1e-4 * M8_DEVIATION,
    )


def estimate_w1(scale: float) -> Any:
    return jpos.estimate(**_double_well(scale), tol=1e-2 * W1_DEVIATION).value


def estimate_m8(scale: float) -> Any:
    sde = jpos.SDE(
        lambda t, x, args: jnp.stack([0.05 * x[0], x[0]]),
        lambda t, x, args: jnp.stack([0.5 * scale * x[0], 0.0]),
        noise="scalar",
    )
    return jpos.estimate(
        sde,
        jpos.Point([2.0, 0.0]),
        t1=1.0,
        measure=lambda t, x, args: np.exp(-0.05) * jnp.maximum(x[1] - 2, 0),
        tol=1e-4 * M8_DEVIATION,
        key=jax.random.key(0),
    ).value


def solve_w1(scale: float, total_error: bool = True) -> Any:
    sizes = {"num_steps": 40, "num_samples": 1024, "num_replicas": 8}
    return jpos.solve(**_double_well(scale), **sizes, total_error=total_error).mean


def solve_w1_alone(scale: float) -> Any:
    return solve_w1(scale, total_error=False)


def gradient_of_walls(scale: float) -> Any:
    def upper(drift: Any) -> Any:
        sde = jpos.SDE(
            lambda t, x, drift: drift,
            lambda t, x, drift: scale,
            boundary=jpos.Absorbing(lambda t, x, drift: jnp.stack([1 - x, 1 + x])),
        )
        return jpos.solve(
            sde,
            jpos.Point(0.0),
            t1=2.0,
            num_steps=40,
            num_samples=1024,
            args=drift,
            measure=lambda t, x, drift: x > 0.999,
            key=jax.random.key(0),
        ).mean[-1]

    return jax.grad(upper)(0.5)


CALLS: dict[str, Callable[[float], Any]] = {
    "the script, W1 to 1%": expert_w1,
    "`estimate`, W1 to 1%": estimate_w1,
    "the script, M8 to 0.01%": expert_m8,
    "`estimate`, M8 to 0.01%": estimate_m8,
    "`solve`, W1, 40 steps of 8 x 1,024": solve_w1,
    "the same with `total_error=False`": solve_w1_alone,
    "`grad` of a choice between two absorbing walls": gradient_of_walls,
}


def two_calls(name: str) -> list[float]:
    """The CPU seconds of each."""
    jax.devices()  # Starting JAX is no part of a call.
    seconds = []
    for scale in (1.0, 1.01):
        start = time.process_time()
        jax.block_until_ready(CALLS[name](scale))
        seconds.append(time.process_time() - start)
    return seconds


def rows(count: int) -> Iterator[tuple[Any, ...]]:
    def in_new_process(name: str) -> list[float]:
        command = [sys.executable, "-m", "benchmarks.cold", "--one", name]
        return json.loads(subprocess.check_output(command))

    # Other work on the machine can triple a time, but never shortens one.
    seconds = np.min([list(map(in_new_process, CALLS)) for _ in range(count)], axis=0)
    for name, (first, second) in zip(CALLS, seconds.tolist(), strict=True):
        yield name, first, first / seconds[0, 0].item(), second / first


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(two_calls(options.one)))
        return
    machine()
    header = ["", "first call, s", "in units", "second call over first"]
    table("Cold starts", header, rows(options.rounds))


if __name__ == "__main__":
    main()
