"""The command's figure: the means above, and below their errors, where methods differ."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jpos._io.drawing import label_two_decades, verbatim
from jpos._io.files import atomic

from .table import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most quantities that are drawn.
_MAX_QUANTITIES = 4
# The most characters of a curve's label that get room, and of tick labels that stay level.
_MAX_NOTE = 24
# Errors this many decades below the largest are rounding, and lie off the scale.
_MAX_DECADES = 8
_POS = {"color": "C0", "marker": "o", "markersize": 3.5, "zorder": 3}
_PLAIN = {"label": "plain Monte Carlo", "color": "C1", "marker": "s", "markersize": 5}
_EXACT = {"label": "exact", "color": "black", "linestyle": "--", "zorder": 4}
_STEADY = _EXACT | {"label": "exact steady state", "color": "grey", "linestyle": ":"}


class _Curve(NamedTuple):
    """Rows that differ only in the time, or only in the first parameter of a sweep.

    Attributes:
        label: The values of the other swept parameters, as text.
        x: The abscissa of each row: a time, the parameter's value, or an index into
            `names`.
        rows: The rows, in the order of `x`.
        names: The parameter's values as text, unless all of them are finite numbers.
    """

    label: str
    x: list[Any]
    rows: list[Row]
    names: Sequence[str] = ()

    def column(self, field: str) -> np.ndarray:
        return np.array([getattr(row, field) for row in self.rows])

    def draw(
        self, ax: "Axes", y: np.ndarray, style: dict[str, Any], bars: Any = None
    ) -> None:
        """Plot `y` with any error `bars`, as bare markers if a line would mean nothing."""
        if np.any(np.isfinite(y)):
            if len(self.x) == 1 or self.names:
                style = {"marker": "_", "markersize": 14} | style | {"linestyle": "none"}
            bars = None if bars is None else np.where(np.isfinite(bars), bars, np.nan)
            ax.errorbar(self.x, y, bars, linewidth=1, **style)


def write_figure(path: Path, name: str, rows: list[Row], label: str | None) -> None:
    """Write a PNG with the title `name`, and two panels for each of the first quantities.

    `label` names the chosen method, and is `None` if only plain Monte Carlo ran.
    """
    from matplotlib.figure import Figure

    quantities = list(dict.fromkeys(row.quantity for row in rows))
    shown = quantities[:_MAX_QUANTITIES]
    figure = Figure(figsize=(max(6.4, 3.4 * len(shown)), 6), layout="constrained")
    left_out = f" ({len(shown)} of {len(quantities)} quantities)" * (shown != quantities)
    when = f" at t = {rows[-1].t:g}" if rows[0].swept else ""
    verbatim(title := figure.suptitle(name))
    title.set_text(title.get_text() + when + left_out)
    grid = figure.subplots(2, len(shown), sharex=True, squeeze=False)
    for quantity, (above, below) in zip(shown, grid.T, strict=True):
        curves = _curves([row for row in rows if row.quantity == quantity])
        _draw(above, below, curves, label)
        verbatim(above.set_ylabel(f"mean of {quantity}"))
        verbatim(below.set_xlabel(next(iter(rows[0].swept), "t")))
        if names := curves[0].names:
            _label_categories(below, names)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=4)
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=110)


def _curves(rows: list[Row]) -> list[_Curve]:
    """Group one quantity's rows into curves over time, or over a sweep at the last time."""
    if not rows[0].swept:
        return [_Curve("", [row.t for row in rows], rows)]
    first, *others = rows[0].swept
    values = [row.swept[first] for row in rows]
    is_number = all(
        type(value) in (int, float) and math.isfinite(value) for value in values
    )
    names = [] if is_number else list(dict.fromkeys(map(str, values)))
    rows = [row for row in rows if row.t == rows[-1].t]
    curves: dict[str, _Curve] = {}
    for row in sorted(rows, key=lambda row: row.swept[first]) if is_number else rows:
        label = ", ".join(f"{name} = {row.swept[name]}" for name in others)
        curve = curves.setdefault(label, _Curve(label, [], [], names))
        curve.x.append(
            row.swept[first] if is_number else names.index(str(row.swept[first]))
        )
        curve.rows.append(row)
    return list(curves.values())


def _draw(above: "Axes", below: "Axes", curves: list[_Curve], label: str | None) -> None:
    """Draw one quantity's means on the axes `above`, and their errors on `below`.

    The errors are the distances from the exact values if all of those are known, and
    otherwise the reported errors.
    """
    methods = [
        ("plain_value", "plain_bound", _PLAIN),
        ("value", "bound", _POS | {"label": label}),
    ]
    is_known = all(np.all(np.isfinite(curve.column("exact"))) for curve in curves)
    errors = []
    for curve in curves:
        for value, bound, style in methods if label else methods[:1]:
            value, bound = curve.column(value), curve.column(bound)
            curve.draw(above, value, style, bound)
            error = np.abs(value - curve.column("exact")) if is_known else bound
            errors.append(np.where((error > 0) & (error < np.inf), error, np.nan))
            curve.draw(below, errors[-1], style)
        curve.draw(above, curve.column("exact"), _EXACT)
        curve.draw(above, curve.column("steady"), _STEADY)
        end = (curve.x[-1], curve.rows[-1].value)
        note = above.annotate(curve.label, end, (4, 0), textcoords="offset points")
        note.set(size="small", in_layout=len(curve.label) <= _MAX_NOTE)
        verbatim(note)
    is_total = not np.isnan(curves[0].rows[0].total_error)
    stated = "total error (95%)" if is_total else "standard error"
    below.set_ylabel("distance from the exact value" if is_known else stated)
    _make_logarithmic(below, np.concatenate(errors))


def _label_categories(ax: "Axes", names: Sequence[str]) -> None:
    """Label the positions 0, 1, ... of the x axis with `names`, slanted if crowded."""
    ax.set_xticks(range(len(names)), names)
    verbatim(*(labels := ax.get_xticklabels()))
    # The formatter writes the text anew when the figure is drawn.
    texts = [label.get_text() for label in labels]
    is_crowded = sum(map(len, texts)) > _MAX_NOTE
    slant = {"rotation": 30, "ha": "right", "size": "x-small"} if is_crowded else {}
    ax.set_xticklabels(texts, **slant)


def _make_logarithmic(ax: "Axes", values: np.ndarray) -> None:
    """Give the y axis a logarithmic scale that suits `values`, unless none is finite."""
    if np.any(np.isfinite(values)):
        top = np.nanmax(values)
        bottom = max(np.nanmin(values), top / 10**_MAX_DECADES)
        ax.set(yscale="log", ylim=(bottom / 2, 2 * top))
        label_two_decades(ax)
