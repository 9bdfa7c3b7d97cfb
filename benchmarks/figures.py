"""One look for all pictures: a colour means a method, and the legend lies outside."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jpos._io.drawing import label_two_decades

IMAGES = Path(__file__).parents[1] / "docs" / "images"

POS, PLAIN, INDIVIDUAL = "C0", "C1", "C2"


@contextmanager
def picture(name: str, rows: int, columns: int, title: str = "") -> Iterator[Any]:
    """A grid of axes, which is saved with one legend for all of them."""
    size = (4.2 * columns + 0.8, 3.3 * rows + 0.6)
    figure = Figure(figsize=size, layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False)
    entries = {}
    for ax in figure.axes:
        label_two_decades(ax)
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=2 * columns)
    figure.suptitle(title)
    figure.savefig(IMAGES / f"{name}.png", dpi=80)
