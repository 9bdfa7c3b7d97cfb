"""Progress reports and checkpoints between blocks of steps, and the progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from jaxtyping import PyTree


class Store(Protocol):
    """Keeps pytrees by name, so that an interrupted run can resume."""

    def get(self, name: str, fresh: PyTree) -> PyTree:
        """Return the pytree kept under `name`, or else `fresh`, which has its structure."""

    def put(self, name: str, tree: PyTree) -> None: ...


@dataclass(frozen=True)
class Monitor:
    """What the host does after each block of steps.

    Attributes:
        report: Receives the fraction of the work that is done, and may raise to end it.
        store: If given, keeps a checkpoint of each run.
    """

    report: Callable[[float], None] = lambda fraction: None
    store: Store | None = None

    def part(self, start: float, end: float) -> Self:
        """Return the monitor for the work between the fractions `start` and `end`."""
        return replace(self, report=lambda done: self.report(start + (end - start) * done))


class Bar:
    """A progress bar for a terminal or a notebook, open from the first report until 100%.

    There is one instance, `BAR`, because under `jit` the reports come from callbacks, which
    cannot hold a bar of their own.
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
        """Show the bar during this context if it `is_wanted`, and yield a function that
        takes the fraction of the work that is done.
        """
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
