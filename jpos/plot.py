"""Plots of results.

Each function takes an optional matplotlib axes, and returns the axes used. Matplotlib is
imported only when one of the functions is called.
"""

import itertools
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from ._api.results import text
from ._api.results.estimate import Estimate
from ._api.results.solution import Solution, refuse_batch
from ._io.drawing import label_two_decades, verbatim

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["distribution", "error_against_cost", "means", "newton"]

_MAX_CURVES = 10


def _axes(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new figure if it is `None`."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("`jpos.plot` needs matplotlib: pip install matplotlib") from error
    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def means(
    solution: Solution,
    ax: "Axes | None" = None,
    *,
    exact: Callable[[float], PyTree] | None = None,
) -> "Axes":
    """Plot the first ten means against time, with bands of their total error.

    Where the total error has no bound, the band is left out and the legend says so. A
    solution without a total error gets bands of two standard errors.

    A batch from `vmap` gets a line for each run. `exact`, a function of time shaped like
    the measure, is drawn dashed.
    """
    ax, curves = _axes(ax), list(itertools.islice(_curves(solution), _MAX_CURVES))
    for name, ts, mean, width in curves:
        (line,) = ax.plot(ts, mean, marker="o" if len(ts) < 15 else None, label=name)
        if len(ts) == 1:
            ax.errorbar(ts, mean, width, color=line.get_color(), capsize=4)
        ax.fill_between(
            ts, mean - width, mean + width, color=line.get_color(), alpha=0.25, lw=0
        )
    if exact is not None:
        first, last = np.min(solution.ts), np.max(solution.ts)
        times = np.linspace(first, last, 100 if first < last else 1)
        known = jax.tree.map(
            lambda like, *values: np.array(values, like.dtype),
            solution.mean,
            *[exact(float(t)) for t in times],
        )
        style = "k--" if first < last else "kx"
        for i, (_, curve) in enumerate(
            list(text.real_entries(known, leading=1))[:_MAX_CURVES]
        ):
            ax.plot(times, curve, style, lw=1, label=None if i else "exact")
    # One bare number has no name, and several have theirs in the legend.
    is_named = len(curves) == 1 and curves[0][0] != text.UNNAMED
    ax.set_xlabel("t")
    verbatim(ax.set_ylabel(f"mean of {curves[0][0]}" if is_named else "mean"))
    _legend(ax)
    return ax


def _curves(solution: Solution) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the name, times, mean and band half-width of each real entry of each run."""
    total = solution.total_error
    error, factor = (solution.stderr, 2) if total is None else (total, 1)
    parts = jax.device_get((solution.ts, solution.mean, error))
    for index in np.ndindex(np.shape(solution.ts)[:-1]):
        ts, *columns = jax.tree.map(operator.itemgetter(index), parts)
        order, run = np.argsort(ts), f", run {','.join(map(str, index))}" if index else ""
        for name, mean, error in text.real_entries(*columns, leading=1):
            is_unbounded = np.isinf(error)
            name += run + " (error not bounded)" * bool(is_unbounded.any())
            width = factor * np.where(is_unbounded, np.nan, error)
            yield name, ts[order], mean[order], width[order]


def _legend(ax: "Axes") -> None:
    """Draw the legend beside the axes, where it hides no data."""
    # Left to itself, matplotlib hides every name that begins with an underscore.
    unnamed = re.compile(r"_child\d+|_nolegend_|_container\d+")
    handles = ax.get_legend_handles_labels()[0]
    handles += [
        line
        for line in ax.lines
        if line not in handles and not unnamed.fullmatch(str(line.get_label()))
    ]
    place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    legend = ax.legend(handles, ["name"] * len(handles), fontsize="small", **place)
    for label, handle in zip(legend.get_texts(), handles, strict=True):
        label.set_text(handle.get_label())
        verbatim(label)


def distribution(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    """Plot a histogram of the states at `t1`, in at most the first two real coordinates.

    Weighted states get a logarithmic scale, which shows their tail.
    """
    refuse_batch("solution", solution)
    ax = _axes(ax)
    coordinates = text.real_entries(solution.samples, leading=2, default="x")
    (name, first), *others = coordinates
    is_weighted = solution.weights is not None
    weights = (
        np.ones(first.size) if solution.weights is None else np.ravel(solution.weights)
    )
    if others:
        cells: Any = {"gridsize": 50, "cmap": "Blues", "reduce_C_function": np.sum}
        bins = "log" if is_weighted else None
        ax.hexbin(
            first.ravel(), others[0][1].ravel(), weights, bins=bins, mincnt=1, **cells
        )
    else:
        ax.hist(first.ravel(), bins=80, density=True, weights=weights, log=is_weighted)
    verbatim(ax.set_xlabel(name), ax.set_ylabel(others[0][0] if others else "density"))
    return ax


def newton(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    """Plot the Newton iterations per step, and the fraction of unmatched steps.

    Both are averaged over each interval between save times.
    """
    refuse_batch("solution", solution)
    ax, settings = _axes(ax), solution.settings
    ts, first = np.unique(np.asarray(solution.ts), return_index=True)
    later = ts > settings["t0"]
    edges = np.concatenate([[settings["t0"]], ts[later]])
    grid = settings.get("step_ts", [settings["t0"], settings["t1"]])
    steps = np.diff(
        np.interp(edges, grid, np.linspace(0, settings["num_steps"], len(grid)))
    )
    for stat, label in (
        ("iterations_so_far", "iterations"),
        ("unmatched_so_far", "unmatched"),
    ):
        counts = np.diff(np.asarray(solution.stats[stat])[first][later], prepend=0)
        ax.stairs(counts / steps, edges, baseline=None, lw=2, label=label)
    ax.set(xlabel="t", ylabel="count per step")
    _legend(ax)
    return ax


def error_against_cost(
    results: Sequence[Solution | Estimate] | Mapping[str, Sequence[Solution | Estimate]],
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the largest error of each result against its number of trajectory steps.

    The error is `error` for an estimate, and `total_error` for a solution, or `stderr` if
    it has none. A dictionary of lists of results gives one labelled curve each.
    """
    ax = _axes(ax)
    if isinstance(results, Solution | Estimate):
        results = [results]
    groups = results if isinstance(results, Mapping) else {None: results}
    for label, group in groups.items():
        costs, errors = zip(*sorted(map(_cost_and_error, group)), strict=True)
        ax.loglog(costs, errors, "o-", label=label)
    ax.set(xlabel="steps x samples x replicas", ylabel="error")
    label_two_decades(ax)
    if isinstance(results, Mapping):
        _legend(ax)
    return ax


def _cost_and_error(result: Solution | Estimate) -> tuple[int, float]:
    """Return the number of trajectory steps of `result`, and its largest error."""
    is_solution = isinstance(result, Solution)
    sizes: Any = result.settings if is_solution else vars(result)
    error = result.total_error if is_solution else result.error
    if is_solution and error is None:
        if sizes["num_replicas"] < 2:
            raise ValueError(
                "`results` need an error to plot. Solve with `total_error=True`, or with "
                "`num_replicas` above 1."
            )
        error = result.stderr
    errors = jax.tree.leaves(error)
    cost = sizes["num_steps"] * sizes["num_samples"] * sizes["num_replicas"]
    return cost, max(float(np.max(leaf)) for leaf in errors)
