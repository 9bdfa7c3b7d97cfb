"""The equation as the user writes it."""

from typing import Any, Literal

import equinox as eqx

from .. import _checks
from .._linear.part import as_operators
from .._state import UserFunction
from .boundaries import AbstractBoundary
from .jumps import as_jumps


def _as_times(breakpoints: Any) -> Any:
    if breakpoints is None:
        return None
    times = _checks.array(breakpoints)
    if not (_checks.is_real_vector(times) and _checks.may_be_finite(times)):
        raise ValueError(
            "`breakpoints` must be a list or 1-D array of finite times, such as `[0.5]`, "
            f"not {breakpoints!r}."
        )
    return times if times.size else None


class SDE(eqx.Module):
    """The equation `dx = drift(t, x, args) dt + diffusion(t, x, args) dW`.

    Both functions are written for one trajectory. The state `x` is a scalar, an array
    or a pytree of arrays. It becomes complex if either function returns complex values.

    Attributes:
        drift: Returns a scalar or the shape of `x`.
        diffusion: Returns what `noise` asks for. It is never conjugated.
        noise: `"diagonal"`: one real Wiener process per component. `"scalar"`: one for
            all components. `"complex"`: `dW1 + i dW2` per component. For these three,
            `diffusion` returns a scalar or the shape of `x`. `"matrix"`: `k` real
            processes, and `diffusion` returns the shape `x.shape + (k,)`.
        calculus: `"ito"` or `"stratonovich"`.
        breakpoints: Times at which `drift` or `diffusion` jumps or has a kink. Steps are
            split there, and each side sees its own one-sided value, so `<` and `<=` give
            the same result. Any order will do, and so will times outside a run.
        linear: An operator `L` that adds `L x` to the drift and is integrated exactly, so
            that it does not limit the step. It is a number or an array of rates shaped like
            `x`, a matrix shaped `x.shape + x.shape`, or `grid.operator(symbol)`. For a
            pytree give one for all leaves, or a pytree of them with `None` for no operator.
        boundary: `Absorbing(distance)` or `Reflecting(low, high)`.
        jumps: `Jumps(rate, change, marks)`, or a list of these.
    """

    drift: UserFunction
    diffusion: UserFunction
    noise: Literal["diagonal", "scalar", "matrix", "complex"] = eqx.field(
        static=True, default="diagonal", kw_only=True
    )
    calculus: Literal["ito", "stratonovich"] = eqx.field(
        static=True, default="ito", kw_only=True
    )
    breakpoints: Any = eqx.field(default=None, kw_only=True, converter=_as_times)
    linear: Any = eqx.field(default=None, kw_only=True, converter=as_operators)
    boundary: AbstractBoundary | None = eqx.field(default=None, kw_only=True)
    jumps: Any = eqx.field(default=None, kw_only=True, converter=as_jumps)

    @property
    def _has_events(self) -> bool:
        return self.boundary is not None or bool(self.jumps)

    def __check_init__(self) -> None:
        _checks.function("drift", self.drift)
        _checks.function("diffusion", self.diffusion)
        _checks.choice("noise", self.noise, ("diagonal", "scalar", "matrix", "complex"))
        _checks.choice("calculus", self.calculus, ("ito", "stratonovich"))
        if self.boundary is not None:
            example = "jpos.Absorbing(distance)` or `jpos.Reflecting(low, high)"
            _checks.instance("boundary", self.boundary, AbstractBoundary, example)
