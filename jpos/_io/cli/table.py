"""Results as rows, for the screen and for a CSV file."""

import csv
import io
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jpos._api.results import text
from jpos._api.results.estimate import Estimate
from jpos._api.results.solution import Solution
from jpos._io.files import atomic
from jpos._run.outcomes import RESULTS

from .cases import Case
from .run import Outcome


class Row(NamedTuple):
    """One real quantity at one time of one case. A number that is not known is NaN.

    Attributes:
        quantity: The name of an entry of the measure.
        t: The time.
        value: The mean by the chosen method.
        error: The standard error of `value`, or its total error if a tolerance was given.
        plain_value: The mean by plain Monte Carlo.
        plain_error: The standard error of `plain_value`.
        exact: The model's exact value.
        steady: The model's exact value in the steady state.
        total_error: The total error of `value`, at 95% confidence.
        plain_total_error: The total error of `plain_value`, at 95% confidence.
        swept: The value of each swept parameter.
    """

    quantity: str
    t: float
    value: float
    error: float
    plain_value: float
    plain_error: float
    exact: float
    steady: float
    total_error: float
    plain_total_error: float
    swept: dict[str, Any]

    @property
    def bound(self) -> float:
        """The error to show: the total error if it was measured, or the standard error."""
        return self.error if np.isnan(self.total_error) else self.total_error

    @property
    def plain_bound(self) -> float:
        return self.plain_error if np.isnan(self.total_error) else self.plain_total_error


def tabulate(case: Case, outcome: Outcome) -> list[Row]:
    """Return a row for each time and each real quantity of a case's outcome."""
    (result, plain), model = outcome, case.model
    if isinstance(result, Estimate):
        ts = [result.settings["t1"]]
        value, error = jax.tree.map(
            lambda leaf: np.asarray(leaf)[None], (result.value, result.error)
        )
    else:
        ts, value, error = np.asarray(result.ts).tolist(), result.mean, result.stderr
    value, error = jax.device_get((value, error))
    unknown = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), value)

    def over_time(trees: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda like, *rows: np.array(rows, like.dtype), value, *trees)

    def total(result: Solution | Estimate | None) -> PyTree:
        if isinstance(result, Estimate):
            return error
        return (
            unknown if result is None or result.total_error is None else result.total_error
        )

    # A model's formula need not have a limit, unless a steady state has been found.
    has_exact = np.isfinite(ts[-1]) or result.result == RESULTS.successful
    columns = (
        error,
        *((unknown, unknown) if plain is None else (plain.mean, plain.stderr)),
        over_time(list(map(model.exact, ts))) if model.exact and has_exact else unknown,
        unknown if model.steady is None else over_time([model.steady()] * len(ts)),
        total(result),
        total(plain),
    )
    entries = list(text.real_entries(value, *columns, leading=1))
    return [
        Row._make((name, t, *(float(column[i]) for column in numbers), case.swept))
        for i, t in enumerate(ts)
        for name, *numbers in entries
    ]


def as_text(rows: list[Row], label: str | None) -> str:
    """Return the rows of the last time as a table with aligned columns.

    `label` heads the column of the chosen method, and is `None` if only plain Monte Carlo
    ran.
    """
    rows = [row for row in rows if row.t == rows[-1].t]
    columns = {name: [str(row.swept[name]) for row in rows] for name in rows[0].swept}
    cells = [[title, *column] for title, column in columns.items()]
    cells.append([f"t = {rows[0].t:g}", *(row.quantity for row in rows)])
    if label:
        cells.append([label, *(text.with_error(row.value, row.bound) for row in rows)])
    if not all(np.isnan(row.plain_value) for row in rows):
        plain = (text.with_error(row.plain_value, row.plain_bound) for row in rows)
        cells.append(["plain Monte Carlo", *plain])
    for field, title in (("exact", "exact"), ("steady", "exact (steady state)")):
        if not all(np.isnan(getattr(row, field)) for row in rows):
            cells.append([title, *(f"{getattr(row, field):.12g}" for row in rows)])
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("   ".join(line).rstrip() for line in zip(*padded, strict=True))


def write_csv(path: Path, name: str, rows: list[Row]) -> None:
    """Write the rows as CSV, with `name` first and a column for each swept parameter."""
    fixed = ["name", *Row._fields[:-1]]
    swept = [f"parameters.{key}" if key in fixed else key for key in rows[0].swept]
    text = io.StringIO(newline="")
    writer = csv.writer(text)
    writer.writerow(map(_cell, fixed + swept))
    writer.writerows(map(_cell, (name, *row[:-1], *row.swept.values())) for row in rows)
    with atomic(path) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def _cell(value: Any) -> str:
    """Return the text of a CSV cell, which is empty for NaN."""
    if not isinstance(value, str):
        return "" if isinstance(value, float) and np.isnan(value) else repr(value)
    # A spreadsheet would run such text as a formula.
    is_formula = value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula or value.startswith(("\t", "\r")) else value
