"""Jumps at a state-dependent rate: the argument `jumps` of an `SDE`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from jpos._base import checks
from jpos._base.state import UserFunction

from .initial import AbstractDistribution


class Jumps(eqx.Module):
    """At the rate `rate(t, x, args)`, the state gains `change(t, x, args, mark)`.

    The drift is not compensated for the jumps. Any number of jumps may fall in one step,
    and each sees the state that the last one left.

    Attributes:
        rate: Returns one number that is not negative.
        change: Returns a scalar or the shape of `x`.
        marks: The distribution of `mark`, such as `Normal` or `Uniform`, which is drawn
            anew for each jump. Without `marks`, `mark` is `None`.
    """

    rate: UserFunction
    change: Callable[[Any, Any, Any, Any], Any]
    marks: AbstractDistribution | None = None

    def __check_init__(self) -> None:
        checks.function("rate", self.rate)
        checks.function("change", self.change, "t, x, args, mark")
        if self.marks is not None:
            checks.instance("marks", self.marks, AbstractDistribution, "jpos.Normal(0, 1)")


def as_jumps(jumps: Any) -> tuple[Jumps, ...]:
    return checks.several("jumps", jumps, Jumps, "jpos.Jumps(rate, change)")
