"""What the studies have in common."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jpos

from ..figures import INDIVIDUAL, PLAIN, POS

Findings = Iterator[tuple[str, Any]]

LABELS = [*map(str, range(1, 9)), "exp", "abs"]
NAMES = [*(f"x^{m}" for m in range(1, 9)), "exp(x)", "abs(x)"]
COMBINED = jpos.Combined(targets="generator")
PAPER = {"scheme": jpos.Euler(), "observables": jpos.Moments(6)}
METHODS = {
    "Independent": {"color": PLAIN, "label": "plain Monte Carlo"},
    "Combined": {"color": POS, "label": "POS, combined"},
    "Individual": {"color": INDIVIDUAL, "label": "POS, individual"},
}

# How a curve is drawn, and its values.
DISTANCE = "relative size D of the move"
Curve = tuple[dict[str, Any], Any]


def by_order(colour: str, plain: Any, constrained: Any, higher: Any) -> list[Curve]:
    """Errors without POS, and with it of the orders that it does and does not constrain."""
    return [
        (METHODS["Independent"], plain),
        ({"color": colour, "label": "POS, orders 1 to 6"}, constrained),
        ({"color": colour, "label": "POS, orders 7 and 8", "linestyle": "--"}, higher),
    ]


def slope(x: Any, y: Any) -> float:
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def error_histograms(ax: Any, colour: str, before: Any, after: Any, title: str) -> None:
    """Normalised errors, one column for each order. Exact zeros are left out."""
    bins = np.arange(-18, 2, 0.25)
    for style, errors in by_order(colour, before, after[:, :6], after[:, 6:8]):
        ax.hist(np.log10(errors[errors > 0]), bins, density=True, histtype="step", **style)
    ax.set(title=title, xlabel="log10 normalised error", ylabel="density")


def against(ax: Any, x: Any, curves: list[Curve], **labels: str) -> None:
    for style, y in curves:
        ax.loglog(x, y, **{"marker": "o"} | style)
    ax.set(**labels)


def span(values: Any) -> str:
    return f"{np.min(values):.3g} to {np.max(values):.3g}"
