"""Error against time for each workload, for jpos and its rivals.

Gain = (seconds x variance of the faster plain Euler) / (seconds x squared error). The
rivals' step bias is forgiven; that of jpos and of the paper's method is not.
"""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jpos
from jpos import models
from tests import reference

from . import rivals
from .common import (
    IMAGES,
    RING100,
    W1,
    W2,
    W3,
    W4,
    Workload,
    machine,
    race,
    rms,
    table,
    timed,
)

SEEDS = 16
PAPER, OURS = "the paper's method", "jpos"
WORKLOADS = {
    "W1 double well": (W1, rivals.double_well(), jpos.Moments(6)),
    "W2 laser": (W2, rivals.LASER, jpos.Moments(4)),
    "W3 Heston": (W3, rivals.HESTON, jpos.Moments(4)),
    "W4 ten sites": (W4, rivals.ring(10), jpos.Moments(1)),
    "100 sites": (RING100, rivals.ring(100), None),
}
METHODS = ("Euler", "diffrax", "antithetic", "Sobol", "Array-RQMC", PAPER, OURS)


def learned(workload: Workload) -> tuple[float, Any]:
    model = workload.model
    learn = functools.partial(
        jpos.learn_observables,
        t1=workload.t1,
        measure=model.measure,
        args=model.args,
        num_steps=workload.num_steps,
        key=jax.random.key(1234),
    )
    return timed(learn, model.sde, model.initial)


def compare(
    workload: Workload,
    equation: rivals.Equation,
    size: int,
    observables: Any,
    others: dict[str, Any],
) -> dict[str, tuple[float, ...]]:
    """The first call's seconds, warm seconds, error and gain of each method."""
    peer = (equation, workload.t1, workload.peer_steps, size)
    functions = {
        "Euler": rivals.euler(*peer),
        "diffrax": rivals.diffrax_euler(*peer),
    } | others
    functions[OURS] = lambda key: workload.solve(
        key, num_samples=size, observables=observables
    ).mean[-1]
    results = race(functions, SEEDS)
    # The spread between single trajectories gives the peer's variance more precisely.
    plain = float(jnp.std(rivals.euler_values(*peer, jax.random.key(0)))) / size**0.5
    budget = min(results["Euler"][1], results["diffrax"][1]) * plain**2
    rows = {}
    for name, (first, seconds, values) in results.items():
        error = (
            rms(values - workload.value)
            if name in (PAPER, OURS)
            else np.std(values, ddof=1)
        )
        error = plain if name in ("Euler", "diffrax") else float(error)
        rows[name] = (first, seconds, error, budget / (seconds * error**2))
    return rows


def contest(name: str, size: int, observables: Any) -> dict[str, tuple[float, ...]]:
    workload, equation, moments = WORKLOADS[name]
    peer = (equation, workload.t1, workload.peer_steps, size)
    others = {
        "antithetic": rivals.euler(*peer, antithetic=True),
        "Sobol": rivals.sobol(*peer),
    }
    if workload is W1:
        others["Array-RQMC"] = rivals.array_rqmc(*peer)
    if moments is not None:
        paper = {
            "method": jpos.Combined(targets="generator"),
            "scheme": jpos.Euler(),
            "observables": moments,
            "num_steps": workload.peer_steps,
        }
        others[PAPER] = lambda key: workload.solve(key, num_samples=size, **paper).mean[-1]
    return compare(workload, equation, size, observables, others)


def workloads(figure: Figure) -> Iterator[tuple[Any, ...]]:
    axes = figure.subplots(2, 3).ravel()
    for ax, (name, (workload, _, _)) in zip(axes, WORKLOADS.items(), strict=False):
        training, observables = learned(workload) if workload is W3 else (0.0, None)
        rounds = [
            contest(name, workload.num_samples // part, observables) for part in (8, 1)
        ]
        for i, method in enumerate(METHODS):
            if method in rounds[0]:
                _, seconds, errors, _ = zip(*(rows[method] for rows in rounds), strict=True)
                ax.loglog(
                    seconds,
                    errors,
                    "o-",
                    color=f"C{i}" if method != OURS else "k",
                    label=method,
                )
        ax.set(title=name, xlabel="seconds", ylabel="error")
        ax.tick_params(which="minor", labelbottom=False)
        rows = rounds[-1]
        first, seconds, error, _ = rows[OURS]
        gains = (
            f"{rows[method][3]:.2g}" if method in rows else "" for method in METHODS[2:]
        )
        yield (
            name,
            *gains,
            f"{error:.1e}",
            seconds,
            f"{first:.1f}" + (f" + {training:.0f}" if training else ""),
        )
    axes[-1].axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center")


def one_dimensional(
    drift: Any, diffusion: Any, measure: Any, t1: float, mean: float, std: float
) -> Any:
    value = reference.expectation(
        drift, diffusion, measure, t1=t1, mean=mean, std=std, bounds=(-9, 9), size=300
    )
    model = models.Model(
        jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: diffusion(x)),
        jpos.Normal(mean, std) if std else jpos.Point(mean),
        lambda t, x, args: measure(x),
    )
    equation = rivals.Equation(
        lambda z: mean + std * z[0], drift, lambda x, w: diffusion(x) * w[0], measure, 1
    )
    return W1._replace(model=model, t1=t1, value=value), equation, None


def multiplicative() -> dict[str, Any]:
    return {
        "`(1 - x - 0.3 x^3) dt + 0.6 sqrt(1 + x^2/2) dW`, `x^2` at t = 2": one_dimensional(
            lambda x: 1 - x - 0.3 * x**3,
            lambda x: 0.6 * (1 + x * x / 2) ** 0.5,
            lambda x: x**2,
            2.0,
            -1.0,
            0.3,
        ),
        "`(2x/(1 + x^2) - x) dt + (1 + 1/(1 + x^2))/2 dW`, `x^4` at t = 3": one_dimensional(
            lambda x: -x + 2 * x / (1 + x * x),
            lambda x: 0.5 + 0.5 / (1 + x * x),
            lambda x: x**4,
            3.0,
            0.3,
            0.4,
        ),
    }


def variations() -> Iterator[tuple[Any, ...]]:
    heston = models.heston(strike=120, v0=0.04, theta=0.06, kappa=1.0, xi=0.3, rho=-0.7)
    other = W3._replace(model=heston, value=heston.exact(1.0))
    other_equation = rivals.HESTON._replace(
        start=lambda z: (jnp.full_like(z[0], np.log(100)), jnp.full_like(z[0], 0.04)),
        drift=lambda x: (-jnp.maximum(x[1], 0) / 2, 0.06 - x[1]),
        measure=lambda x: jnp.maximum(jnp.exp(x[0]) - 120, 0),
    )
    cases = {
        "double well from a point, `x^2` at t = 1": one_dimensional(
            lambda x: x - x**3, lambda x: 1.0, lambda x: x**2, 1.0, 0.5, 0.0
        ),
        **multiplicative(),
        "Heston, strike 120, `v0` 0.04, `theta` 0.06, `kappa` 1, learned": (
            other,
            other_equation,
            learned(other)[1],
        ),
        "W3 with the defaults": (W3, rivals.HESTON, None),
    }
    for name, (workload, equation, observables) in cases.items():
        _, _, error, gain = compare(
            workload, equation, workload.num_samples, observables, {}
        )[OURS]
        yield name, f"{gain:.2g}", f"{error:.1e}"


def fokker_planck() -> Iterator[tuple[Any, ...]]:
    solve = functools.partial(
        reference.expectation, t1=4.0, mean=0.5, std=0.5, bounds=(-6, 6)
    )
    seconds, value = min(
        timed(solve, lambda x: x - x**3, np.ones_like, np.square) for _ in range(3)
    )
    yield seconds, f"{abs(value - W1.value):.0e}"


if __name__ == "__main__":
    machine()
    if "variations" not in sys.argv:
        figure = Figure(figsize=(12, 7), layout="constrained")
        table(
            "Gain", ["", *METHODS[2:], "error", "seconds", "first call"], workloads(figure)
        )
        figure.savefig(IMAGES / "gain.png", dpi=90)
    table("Other equations", ["", "gain", "error"], variations())
    table("W1 by Chebyshev collocation", ["seconds", "error"], fokker_planck())
