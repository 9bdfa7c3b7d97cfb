"""McKean-Vlasov equations, beside particle methods that are written by hand.

The rivals take Heun's step, with the field taken again at the predictor, or on K3 Euler's
with the root clipped. Their noise is independent, or in antithetic pairs. Net gain is over
the independent particles, with the step error of both rivals forgiven and that of jpos not.
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jpos

from .common import Workload, machine, race, rms, table
from .contest import solver
from .field_cases import FIELDS, black_scholes

RIVAL = "plain particles"


def particles(workload: Workload, is_paired: bool, key: Any) -> Any:
    sde, dt, size = (
        workload.model.sde,
        workload.t1 / workload.num_steps,
        workload.num_samples,
    )
    start = workload.model.initial.sample(key)

    def each(function: Any, t: Any, x: Any, *field: Any) -> Any:
        return jax.vmap(lambda x: function(t, x, None, *field), -1, -1)(x)

    def field_of(t: Any, x: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.mean(-1), each(sde.mean_field, t, x))

    def step(x: Any, inputs: Any) -> tuple[Any, None]:
        t, key = inputs
        w = dt**0.5 * jax.random.normal(key, (*start.shape, size // (1 + is_paired)))
        w, field = jnp.concatenate([w, -w], -1) if is_paired else w, field_of(t, x)
        drift, noise = (each(f, t, x, field) for f in (sde.drift, sde.diffusion))
        if sde.noise == "matrix":
            return x + dt * drift + (noise * w).sum(1), None
        euler = x + dt * drift + noise * w
        end = each(sde.drift, t + dt, euler, field_of(t + dt, euler))
        return euler + dt * (end - drift) / 2, None

    steps = dt * jnp.arange(workload.num_steps), jax.random.split(key, workload.num_steps)
    x, _ = jax.lax.scan(step, jnp.repeat(start[..., None], size, -1), steps)
    return jnp.ravel(each(workload.model.measure, workload.t1, x).mean(-1))


def rows(name: str, rounds: int) -> Iterator[tuple[Any, ...]]:
    workload = FIELDS[name]
    rivals = {
        RIVAL: jax.jit(functools.partial(particles, workload, False)),
        "antithetic pairs": jax.jit(functools.partial(particles, workload, True)),
    }
    ours = {
        "`Sobol()`": solver(workload, method=jpos.Sobol()),
        "defaults": solver(workload),
    }
    unit = black_scholes()[1] / 1e4 if name == "K3" else 1
    costs = {}
    for method, (first, seconds, values) in race(rivals | ours, rounds).items():
        misses = (values - workload.value) / unit
        errors = misses.std(axis=0, ddof=1) if method in rivals else rms(misses)
        costs[method] = seconds * np.sum(errors**2)
        worst = float(np.max(rms(misses))), float(np.max(np.abs(misses.mean(axis=0))))
        yield name, method, *worst, first, float(seconds), costs[RIVAL] / costs[method]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=32, help="seeds of each method")
    parser.add_argument("only", nargs="*", help="names of workloads")
    options = parser.parse_args()
    machine()
    table(
        "Mean fields; K3's errors are in basis points of implied volatility",
        ["", "", "worst error", "worst mean error", "first call, s", "seconds", "net gain"],
        (row for name in options.only or FIELDS for row in rows(name, options.rounds)),
    )


if __name__ == "__main__":
    main()
