"""One progress bar, in a terminal or a notebook."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


class Bar:
    """Opens at the first report and closes at 100%.

    Under `jit` it is driven by callbacks, which cannot hold a bar of their own.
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

    @contextlib.contextmanager
    def shown(self, is_wanted: bool) -> Iterator[Callable[[float], None]]:
        """A function that takes the fraction of the work that is done in this context."""
        if not is_wanted:
            yield lambda fraction: None
            return
        self.report(0)
        try:
            yield lambda fraction: self.report(min(fraction, 0.99))
            self.report(1)
        finally:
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
    return tqdm(total=100, desc="jpos", bar_format=layout, miniters=0)


BAR = Bar()
