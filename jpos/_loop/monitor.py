"""What happens on the host between two blocks of steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

from jaxtyping import PyTree


class Store(Protocol):
    """Keeps pytrees by name, so that an interrupted run can resume."""

    def get(self, name: str, fresh: PyTree) -> PyTree:
        """What was kept under `name`, or else `fresh`, which gives the structure."""

    def put(self, name: str, tree: PyTree) -> None: ...


@dataclass(frozen=True)
class Monitor:
    """`report` receives the fraction of the work that is done, and may raise to end it.
    With a `store`, each run is kept there after each block."""

    report: Callable[[float], None] = lambda fraction: None
    store: Store | None = None

    def part(self, start: float, end: float) -> Self:
        """The monitor of the work between these two fractions."""
        return replace(self, report=lambda done: self.report(start + (end - start) * done))
