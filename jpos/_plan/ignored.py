"""A warning about options that a plan cannot honour."""

from .. import _checks
from .._ensemble.ranks import MAX_KEYS
from .._observables.base import AbstractObservables
from .._problem.methods import Combined
from .._problem.problem import Problem
from .constraints import is_constrained
from .observables import make_blocks


def warn_of_ignored_options(problem: Problem) -> None:
    """With events, ranks take the place of the method's dense constraints."""
    method = problem.method
    if not (problem.has_events and is_constrained(method)):
        return
    instead = (
        "With a `boundary`, `jumps` or stopped paths, steps are balanced by ranks, so "
    )
    if method != Combined():
        _checks.warn(
            f"{instead}`method={' '.join(repr(method).split())}` is ignored, with any "
            "`targets`. Leave `method` out."
        )
    if problem.observables is None:
        return
    layout, items = problem.layout, problem.observables
    families = [item for item in items if isinstance(item, AbstractObservables)]
    functions = [item for item in items if not isinstance(item, AbstractObservables)]
    blocks = make_blocks(functions, layout) if functions else []
    ignored = [f"`{family!r}`" for family in families if not family.wide_degree(layout)]
    if sum(block.size for block in blocks) > MAX_KEYS:
        ignored.append(f"all but the first {MAX_KEYS} numbers")
    if ignored:
        _checks.warn(
            f"{instead}`observables` is in part ignored after the start: "
            f"{', '.join(ignored)}. Leave it out, or pass a function that returns up to "
            f"{MAX_KEYS} numbers to rank by."
        )
