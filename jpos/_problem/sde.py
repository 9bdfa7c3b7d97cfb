"""The stochastic differential equation as the user writes it."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx

from jpos._base import checks
from jpos._base.state import UserFunction

from .boundaries import AbstractBoundary, as_boundaries, as_support
from .jumps import as_jumps
from .linear import as_operators
from .updates import as_updates


def _as_times(breakpoints: Any) -> Any:
    """Check `breakpoints`, and return them as an array, or `None` if there are none."""
    if breakpoints is None:
        return None
    times = checks.array(breakpoints)
    if not (checks.is_real_vector(times) and checks.may_be_finite(times)):
        raise ValueError(
            "`breakpoints` must be a list or 1-D array of finite times, such as `[0.5]`, "
            f"not {breakpoints!r}."
        )
    return times if times.size else None


def _as_boundary(boundary: Any) -> Any:
    """Check `boundary`, and turn a list into a tuple, or into `None` if it is empty."""
    items = as_boundaries(boundary)
    return (items or None) if isinstance(boundary, list | tuple) else boundary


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
        boundary: `Absorbing(distance)`, `Reflecting(low, high)`,
            `Resetting(distance, apply)`, or a list of these.
        jumps: `Jumps(rate, change, marks)`, or a list of these.
        updates: `Update(times, apply)`, or a list of these.
        manifold: A function `f(t, x, args)` that returns a real scalar or 1-D array. Every
            path stays on the surface `f = 0`, to rounding, and must start there. Any part
            of the drift or the diffusion that is normal to this surface is removed.
        support: A box `(low, high)` that the exact solution never leaves, such as
            `(0, jnp.inf)` for a variance. Each bound is a number, or shaped like the state.
            On the faces the noise across them must vanish, and the drift must not point
            outwards. The steps then stay in the box, with the right moments near a face.
        mean_field: A function `g(t, x, args)` that returns any pytree. Its mean over the
            ensemble is a fourth argument of `drift(t, x, args, field)` and
            `diffusion(t, x, args, field)`, which makes this a McKean-Vlasov equation.
    """

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    noise: Literal["diagonal", "scalar", "matrix", "complex"] = eqx.field(
        static=True, default="diagonal", kw_only=True
    )
    calculus: Literal["ito", "stratonovich"] = eqx.field(
        static=True, default="ito", kw_only=True
    )
    breakpoints: Any = eqx.field(default=None, kw_only=True, converter=_as_times)
    linear: Any = eqx.field(default=None, kw_only=True, converter=as_operators)
    boundary: Any = eqx.field(default=None, kw_only=True, converter=_as_boundary)
    jumps: Any = eqx.field(default=None, kw_only=True, converter=as_jumps)
    updates: Any = eqx.field(default=None, kw_only=True, converter=as_updates)
    manifold: UserFunction | None = eqx.field(default=None, kw_only=True)
    support: Any = eqx.field(default=None, kw_only=True, converter=as_support)
    mean_field: UserFunction | None = eqx.field(default=None, kw_only=True)

    @property
    def _boundaries(self) -> tuple[AbstractBoundary, ...]:
        return as_boundaries(self.boundary)

    @property
    def _has_events(self) -> bool:
        return self.boundary is not None or bool(self.jumps)

    def __check_init__(self) -> None:
        checks.function("drift", self.drift)
        checks.function("diffusion", self.diffusion)
        checks.choice("noise", self.noise, ("diagonal", "scalar", "matrix", "complex"))
        checks.choice("calculus", self.calculus, ("ito", "stratonovich"))
        if self.manifold is not None:
            checks.function("manifold", self.manifold)
        if self.mean_field is not None:
            checks.function("mean_field", self.mean_field)
