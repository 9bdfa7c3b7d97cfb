"""The split of the work of a solve between steps and samples that costs least."""

import math

from jpos._base import checks


def optimal_sizes(
    tol: float, *, step_constant: float, sampling_constant: float, order: float
) -> tuple[int, int]:
    """The numbers of steps and of samples that reach `tol` at the least cost.

    The error is modelled as `step_constant / steps**order + sampling_constant /
    sqrt(samples)`, and the cost as `steps * samples`. At the optimum, the step error
    is `1 / (2 * order)` of the sampling error (section 2 of the paper).
    """
    tol, order = checks.positive("tol", tol), checks.positive("order", order)
    step_error = tol / (2 * order + 1)
    steps = (checks.positive("step_constant", step_constant) / step_error) ** (1 / order)
    samples = (
        checks.positive("sampling_constant", sampling_constant) / (tol - step_error)
    ) ** 2
    return math.ceil(steps), math.ceil(samples)
