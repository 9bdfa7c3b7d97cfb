"""Net gain on each workload, for jpos and for rivals that take as many Euler steps."""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.stats.qmc

import jpos
from tests import reference

from . import figures, rivals, workloads
from .common import W1, Workload, machine, race, table, temporary_bytes, timed
from .contest import (
    OURS,
    PLAIN,
    SOBOL,
    SOBOL_EULER,
    Score,
    contest,
    path_variance,
    sobol_solvers,
    solver,
    true_value,
)
from .workloads import CASES

SCAN, DIFFRAX, PAIRS, POINTS, ARRAY = RIVALS = (
    "hand-written scan",
    "diffrax",
    "antithetic pairs",
    "hand-written Sobol",
    "Array-RQMC",
)
COLOURS = {
    OURS: figures.POS,
    PLAIN: figures.PLAIN,
    SCAN: "C7",
    PAIRS: "C5",
    POINTS: "C4",
    SOBOL: "C9",
    ARRAY: "C6",
}
COLUMNS = (OURS, SOBOL, SOBOL_EULER, *RIVALS)
PLOTTED = ("M2", "M3", "M4", "M6", "M8", "W1")


def rivals_of(name: str, size: int) -> dict[str, Any]:
    _, workload, equation = CASES[name]
    peer = (equation, workload.t1, workload.num_steps, size)
    found = {SCAN: rivals.euler(*peer), PAIRS: rivals.euler(*peer, antithetic=True)}
    if size == workload.num_samples:
        found[DIFFRAX] = rivals.diffrax_euler(*peer)
    if (workload.num_steps + 1) * equation.num_noises <= scipy.stats.qmc.Sobol.MAXDIM:
        found[POINTS] = rivals.sobol(*peer)
    found |= sobol_solvers(workload._replace(num_samples=size))
    return found | ({ARRAY: rivals.array_rqmc(*peer)} if workload is W1 else {})


def draw(ax: Any, title: str, rounds: list[dict[str, Score]]) -> None:
    for method, colour in COLOURS.items():
        if method in rounds[0]:
            _, seconds, squares = zip(*(scores[method] for scores in rounds), strict=True)
            ax.loglog(
                seconds, np.sqrt(squares), "o-", color=colour, label=method.replace("`", "")
            )
    ax.set(title=title[0].upper() + title[1:], xlabel="seconds", ylabel="error")


def gains(names: list[str], axes: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    for name in names:
        title, workload, _ = CASES[name]
        variance, full = path_variance(workload), workload.num_samples
        workload = workload._replace(value=true_value(workload))
        rounds = [
            contest(
                workload._replace(num_samples=size),
                rivals_of(name, size),
                variance,
                like_plain=(SCAN, DIFFRAX),
            )
            for size in ([full // 16, full // 4] if name in axes else []) + [full]
        ]
        if name in axes:
            draw(axes[name], title, rounds)
        scores = rounds[-1]
        ours, plain = scores[OURS], scores[PLAIN]
        yield (
            f"{name} {title}",
            *(scores[m].gain_over(plain) if m in scores else "" for m in COLUMNS),
            plain.square_error / ours.square_error,
            ours.seconds,
            ours.first_call,
        )
        jax.clear_caches()


def linear_with_step_error() -> Workload:
    _, workload, equation = CASES["M1"]
    matrix = np.asarray(equation.drift(np.eye(50)))
    flow = scipy.linalg.expm(matrix)
    steady = scipy.linalg.solve_continuous_lyapunov(matrix, -np.eye(50))
    exact = flow.sum(axis=1) ** 2 + np.diag(steady - flow @ steady @ flow.T)
    return workload._replace(value=exact)


def variations() -> Iterator[tuple[Any, ...]]:
    heston = CASES["W3"].workload
    model = heston.model
    learn = functools.partial(
        jpos.learn_observables,
        t1=heston.t1,
        measure=model.measure,
        args=model.args,
        num_steps=heston.num_steps,
        key=jax.random.key(1234),
    )
    training, learned = timed(learn, model.sde, model.initial)
    from_point = workloads.one_dimensional(
        lambda x: x - x**3, lambda x: 1.0, lambda x: x**2, 1.0, 0.5, 0.0
    )
    cases = {
        "M1 against its exact value": (linear_with_step_error(), {}),
        "double well from a point, `x^2` at t = 1": (from_point, {}),
        **{name: (workload, {}) for name, workload in workloads.multiplicative().items()},
        f"W3 with observables learned in {training:.0f} s": (
            heston,
            {"observables": learned},
        ),
    }
    for name, (workload, settings) in cases.items():
        scores = contest(workload, {}, path_variance(workload), **settings)
        yield name, scores[OURS].gain_over(scores[PLAIN])


def scaling() -> Iterator[tuple[Any, ...]]:
    solvers = {n: solver(workloads.ring(n, 256).workload) for n in (500, 2000, 8000)}
    for sites, (_, seconds, _) in race(solvers, 3).items():
        memory = temporary_bytes(solvers[sites], jax.random.key(0))
        yield sites, 1e9 * seconds / (sites * 256 * 50), memory / (sites * 256)


def fokker_planck() -> Iterator[tuple[Any, ...]]:
    solve = functools.partial(
        reference.expectation, t1=4.0, mean=0.5, std=0.5, bounds=(-6, 6)
    )
    seconds, value = min(
        timed(solve, lambda x: x - x**3, np.ones_like, np.square) for _ in range(3)
    )
    yield seconds, f"{abs(value - W1.value):.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, help="these rows, with no plot")
    only = parser.parse_args().only
    machine()
    header = ["", *COLUMNS, "error² is less by", "seconds", "first call"]
    if only:
        table("Net gain", header, gains(only, {}))
        return
    title = "Error against running time, for three ensemble sizes. Lower is better."
    with figures.picture("gain", 2, 3, title) as grid:
        axes = dict(zip(PLOTTED, grid.ravel(), strict=True))
        table("Net gain", header, gains(list(CASES), axes))
    table("Variations", ["", "net gain"], variations())
    table("For each site and path", ["sites", "ns a step", "bytes"], scaling())
    table("W1 by Chebyshev collocation", ["seconds", "error"], fokker_planck())


if __name__ == "__main__":
    main()
