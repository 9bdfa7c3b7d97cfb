"""What all samplers of one estimate share: its key, its limits and its devices."""

from typing import NamedTuple

import jax
from jax.sharding import Mesh

from jpos._error.steady.controls import Controls
from jpos._run.loop.monitor import Store

from .goal import Deadline

# An accelerator is taken to be this many times as wide as a core.
_ACCELERATOR_WIDTH = 32


class Context(NamedTuple):
    """What all samplers of one estimate share.

    Attributes:
        entropy: The data of the user's key, which seeds all random numbers.
        deadline: The time limit.
        store: Where the tallies are checkpointed, if anywhere.
        mesh: The devices that run ensembles side by side, if there are several.
        is_steady: Whether the measure is averaged over time, for a steady state.
        controls: The control variates of that average, if it has any.
        attempt: For a steady state, the number of the search. Each has its own noise.
    """

    entropy: tuple[int, ...]
    deadline: Deadline
    store: Store | None
    mesh: Mesh | None = None
    is_steady: bool = False
    controls: Controls | None = None
    attempt: int = 0


def parallelism() -> int:
    """Return the factor by which ensembles are larger than on a CPU, for the same time."""
    return 1 if jax.default_backend() == "cpu" else _ACCELERATOR_WIDTH
