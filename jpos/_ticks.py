"""Logarithmic axes that can be read."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def label_two_decades(ax: "Axes") -> None:
    """Widen each logarithmic axis until it shows two powers of ten, and label only those.

    With one label, a reader cannot tell the scale.
    """
    for axis, set_limits in ((ax.xaxis, ax.set_xlim), (ax.yaxis, ax.set_ylim)):
        if axis.get_scale() == "log":
            low, high = map(math.log10, axis.get_view_interval())
            while math.floor(high) - math.ceil(low) < 1:
                below, above = math.ceil(low) - 1, math.floor(high) + 1
                low, high = (below, high) if low - below < above - high else (low, above)
            set_limits(10.0**low, 10.0**high)
            axis.set_tick_params(which="minor", label1On=False)
