"""Axes that can be read: logarithmic scales, and a user's text as it was typed."""

import functools
import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

# Longer text would leave the axes no room.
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
    """Draw these as plain text, never as mathematics, in fonts that have their characters.
    One that no font has is shown as its escape, such as `\\u4e2d`."""
    from matplotlib import font_manager

    for label in labels:
        own = _characters(str(font_manager.findfont(label.get_fontproperties())))
        families, shown = list(label.get_fontfamily()), []
        for character in label.get_text():
            family = None
            if character.isprintable():
                family = "" if ord(character) in own else _family_with(character)
            families += [family] if family and family not in families else []
            shown.append(ascii(character)[1:-1] if family is None else character)
        while sum(map(len, shown)) > _MAX_LENGTH:
            shown = [*shown[: min(len(shown) - 2, _MAX_LENGTH)], "..."]
        label.set(text="".join(shown), fontfamily=families, parse_math=False, usetex=False)


@functools.cache
def _family_with(character: str) -> str | None:
    from matplotlib import font_manager

    for font in font_manager.fontManager.ttflist:
        # "Last Resort" has a box for everything.
        is_plain = font.style == "normal" and font.weight in (400, "normal")
        is_plain = is_plain and "Last Resort" not in font.name
        if is_plain and ord(character) in _characters(font.fname):
            return font.name
    return None


@functools.cache
def _characters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())
