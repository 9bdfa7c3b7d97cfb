"""Why `estimate` gave up, with a remedy that applies to the problem at hand."""

import numpy as np

from .._audit import doubts as audit
from .._problem.problem import Problem
from .errors import Errors
from .replicas import Runner
from .sizes import Sizes

_LIGHTER_TAILS = (
    "a measure with lighter tails, such as a put for a call, or change the drift to visit "
    "the tail and weight the paths"
)


def unbounded(runner: Runner, errors: Errors, doubts: int, is_final: bool) -> str:
    """For an error without a bound. Unless that `is_final`, the time ran out first."""
    has_step_error = bool(np.all(np.isfinite(errors.step.size)))
    if not is_final:
        needed = "a larger ensemble" if has_step_error else "shorter steps"
        return (
            f"`max_seconds` ran out before the error had a bound, which needs {needed}. "
            "The value is that of the last round. Raise `max_seconds`."
        )
    if not has_step_error:
        return _unresolved(runner, errors, doubts)
    return (
        "The error could not be bounded: a few paths carry the measure even in the largest "
        f"ensemble tried, so rarer ones may carry more. Try {_LIGHTER_TAILS}."
    )


def exhausted(runner: Runner, errors: Errors, doubts: int, sizes: Sizes) -> str:
    """For a tolerance that no sizes will meet. The arguments describe the last round."""
    if not np.all(np.isfinite(errors.value) & np.isfinite(errors.total)):
        return unbounded(runner, errors, doubts, is_final=True)
    rare = 0 if runner.rare_jumps is None else runner.rare_jumps.unseen(sizes.num_samples)
    fewer = ", or fewer `observables`" * (runner.problem.observables is not None)
    causes = [
        (errors.bias.size, "The ensemble bias is", f"a larger tolerance{fewer}"),
        (errors.tail - rare, "What a thin tail may add is", _LIGHTER_TAILS),
        (rare, "The effect of rare `jumps` is", "a higher `rate`, and scale their effect"),
    ]
    _, cause, remedy = max(causes, key=lambda row: np.max(row[0]))
    return (
        f"{cause} above the tolerance even in the largest ensemble that fits. Try {remedy}."
    )


def _unresolved(runner: Runner, errors: Errors, doubts: int) -> str:
    start = "The error could not be bounded: "
    if doubts:
        return f"{start}even the shortest steps tried are too long. {audit.reasons(doubts)}"
    if not np.all(np.isfinite(errors.value)):
        return f"{start}paths blow up with shorter steps. Try an earlier `t1`."
    if not np.any(errors.mismatch > 1):
        return (
            f"{start}the Jacobian of `drift` is not finite, so nothing limits the variance "
            "that `Implicit` damps. Make the drift smooth, or leave `scheme` out."
        )
    return (
        f"{start}even the shortest steps tried do not agree on where the paths go. The "
        f"equation may be chaotic{_stiff_remedy(runner.problem)}. Try an earlier `t1`, or "
        "a larger `min_steps` and `max_seconds`."
    )


def _stiff_remedy(problem: Problem) -> str:
    """Only what is not in use, and would not be refused."""
    if problem.sde.boundary is not None or problem.scheme.is_implicit:
        return ", or have motion that is too fast to follow"
    if problem.sde.linear is not None:
        return ", or its `drift` may be stiff"
    return ", or stiff and in need of `linear` or `Implicit`"
