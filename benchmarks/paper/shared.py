"""What the studies have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jpos

from ..common import IMAGES

Findings = Iterator[tuple[str, Any]]

LABELS = [*map(str, range(1, 9)), "exp", "abs"]
NAMES = [*(f"x^{m}" for m in range(1, 9)), "exp(x)", "abs(x)"]
COMBINED = jpos.Combined(targets="generator")
PAPER = {"scheme": jpos.Euler(), "observables": jpos.Moments(6)}


@contextmanager
def picture(name: str, rows: int, columns: int) -> Iterator[Any]:
    figure = Figure(figsize=(4.2 * columns + 0.8, 3.3 * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False)
    figure.savefig(IMAGES / f"paper_{name}.png", dpi=80)


def slope(x: Any, y: Any) -> float:
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def error_histograms(ax: Any, before: Any, after: Any, title: str) -> None:
    """Normalised errors, one column for each order. Exact zeros are left out."""
    groups = {
        "random": before,
        "orders 1 to 6": after[:, :6],
        "higher orders": after[:, 6:8],
    }
    for label, errors in groups.items():
        logarithms = np.log10(errors[errors > 0])
        ax.hist(
            logarithms, np.arange(-18, 2, 0.25), density=True, histtype="step", label=label
        )
    ax.set(title=title, xlabel="log10 normalised error", ylabel="density")
    ax.legend(fontsize="small")


def against(ax: Any, x: Any, curves: dict[str, Any], **labels: str) -> None:
    for label, y in curves.items():
        ax.loglog(x, y, "o-", label=label)
    ax.set(**labels)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    if len(curves) > 1:
        ax.legend(fontsize="small")


def span(values: Any) -> str:
    return f"{np.min(values):.3g} to {np.max(values):.3g}"
