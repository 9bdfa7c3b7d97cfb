"""Boundaries and jumps: the net gain beside special-purpose code, and the step error."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax import lax

import jpos
from jpos import models

from . import rivals
from .common import Workload, machine, table
from .contest import OURS, PLAIN, SOBOL, contest, flat, path_variance, solver
from .rivals import Equation

NUM_SAMPLES = 4096
SCAN, POINTS = RIVALS = ("hand-written", "the same with Sobol points")
HEADER = ["", "steps", OURS, SOBOL, *RIVALS, "error² is less by", "seconds", "first call"]
Rivals = dict[str, Callable[[Any], Any]]


def workload_of(model: models.Model, t1: float, num_steps: int) -> Workload:
    value = model.exact(t1) if model.exact else model.steady()
    return Workload(model, t1, flat(value), num_steps, NUM_SAMPLES)


def rivals_of(
    start: tuple[float, ...],
    step: Callable[[Any, Any], Any],
    measure: Callable[[Any], Any],
    t1: float,
    num_steps: int,
    num_noises: int = 1,
    num_samples: int = NUM_SAMPLES,
) -> Rivals:
    """From a `step` that takes the state and the Wiener increments."""
    equation = Equation(
        lambda z: jnp.array(start)[:, None] + 0 * z[0],
        jnp.zeros_like,
        lambda x, w: jnp.stack(step(x, w)) - x,
        measure,
        num_noises,
        random_start=False,
    )
    peer = (equation, t1, num_steps, num_samples)
    return {SCAN: rivals.euler(*peer), POINTS: rivals.sobol(*peer)}


def touching(before: Any, after: Any, variance: float) -> Any:
    """The chance that a Brownian bridge with these distances from a wall has met it."""
    return jnp.exp(-2 * jnp.maximum(before, 0) * jnp.maximum(after, 0) / variance)


def barrier() -> tuple[Workload, Rivals]:
    """The rivals take exact steps in the log price, weighted by the chance of survival."""
    workload = workload_of(models.barrier_call(), 1.0, 50)
    p, dt = workload.model.args, workload.t1 / workload.num_steps

    def step(x: Any, w: Any) -> Any:
        gap = x[0] + (p["r"] - p["sigma"] ** 2 / 2) * dt + p["sigma"] * w[0]
        return gap, x[1] * (1 - touching(x[0], gap, p["sigma"] ** 2 * dt))

    def price(x: Any) -> Any:
        payoff = jnp.maximum(p["barrier"] * jnp.exp(x[:1]) - p["strike"], 0)
        return np.exp(-p["r"]) * x[1] * payoff

    start = (np.log(50 / p["barrier"]), 1.0)
    return workload, rivals_of(start, step, price, workload.t1, workload.num_steps)


def decision() -> tuple[Workload, Rivals]:
    """The rivals' paths shed weight to each wall."""
    workload = workload_of(models.decision(), 12.0, 120)
    p, dt = workload.model.args, workload.t1 / workload.num_steps

    def step(x: Any, w: Any) -> Any:
        old, alive, time, upper = x
        new = old + p["drift"] * dt + w[0]
        up = touching(1 - old, 1 - new, dt)
        down = (1 - up) * touching(1 + old, 1 + new, dt)
        left = alive * (1 - up - down)
        return new, left, time + dt * (alive + left) / 2, upper + alive * up

    sizes = (workload.t1, workload.num_steps)
    return workload, rivals_of((0.0, 1.0, 0.0, 0.0), step, lambda x: x[2:], *sizes)


def sedimentation() -> tuple[Workload, Rivals]:
    """The rivals mirror a step that ends beyond a wall."""
    workload = workload_of(models.sedimentation(), 8.0, 160)
    dt = workload.t1 / workload.num_steps

    def step(x: Any, w: Any) -> Any:
        return (2 - jnp.abs(2 - jnp.abs(x[0] - dt + w[0])),)

    def moments(x: Any) -> Any:
        return jnp.concatenate([x, x**2])

    return workload, rivals_of((2.0,), step, moments, workload.t1, workload.num_steps)


def merton() -> tuple[Workload, Rivals]:
    """The rivals know the solution, and draw the final price in one step."""
    workload = workload_of(models.merton(), 0.25, 25)
    p, t1 = workload.model.args, workload.t1
    levels = scipy.stats.norm.ppf(scipy.stats.poisson.cdf(np.arange(5), p["rate"] * t1))
    drift = (
        p["r"] - p["sigma"] ** 2 / 2 - p["rate"] * np.expm1(p["mean"] + p["std"] ** 2 / 2)
    )

    def step(x: Any, w: Any) -> Any:
        z = w / t1**0.5
        count = jnp.sum(z[1] > levels[:, None], axis=0)
        spread = jnp.sqrt(p["sigma"] ** 2 * t1 + count * p["std"] ** 2)
        return (x[0] * jnp.exp(drift * t1 + count * p["mean"] + spread * z[0]),)

    def price(x: Any) -> Any:
        return np.exp(-p["r"] * t1) * jnp.maximum(x - p["strike"], 0)

    return workload, rivals_of((100.0,), step, price, t1, 1, num_noises=2)


def birth_death() -> tuple[Workload, Rivals]:
    """The rival is Gillespie's algorithm, for all paths at once."""
    workload = workload_of(models.birth_death(), 50.0, 25)
    p = workload.model.args
    total = p["birth"] + p["death"]

    def event(state: Any) -> Any:
        t, n, key = state
        key, own = jax.random.split(key)
        wait, kind = jax.random.uniform(own, (2, NUM_SAMPLES), jnp.float32)
        t = t - jnp.log1p(-wait) / (total * n)
        change = jnp.where(kind < p["birth"] / total, 1, -1)
        return t, jnp.where(t < workload.t1, n + change, n), key

    @jax.jit
    def run(key: Any) -> Any:
        first = (jnp.zeros(NUM_SAMPLES), jnp.full(NUM_SAMPLES, 100.0), key)
        _, n, _ = lax.while_loop(lambda s: jnp.any(s[0] < workload.t1), event, first)
        return jnp.stack([n, n**2]).mean(axis=1)

    return workload, {SCAN: run}


def gains(cases: Iterable[Any]) -> Iterator[tuple[Any, ...]]:
    for case in cases:
        workload, others = case()
        others[SOBOL] = solver(workload, method=jpos.Sobol())
        scores = contest(workload, others, path_variance(workload))
        ours, plain = scores[OURS], scores[PLAIN]
        yield (
            case.__name__,
            workload.num_steps,
            *(
                scores[m].gain_over(plain) if m in scores else ""
                for m in (OURS, SOBOL, *RIVALS)
            ),
            plain.square_error / ours.square_error,
            ours.seconds,
            ours.first_call,
        )
        jax.clear_caches()


def step_errors() -> Iterator[tuple[Any, ...]]:
    """Beside coefficients that are switched off below the barrier."""
    workload, _ = barrier()

    def until_below(coefficient: Any) -> Any:
        return lambda t, s, p: jnp.where(s > p["barrier"], coefficient(t, s, p), 0)

    sde = workload.model.sde
    faked = jpos.SDE(until_below(sde.drift), until_below(sde.diffusion))
    faked = workload._replace(model=dataclasses.replace(workload.model, sde=faked))
    plain = {"method": jpos.Independent(), "scheme": jpos.Euler()}
    for num_steps in (4, 16, 64, 256):
        sizes = {"num_steps": num_steps, "num_samples": 2**16, "num_replicas": 8}
        key = jax.random.key(0)
        solutions = (workload.solve(key, **sizes), faked.solve(key, **sizes, **plain))
        errors = ((s.mean[-1] - workload.value[0], s.stderr[-1]) for s in solutions)
        yield num_steps, *(f"{error:.4f} ± {stderr:.4f}" for error, stderr in errors)


def main() -> None:
    machine()
    table(
        "Net gain", HEADER, gains((barrier, decision, merton, birth_death, sedimentation))
    )
    table(
        "The error of the barrier call", ["steps", "`Absorbing`", "`where`"], step_errors()
    )


if __name__ == "__main__":
    main()
