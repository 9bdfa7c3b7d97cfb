"""The record of how a result was computed."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jpos._base.checks import is_traced
from jpos._problem.observables import AbstractObservables, as_list
from jpos._run.setup.problem import Problem

_ARRAYS = ("t0", "t1", "key", "branch", "step_ts", "origin")
# `Settings.arrays` holds these times counted from the `origin`, if there is one.
_TIMES = ("t0", "t1", "step_ts")


class Settings(eqx.Module):
    """What a result was computed with, in a form that can pass through `jit`.

    Attributes:
        fixed: The static settings, such as the method and the sizes, as pairs of a name and
            a value.
        arrays: The settings that may be traced: the times, the key and its branch.
    """

    fixed: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    arrays: dict[str, Any]

    @classmethod
    def of(
        cls, problem: Problem, key: PRNGKeyArray, observables: Any, **others: Any
    ) -> "Settings":
        """Return the settings of `problem`, with `others` as further static settings.

        `observables` are those that the user gave, which still have their names.
        """
        fixed = {
            "noise": problem.sde.noise,
            "calculus": problem.sde.calculus,
            "boundary": ", ".join(type(b).__name__ for b in problem.sde._boundaries)
            or None,
            "method": " ".join(repr(problem.method).split()),
            "scheme": repr(problem.scheme),
            "observables": None if observables is None else _names(observables),
            "key_type": str(jax.random.key_impl(key)),
        }
        arrays = (problem.t0, problem.t1, jax.random.key_data(key), problem.branch)
        named = zip(_ARRAYS, (*arrays, problem.step_ts, problem.origin), strict=True)
        present = {name: array for name, array in named if array is not None}
        return cls(tuple((fixed | others).items()), present)

    @classmethod
    def restored(cls, values: dict[str, Any]) -> "Settings":
        """Return the settings for which `as_dict` gave these `values`."""
        arrays = {name: np.asarray(values[name]) for name in _ARRAYS if name in values}
        arrays |= {
            name: arrays[name] - values.get("origin", 0)
            for name in _TIMES
            if name in values
        }
        return cls(tuple(item for item in values.items() if item[0] not in arrays), arrays)

    def extended(self, **more: Any) -> "Settings":
        return Settings(self.fixed + tuple(more.items()), self.arrays)

    def absolute(self, times: Any) -> Any:
        """Return `times`, which are counted from any origin, on the user's own clock.

        Outside of a trace the origin is added in float64, so they keep all their digits.
        """
        if times is None or (origin := self.arrays.get("origin")) is None:
            return times
        if is_traced((times, origin)):
            return times + origin
        return np.asarray(times, np.float64) + float(origin)

    def as_dict(self) -> dict[str, Any]:
        """Return all settings as plain Python values, with times on the user's clock."""
        arrays = self.arrays | {
            name: self.absolute(self.arrays[name]) for name in _TIMES if name in self.arrays
        }
        return dict(self.fixed) | {
            name: np.asarray(a).tolist() for name, a in arrays.items()
        }


def _names(observables: Any) -> str:
    return ", ".join(map(_describe, as_list(observables)))


def _describe(item: Any) -> str:
    if isinstance(item, AbstractObservables):
        return repr(item)
    return getattr(item, "__name__", type(item).__name__)
