"""What a run carries from one action to the next."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Int

from jpos._base.diagnostics import Diagnostics
from jpos._base.state import States, Time
from jpos._problem.timeline import Position
from jpos._sampling.dense.choices import Choices
from jpos._step.events.history import History
from jpos._step.thresholds.updates import Cells


class Record(NamedTuple):
    """What is kept at a save time. `mean` is packed, and `diagnostics` covers all steps
    up to it."""

    mean: dict[str, Array]
    diagnostics: Diagnostics
    states: States | None


class Carry(NamedTuple):
    """All that is needed to continue a run. Checkpoints store it under these names.

    `start` and `diagnostics` are the `Diagnostics` of the start and of all steps, if they
    are kept. `watched` is for a subclass of `Loop`. `Paths` describes the fields that
    belong to the paths.
    """

    elapsed: Time
    states: States
    num_done: Int[Array, ""]
    num_saved: Int[Array, ""]
    on_grid: Bool[Array, ""]
    failed_at: Time
    start: Any
    diagnostics: Any
    records: Any
    history: History | None
    memory: Any = None
    watched: Any = None
    choices: Choices | None = None
    num_updated: Int[Array, ""] | None = None
    residue: States | None = None
    cells: Cells | None = None

    @property
    def position(self) -> Position:
        return Position(*(getattr(self, name) for name in Position._fields))
