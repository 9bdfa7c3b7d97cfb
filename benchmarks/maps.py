"""Resets, updates and a manifold: the net gain beside special-purpose code."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.special
import scipy.stats

import jpos
from jpos import models

from .common import Workload, machine, table
from .events import HEADER, NUM_SAMPLES, Rivals, gains, rivals_of, touching


def _spike_count(t1: float, drive: float, b: float) -> float:
    """By renewal theory, for a time of several intervals between spikes."""

    def inner(u: float) -> float:
        def square(w: float) -> float:
            return np.exp(u * u - w * w) * scipy.special.erfcx(-w) ** 2

        return scipy.integrate.quad(square, u - 12, u)[0]

    rate = models.neuron(drive=drive, b=b).steady()["rate"]
    variance = 2 * np.pi * scipy.integrate.quad(inner, -drive / b, (1 - drive) / b)[0]
    return rate * t1 + (variance * rate**2 - 1) / 2


def neuron() -> tuple[Workload, Rivals]:
    """The rivals test the bridge, and reset at the end of the step."""
    sde = jpos.SDE(
        lambda t, s, p: jnp.stack([0.9 - s[0], 0.0]),
        lambda t, s, p: jnp.array([0.2, 0.0]),
        noise="scalar",
        boundary=jpos.Resetting(
            lambda t, s, p: 1 - s[0], lambda t, s, p: jnp.stack([0.0, s[1] + 1])
        ),
    )
    model = models.Model(sde, jpos.Point([0.0, 0.0]), lambda t, s, p: s[1])
    t1, num_steps = 16.0, 800
    dt = t1 / num_steps

    def step(x: Any, w: Any) -> Any:
        new = x[0] + (0.9 - x[0]) * dt + 0.2 * w[0]
        level = jax.scipy.stats.norm.cdf(w[1] / dt**0.5)
        fires = level <= touching(1 - x[0], 1 - new, 0.04 * dt)
        return jnp.where(fires, 0, new), x[1] + fires

    workload = Workload(model, t1, _spike_count(t1, 0.9, 0.2), num_steps, NUM_SAMPLES)
    return workload, rivals_of((0.0, 0.0), step, lambda x: x[1:], t1, num_steps, 2)


def asian() -> tuple[Workload, Rivals]:
    """A geometric mean of 10 fixings. The rivals take an exact step to each."""
    times = np.arange(1, 11) / 10
    fixing = jpos.Update(times, lambda t, s, p: s.at[1].add(jnp.log(s[0]) / 10))
    sde = jpos.SDE(
        lambda t, s, p: jnp.stack([0.03 * s[0], 0.0]),
        lambda t, s, p: jnp.stack([0.2 * s[0], 0.0]),
        noise="scalar",
        updates=fixing,
    )

    def price(x: Any) -> Any:
        return np.exp(-0.06) * jnp.maximum(jnp.exp(x[1:]) - 100, 0)

    def step(x: Any, w: Any) -> Any:
        new = x[0] + 0.001 + 0.2 * w[0]
        return new, x[1] + new / 10

    mean, std = 0.01 * times.mean(), 0.2 * np.minimum.outer(times, times).mean() ** 0.5
    above, weighted = scipy.stats.norm.cdf([mean / std, mean / std + std])
    value = 100 * np.exp(-0.06) * (np.exp(mean + std**2 / 2) * weighted - above)
    model = models.Model(sde, jpos.Point([100.0, 0.0]), lambda t, s, p: price(s))
    workload = Workload(model, 1.0, value, 10, NUM_SAMPLES)
    return workload, rivals_of((np.log(100), 0.0), step, price, 1.0, 10)


def _sphere(diffusion: Any, **form: Any) -> tuple[Workload, Rivals]:
    """The rivals normalise a step along the tangent."""
    start = np.eye(10)[0]
    sde = jpos.SDE(
        lambda t, x, p: 0.0, diffusion, manifold=lambda t, x, p: x @ x - 1, **form
    )
    model = models.Model(sde, jpos.Point(start), lambda t, x, p: jnp.sum((x - start) ** 2))

    def step(x: Any, w: Any) -> Any:
        new = x + w - x * jnp.sum(x * w, axis=0)
        return new / jnp.linalg.norm(new, axis=0)

    workload = Workload(model, 5.0, 2 - 2 * np.exp(-22.5), 50, NUM_SAMPLES // 4)
    sizes = workload.t1, workload.num_steps, 10, workload.num_samples
    return workload, rivals_of(tuple(start), step, lambda x: 2 - 2 * x[:1], *sizes)


def sphere() -> tuple[Workload, Rivals]:
    return _sphere(lambda t, x, p: 1.0)


def projector() -> tuple[Workload, Rivals]:
    """The same motion, with the projector written out."""
    return _sphere(
        lambda t, x, p: jnp.eye(10) - jnp.outer(x, x) / (x @ x),
        noise="matrix",
        calculus="stratonovich",
    )


CASES = {case.__name__: case for case in (neuron, asian, sphere, projector)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    machine()
    table("Net gain", HEADER, gains(CASES[name] for name in parser.parse_args().cases))


if __name__ == "__main__":
    main()
