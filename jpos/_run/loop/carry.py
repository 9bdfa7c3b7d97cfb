"""The state that a run carries from one action to the next."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jpos._base.diagnostics import Diagnostics
from jpos._base.state import States, Time
from jpos._problem.timeline import Position
from jpos._sampling.dense.generator_rule import Choices
from jpos._step.events.history import History
from jpos._step.thresholds.updates import Cells


class Record(NamedTuple):
    """What a run keeps at a save time.

    Attributes:
        mean: The ensemble's mean of the measure, packed.
        diagnostics: The merged diagnostics of all steps so far.
        states: The states of all paths, if they are to be saved.
    """

    mean: dict[str, Array]
    diagnostics: Diagnostics
    states: States | None


class Carry(NamedTuple):
    """All that is needed to continue a run. Checkpoints store it under these names.

    Attributes:
        elapsed: The current time, counted from `t0`.
        states: The state of each path.
        num_done: The number of completed intervals of the grid.
        num_saved: The number of records that have been filled.
        on_grid: Whether the current time is a point of the grid.
        failed_at: The first time at which a state was not finite, or else infinity.
        start: The `Diagnostics` of the initial ensemble, if they are kept.
        diagnostics: The merged `Diagnostics` of all steps so far, if they are kept.
        records: The result of `Loop.record` at each save time, in order of time.
        history: What the boundary and the jumps remember, if there are any.
        memory: What the noise source keeps from one step to the next.
        watched: Whatever a subclass of `Loop` accumulates in `watch`.
        choices: Counts of the steps that took or refused the generator's targets.
        num_updated: The number of dates whose updates lie behind, if there are updates.
        residue: With compensated summation, what rounding has left out of the states.
        cells: In a run for derivatives, the outcomes at the thresholds of updates.
        ledger: In a run that replaces stopped paths, what those add to the means.
        weights: The weight of each path, with a mean of one, if the weights are not equal.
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
    ledger: Any = None
    weights: Float[Array, " samples"] | None = None

    @property
    def position(self) -> Position:
        return Position(*(getattr(self, name) for name in Position._fields))
