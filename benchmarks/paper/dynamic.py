"""Sections 7 and 8: whole runs of the paper's four equations."""

from typing import Any

import jax
import numpy as np

import jpos
from jpos import models

from ..common import keys
from ..figures import picture
from .shared import COMBINED, LABELS, METHODS, NAMES, PAPER, Findings, against, slope, span

# Different markers stay visible where two methods agree.
STYLES = {
    name: METHODS[name] | {"marker": m} for name, m in zip(METHODS, "sox", strict=True)
}


def final_means(model: models.Model, runs: int, **settings: Any) -> Any:
    own = {"args": model.args, "measure": model.measure}
    means = [
        jpos.solve(model.sde, model.initial, key=key, **own, **settings).mean
        for key in keys(runs)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *means)


def errors(model: models.Model, runs: int, **settings: Any) -> tuple[Any, Any]:
    """The mean absolute errors of the ten observables, and of eight cumulants."""
    means = final_means(model, runs, **PAPER, **settings)
    known = model.exact(settings["t1"]) if model.exact else model.steady()
    found, exact = (
        np.array([values[name] for name in NAMES]).T for values in (means, known)
    )
    cumulants = jpos.cumulants(found[:, :8]) - jpos.cumulants(exact[:8])[None]
    return np.abs(found - exact).mean(axis=0), np.abs(cumulants).mean(axis=0)


def equations(full: bool) -> Findings:
    sizes = [1024, 16384, 131072] if full else [512, 2048, 8192]
    steps, runs = (12_500, 120) if full else (5000, 12)
    cases = {
        "linear": (models.ornstein_uhlenbeck(), 1.0, 80_000 if full else 4000, 8),
        "double well": (models.double_well(), 25.0 if full else 10.0, steps, runs),
        "irregular": (models.irregular_drift(), 25.0 if full else 10.0, steps, runs),
    }
    with picture("paper_equations", 3, 3) as axes:
        for (name, (model, t1, steps, runs)), (a, b, c) in zip(
            cases.items(), axes, strict=True
        ):
            results = {
                type(method).__name__: [
                    errors(
                        model, runs, t1=t1, num_steps=steps, num_samples=size, method=method
                    )
                    for size in sizes
                ]
                for method in (jpos.Independent(), COMBINED, jpos.Individual())
            }
            for method, by_size in results.items():
                # The observables are no sequence, so no line joins them.
                style = STYLES[method] | {"linestyle": "none"}
                a.semilogy(LABELS, by_size[-1][0], **style)
                b.semilogy(LABELS[:8], by_size[-1][1], **style)
            title = f"{name}, N = {sizes[-1]:,}"
            a.set(title=title, xlabel="moment or function", ylabel="mean error")
            b.set(title=title, xlabel="cumulant", ylabel="mean error")
            second = {
                method: [moments[1] for moments, _ in by_size]
                for method, by_size in results.items()
            }
            curves = [(STYLES[method], values) for method, values in second.items()]
            title = f"{name}, second moment"
            against(c, sizes, curves, title=title, xlabel="N", ylabel="mean error")
            plain = results.pop("Independent")[-1]
            for method, by_size in results.items():
                moments, cumulants = (
                    p / e for p, e in zip(plain, by_size[-1], strict=True)
                )
                yield f"{name}, {method}: moments 1 to 6 better by", span(moments[:6])
                yield f"{name}, {method}: moments 7 and 8", span(moments[6:8])
                yield (
                    f"{name}, {method}: exp and abs",
                    "{:.3g}, {:.3g}".format(*moments[8:]),
                )
                yield (
                    f"{name}, {method}: cumulants 1 to 6; 7 and 8",
                    f"{span(cumulants[:6])}; {span(cumulants[6:])}",
                )
                yield (
                    f"{name}, {method}: slope of the second moment's error",
                    slope(sizes, second[method]),
                )


def laser(full: bool) -> Findings:
    noises = 0.01 * 2.0 ** np.arange(11)
    t1, steps, size, runs = (25.0, 12_500, 131072, 120) if full else (10.0, 5000, 2048, 8)
    settings = {
        "t1": t1,
        "num_steps": steps,
        "num_samples": size,
        "scheme": jpos.Euler(),
        "observables": jpos.Moments(4),
    }
    curves = {
        type(method).__name__: np.array(
            [
                np.abs(
                    final_means(model, runs, method=method, **settings) - model.steady()
                ).mean()
                for model in (models.laser(b=float(b)) for b in noises)
            ]
        )
        for method in (jpos.Independent(), COMBINED)
    }
    with picture("paper_laser", 1, 1) as ((ax,),):
        styled = [(STYLES[method], values) for method, values in curves.items()]
        against(ax, noises, styled, xlabel="b", ylabel="mean error of the photon number")
    for b, ratio in zip(noises, curves["Independent"] / curves["Combined"], strict=True):
        yield f"error smaller by, b = {b:g}", float(ratio)
