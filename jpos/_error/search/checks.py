"""What the states of a pilot run show about an equation, and no comparison of grids would.

The tests of `audit`, the trial jumps of `rare_jumps`, and the error of `stalled` are
all evaluated at a few states from both ends of the pilot run.
"""

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jpos._error.account import Entries
from jpos._error.audit.audit import (
    Pushed,
    audit_equation,
    audit_steps,
    linear_doubts,
    precision_doubts,
)
from jpos._error.audit.doubts import reasons
from jpos._error.rare_jumps import RareJumps
from jpos._error.stalled import stalled_error
from jpos._run.loop.carry import Carry
from jpos._run.outcomes import RESULTS
from jpos._run.plan.events import linear_rate
from jpos._run.setup.problem import Problem
from jpos._step.events.events import MAX_LINEAR_CHANGE

# The search gives up on steps that are still far too long when there are this many.
MAX_STEPS = 2**14
# The number of the pilot's states that are tested, and the most steps in which they are
# followed to the end of the run.
_NUM_STATES, _NUM_FOLLOWED = 16, 256


@dataclasses.dataclass(frozen=True)
class PilotChecks:
    """The findings of a pilot run, and the tests that depend on the length of a step.

    Attributes:
        problem: The problem that is tested.
        states: A few states of the pilot's paths, at which the tests are made.
        rare_jumps: The frequency and the effect of each kind of jump, if there are jumps.
        doubt: A reason to trust no grid, or the empty string.
    """

    problem: Problem
    states: Float[np.ndarray, "count dim"]
    rare_jumps: RareJumps | None
    doubt: str

    @classmethod
    def of(cls, problem: Problem, first: Carry, last: Carry) -> Self:
        """Test the equation at states from the `first` and the `last` carry of a run."""
        states, plain = _chosen(first.states, last.states), problem.without_sampling()
        return cls(
            problem,
            states,
            RareJumps(plain, states, _NUM_FOLLOWED) if problem.sde.jumps else None,
            _doubt(problem, states, last.history and last.history.pushed),
        )

    def linear(self, dt: float) -> str:
        """Return any doubts that steps of length `dt` resolve `linear` and a mean field.

        All grids could agree on the wrong value if they do not.
        """
        if self.problem.sde.linear is None and self.problem.sde.mean_field is None:
            return ""
        return reasons(
            audit_steps(linear_doubts, self.problem, self.states, np.asarray(dt))
        )

    def stalled(self, dt: float, num_steps: int) -> Entries:
        """Return the error of a stiff scheme that grids with steps up to `dt` share."""
        if dt not in self._stalled:
            sizes = np.asarray(dt), np.int32(min(num_steps, _NUM_FOLLOWED))
            error = stalled_error(self.problem.without_sampling(), self.states, *sizes)
            self._stalled[dt] = np.asarray(error)
        return self._stalled[dt]

    @functools.cached_property
    def _stalled(self) -> dict[float, Entries]:
        return {}

    def precision(self, dt: float) -> str:
        """Return any doubts that steps of length `dt` survive the rounding of the state.

        All grids could lose the same changes if they do not.
        """
        if self.states.dtype == np.float64:
            return ""
        return reasons(
            audit_steps(precision_doubts, self.problem, self.states, np.asarray(dt))
        )


def steps_for_walls(problem: Problem, most: float = MAX_STEPS) -> int:
    """Return the fewest steps with which a boundary can be combined with `sde.linear`.

    Raise an error if grids four times as fine would have over `most` steps.
    """
    if problem.sde.boundary is None or problem.sde.linear is None:
        return 1
    exponent = np.asarray(linear_rate(problem)) * (float(problem.t1) - float(problem.t0))
    # A jitter makes a step up to half as long again.
    count = math.ceil(1.6 * exponent / MAX_LINEAR_CHANGE)
    if 4 * count > most:
        raise ValueError(RESULTS[RESULTS.linear_too_fast])
    return count


def _doubt(problem: Problem, states: np.ndarray, pushed: Pushed) -> str:
    """Return any doubts about the equation that even the shortest steps would not lift."""
    shortest = np.asarray(4 * (float(problem.t1) - float(problem.t0)) / MAX_STEPS)
    return reasons(audit_equation(problem, states, pushed, shortest))


def _chosen(first: Any, last: Any) -> Float[np.ndarray, "count dim"]:
    """Return `_NUM_STATES` states, half from each end of a run.

    The states are evenly spaced in the rank of their distance from the median, and include
    the furthest.
    """
    chosen = []
    for states in (last, first):
        # Paths that blew up give way to their starts.
        rows = np.where(np.isfinite(states), states, first).T
        order = np.argsort(np.abs(rows - np.median(rows, axis=0)).sum(axis=1))
        chosen.append(
            rows[order[np.linspace(0, len(rows) - 1, _NUM_STATES // 2, dtype=int)]]
        )
    return np.concatenate(chosen)
