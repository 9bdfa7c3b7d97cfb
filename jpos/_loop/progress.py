"""One progress bar, in a terminal or a notebook."""

from typing import Any

import numpy as np


class Bar:
    """Opens at the first report and closes at 100%.

    It is driven by callbacks from compiled code, which cannot hold a bar of their own.
    """

    def __init__(self) -> None:
        self._bar: Any = None

    def report(self, fraction: Any) -> None:
        percent = int(100 * float(np.max(fraction)) + 1e-3)
        if self._bar is not None and percent < self._bar.n:
            self.close()  # The run that opened it was interrupted.
        if self._bar is None:
            self._bar = _open()
        self._bar.update(percent - self._bar.n)
        if percent >= 100:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _open() -> Any:
    import warnings

    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and falls back to text, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(total=100, desc="jpos", bar_format=layout)


BAR = Bar()
