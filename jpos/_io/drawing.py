"""Matplotlib helpers for readable logarithmic axes, and for showing user text as typed."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

# The most characters in a label. Longer text would leave the axes no room.
_MAX_LENGTH = 60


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


def verbatim(*labels: "Text") -> None:
    """Make the labels plain text, which is never parsed as mathematics.

    A character that the font lacks is shown as its escape, such as `\\u4e2d`, and a long
    label is cut short.
    """
    from matplotlib.font_manager import findfont, get_font

    for label in labels:
        glyphs = get_font(findfont(label.get_fontproperties())).get_charmap()
        text = "".join(
            char if char.isprintable() and ord(char) in glyphs else ascii(char)[1:-1]
            for char in label.get_text()
        )
        if len(text) > _MAX_LENGTH:
            text = text[: _MAX_LENGTH - 3] + "..."
        label.set(text=text, parse_math=False, usetex=False)
