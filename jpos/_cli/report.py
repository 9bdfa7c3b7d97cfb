"""A run's results as a printed table, a CSV file and a figure."""

import csv
import io
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .. import plot
from .._results import text
from .._results.estimate import Estimate
from .._results.files import atomic
from .._results.solution import Solution
from ..models import Model


class Row(NamedTuple):
    """One quantity at one time. What is not known is NaN."""

    quantity: str
    t: float
    value: float
    error: float
    plain_value: float
    plain_error: float
    exact: float
    steady: float


def tabulate(
    result: Solution | Estimate, plain: Solution | None, model: Model
) -> list[Row]:
    if isinstance(result, Estimate):
        ts = [result.settings["t1"]]
        value, error = jax.tree.map(
            lambda leaf: np.asarray(leaf)[None], (result.value, result.error)
        )
    else:
        ts, value, error = np.asarray(result.ts).tolist(), result.mean, result.stderr
    value, error = jax.device_get((value, error))
    unknown = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), value)

    def over_time(known: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda like, *rows: np.array(rows, like.dtype), value, *known)

    columns = (
        error,
        *((unknown, unknown) if plain is None else (plain.mean, plain.stderr)),
        unknown if model.exact is None else over_time([model.exact(t) for t in ts]),
        unknown if model.steady is None else over_time([model.steady()] * len(ts)),
    )
    entries = list(text.real_entries(value, *columns, leading=1))
    return [
        Row(name, t, *(float(column[i]) for column in numbers))
        for i, t in enumerate(ts)
        for name, *numbers in entries
    ]


def as_text(rows: list[Row]) -> str:
    """The rows of the last time, side by side."""
    rows = [row for row in rows if row.t == rows[-1].t]
    columns = {f"t = {rows[0].t:g}": [row.quantity for row in rows]}
    columns["POS"] = [text.with_error(row.value, row.error) for row in rows]
    if not np.isnan(rows[0].plain_value):
        plain = [text.with_error(row.plain_value, row.plain_error) for row in rows]
        columns["plain Monte Carlo"] = plain
    for field, title in (("exact", "exact"), ("steady", "exact (steady state)")):
        if not np.isnan(getattr(rows[0], field)):
            columns[title] = [f"{getattr(row, field):.9g}" for row in rows]
    cells = [[title, *column] for title, column in columns.items()]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("   ".join(line).rstrip() for line in zip(*padded, strict=True))


def write_csv(path: Path, name: str, rows: list[Row]) -> None:
    text = io.StringIO(newline="")
    writer = csv.writer(text)
    writer.writerow(["name", *Row._fields])
    writer.writerows([_cell(value) for value in (name, *row)] for row in rows)
    with atomic(path) as file:
        file.write(text.getvalue().encode())


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if np.isnan(value) else repr(value)
    # A spreadsheet would run such text as a formula.
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in (
        "\t",
        "\r",
    )
    return f"'{value}" if is_formula else value


def write_figure(
    path: Path, name: str, result: Solution | Estimate, model: Model, rows: list[Row]
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(
        figsize=(13, 4) if isinstance(result, Solution) else (6.4, 4), layout="constrained"
    )
    figure.suptitle(name, parse_math=False)
    if isinstance(result, Solution):
        left, middle, right = figure.subplots(1, 3)
        plot.means(result, left, exact=model.exact)
        if (
            max(abs(row.value) for row in rows)
            > 20 * np.median([abs(row.value) for row in rows])
            > 1
        ):
            left.set_yscale("symlog")
        plot.distribution(result, middle)
        plot.newton(result, right)
    else:
        ax = figure.subplots()
        names, values, errors = zip(
            *((r.quantity, r.value, r.error) for r in rows), strict=True
        )
        ax.errorbar(names, values, errors, fmt="o", capsize=4)
        ax.set(ylabel=f"mean at t = {rows[0].t:g}, with its 95% error")
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=110)
