"""`Model`, and the parts that several models share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, PyTree

from jpos._base import checks, memory
from jpos._base.state import UserFunction
from jpos._problem.initial import AbstractDistribution
from jpos._problem.sde import SDE


@dataclasses.dataclass(frozen=True)
class Model:
    """An equation with its start, its parameters and what to measure.

    Attributes:
        sde: The equation.
        initial: The distribution at time zero.
        measure: What to report; `None` for the state.
        args: The parameters.
        exact: The exact mean of `measure` as a function of time, if known.
        steady: A function of no arguments that returns the mean of `measure` in the limit
            of long times, if known.
    """

    sde: SDE
    initial: AbstractDistribution
    measure: UserFunction | None = None
    args: PyTree = None
    exact: Callable[[float], PyTree] | None = None
    steady: Callable[[], PyTree] | None = None


def size(name: str, value: Any, power: int = 1) -> int:
    """Check a count that sets the size of the state, and refuse one too large for memory.

    `power=2` is for a model that also needs a square matrix of that size.
    """
    count = checks.count(name, value)
    # An ensemble of fewer than 16 trajectories is of no use.
    memory.require(8 * max(16 * count, count**power), f"`{name}` = {count:,}", "Lower it.")
    return count


def parameters(**values: Any) -> dict[str, Any]:
    """Return a model's `args`, with integers converted to floats."""
    return {name: value * 1.0 for name, value in values.items()}


def noise_strength(t: Any, x: Array, args: dict[str, Array]) -> Array:
    return args["b"]


def two_moments(t: Any, x: Array, args: Any) -> dict[str, Array]:
    return {"x^1": x, "x^2": x**2}


def intensity(t: Any, a: Array, args: Any) -> Array:
    return jnp.abs(a) ** 2


def relaxed(rate: float, t: float) -> float:
    """Return the integral of `exp(-rate * s)` over `s` from 0 to `t`."""
    return t * float(scipy.special.exprel(-rate * t))
