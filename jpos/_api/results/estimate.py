"""`Estimate`, the result of `estimate`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree

from jpos._run.outcomes import RESULTS, name_of

from . import text
from .settings import Settings


class Estimate(eqx.Module):
    """The result of `estimate`. Values and errors are shaped like the measure.

    Attributes:
        value: The mean of `measure` at `t1` or, along a leading axis, at each of `ts`.
        error: A 95% bound on its total error: the sum of the next three. It is infinite
            where no bound was found.
        sampling_error: Student's t interval from the spread of the replicas, plus rounding.
        step_error: The error that extrapolation from the last three grids may leave.
        ensemble_bias: The bias of a finite ensemble, judged from smaller ensembles if the
            method has one, and from how many paths carry the measure.
        num_steps: The number of steps in `step_ts`.
        num_samples: The size of each replica on the grid with the most paths.
        num_replicas: The number of those replicas.
        result: A member of `RESULTS`. If it is not `successful`, the tolerance was missed.
    """

    value: PyTree
    error: PyTree
    sampling_error: PyTree
    step_error: PyTree
    ensemble_bias: PyTree
    num_steps: int
    num_samples: int
    num_replicas: int
    result: RESULTS
    _settings: Settings
    _plan: Any = None

    @property
    def plan(self) -> str | None:
        """What jpos inferred about the equation and what it chose, in a few plain lines.

        It is `None` if the estimate was loaded from a file of an earlier release.
        """
        return None if self._plan is None else text.from_leaf(self._plan)

    @property
    def step_ts(self) -> Float[np.ndarray, " edges"] | None:
        """The ends of steps for `solve`; `None` if there is no value, or in an old file.

        This is the finest grid that was run. If the estimate is `successful`, the grid is
        divided further until its step error is within the tolerance without extrapolation.
        A jump of the coefficients that all paths meet at one time can still leave a larger
        error.
        """
        return self._settings.absolute(self._settings.arrays.get("step_ts"))

    @property
    def settings(self) -> dict[str, Any]:
        """The tolerances, method, times and key that gave this result.

        If the result is `unreliable`, or its error has no bound, `"reason"` says why, and
        what to try.
        """
        return self._settings.as_dict()

    def __repr__(self) -> str:
        parts = (self.sampling_error, self.step_error, self.ensemble_bias)
        sampling, step, bias = (max(v for _, v in text.entries(part)) for part in parts)
        name = name_of(self.result)
        message = self.settings.get("reason", RESULTS[getattr(RESULTS, name)])
        return "\n".join(
            [
                f"Estimate: {name}. {message}".rstrip(". "),
                "  value ± error (95%):",
                *text.value_lines(self.value, self.error),
                f"  sampling error {sampling:.1e}, step error {step:.1e}, "
                f"ensemble bias {bias:.1e}",
                f"  {self.num_replicas} replicas x {self.num_samples} samples, "
                f"{self.num_steps} steps",
            ]
        )
