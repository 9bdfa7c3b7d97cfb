"""How a search ended and, if it gave up, a remedy that applies to the problem at hand."""

from typing import Any

import numpy as np

from jpos._error.faces import NEEDS_SUPPORT
from jpos._run.outcomes import RESULTS
from jpos._run.setup.problem import Problem

from .levels import Levels
from .search import Search

_LIGHTER_TAILS = (
    "a measure with lighter tails, such as a put for a call, or change the drift to visit "
    "the tail and weight the paths"
)
_UNBOUNDED = "The error could not be bounded: "


def outcome(search: Search, levels: Levels) -> tuple[Any, str | None]:
    """Return the result, and the reason if the error has no bound or cannot be lowered."""
    errors, goal = levels.errors, search.goal
    if not np.all(np.isfinite(errors.total)):
        if search.is_late:
            return RESULTS.max_seconds_reached, _too_late(levels)
        return RESULTS.unreliable, _unbounded(search, levels)
    if goal.hopeless(errors).any():
        return RESULTS.precision_limit, None
    if np.all(errors.total <= goal.tolerance(errors)):
        return RESULTS.successful, None
    if search.is_late:
        advice = (
            needs_support(levels)
            and f"{RESULTS[RESULTS.max_seconds_reached]} {NEEDS_SUPPORT}"
        )
        return RESULTS.max_seconds_reached, advice or None
    return RESULTS.unreliable, _exhausted(search, levels)


def needs_support(levels: Levels) -> bool:
    """Return whether the noise is clipped at a root, and the steps cost accuracy."""
    sampler, errors = levels.sampler, levels.errors
    is_clipped = sampler.outline.clips_root and levels.roughness.is_clipped(sampler.problem)
    by_steps = errors.step.likely + errors.step.noise + levels.differences[0].likely
    return bool(is_clipped and np.any(by_steps >= errors.total / 3))


def without_value(search: Search | None, problem: Problem) -> tuple[Any, str | None]:
    """Return the result and the reason if not even one round was finished and finite."""
    if search is not None and search.is_exhausted:
        is_implicit = problem.scheme.is_implicit
        return RESULTS.step_not_solved if is_implicit else RESULTS.nonfinite, None
    reason = "`max_seconds` ran out before there was a first value. "
    if search is None or not (num_steps := search.steps_blown_up):
        return RESULTS.max_seconds_reached, reason + "Raise `max_seconds`."
    return RESULTS.max_seconds_reached, reason + (
        f"Paths blew up with up to {num_steps:,} steps. {RESULTS[RESULTS.nonfinite]} If it "
        "only needs short steps, raise `min_steps` and `max_seconds`."
    )


def _too_late(levels: Levels) -> str:
    """Explain what the error still lacked for a bound when the time ran out."""
    has_step_error = np.all(np.isfinite(levels.errors.step.likely))
    return (
        "`max_seconds` ran out before the error had a bound, which needs "
        f"{'more samples' if has_step_error else 'shorter steps'}. The value is that of "
        "the last round. Raise `max_seconds`." + f" {NEEDS_SUPPORT}" * needs_support(levels)
    )


def _unbounded(search: Search, levels: Levels) -> str:
    """Explain an infinite error, which is due to the steps or to a heavy tail."""
    if not np.all(np.isfinite(levels.errors.step.likely)):
        return _UNBOUNDED + _about_steps(search, levels)
    return (
        f"{_UNBOUNDED}a few paths carry the measure even in the largest sample tried, so "
        f"rarer ones may carry more. Try {_LIGHTER_TAILS}."
    )


def _exhausted(search: Search, levels: Levels) -> str:
    """Explain a finite error that cannot be lowered, by its largest cause."""
    if search.is_exhausted:
        return "The tolerance needs steps with which paths blow up. Try an earlier `t1`."
    problem, errors = search.ladder.problem, levels.errors
    fewer = ", or fewer `observables`" * (problem.observables is not None)
    rare = search.checks.rare_jumps
    jumps = 0 if rare is None else rare.unseen(levels.sampler.size)
    causes = [
        (errors.step.least, "The step error is", "a larger tolerance"),
        (errors.bias.likely, "The ensemble bias is", f"a larger tolerance{fewer}"),
        (errors.tail - jumps, "What a thin tail may add is", _LIGHTER_TAILS),
        (jumps, "The effect of rare `jumps` is", "a higher `rate`, and scale their effect"),
    ]
    _, cause, remedy = max(causes, key=lambda row: np.max(row[0]))
    return (
        f"{cause} above the tolerance even with the largest sizes that fit. Try {remedy}."
    )


def _about_steps(search: Search, levels: Levels) -> str:
    """Explain why the step error has no bound, as the end of a sentence."""
    shortest = "even the shortest steps tried"
    if search.is_exhausted:
        return "paths blow up with shorter steps. Try an earlier `t1`."
    if levels.disagree:
        return (
            f"{shortest} do not agree on where the paths go. The equation may be chaotic"
            f"{_stiff_remedy(search.ladder.problem)}. Try an earlier `t1`, or a larger "
            "`min_steps` and `max_seconds`."
        )
    if levels.is_unresolved:
        return (
            f"{shortest} jump over a narrow feature of `drift`, `diffusion`, a `rate` or a "
            "wall. Widen it, or try an earlier `t1`, or a larger `min_steps` and "
            "`max_seconds`."
        )
    return f"{shortest} are too long. {search.checks.linear(levels.longest)}"


def _stiff_remedy(problem: Problem) -> str:
    """Return a clause that names stiffness as a possible cause.

    The clause suggests only remedies that are not in use, and would not be refused.
    """
    if problem.sde.boundary or problem.sde.manifold or problem.scheme.is_implicit:
        return ", or have motion that is too fast to follow"
    if problem.sde.linear is not None:
        return ", or its `drift` may be stiff"
    return ", or stiff and in need of `linear` or `Implicit`"
