"""The `observables` argument as a whole."""

from collections.abc import Sequence
from typing import Any

from .._state import UserFunction
from .base import AbstractObservables

Observables = (
    AbstractObservables | UserFunction | Sequence[AbstractObservables | UserFunction]
)


def as_list(observables: Any) -> list[Any]:
    """The families and functions in an `observables` argument."""
    is_list = isinstance(observables, list | tuple)
    items = list(observables) if is_list else [observables]
    if not items or not all(
        isinstance(item, AbstractObservables)
        or (callable(item) and not isinstance(item, type))
        for item in items
    ):
        raise TypeError(
            "`observables` must be `jpos.Moments(degree)`, `jpos.Spectral(degree)`, a "
            f"function or a non-empty list of these, not {observables!r}."
        )
    return items
