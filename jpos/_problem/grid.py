"""A grid for fields, and operators that act on its modes."""

import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from jpos._base import checks, memory
from jpos._base.promotion import standard_promotion

from .modes import Field, Modes

Boundary = Literal["periodic", "dirichlet", "neumann"]
_MAX_AXES = 3
_NOT_EVEN = (
    "This real `symbol` is not even in the wavenumber, so it makes a real field complex. "
    "Give it a complex type, as in `symbol + 0j`."
)


class Grid(eqx.Module):
    """Equally spaced points in a box, on the trailing axes of a state.

    Attributes:
        points: The number of points along each of one to three axes.
        lengths: The size of the box along each axis. The box starts at zero.
        boundary: `"periodic"`, with Fourier modes. `"dirichlet"`: the field is zero on the
            walls, and has sine modes. `"neumann"`: its slope is zero on the walls, and it
            has cosine modes. Between walls, the points are the centres of equal cells.
    """

    points: tuple[int, ...] = eqx.field(static=True)
    lengths: tuple[Any, ...]
    boundary: Boundary = eqx.field(static=True)

    def __init__(self, points: Any, lengths: Any, boundary: Boundary = "periodic"):
        checks.choice("boundary", boundary, ("periodic", "dirichlet", "neumann"))
        self.points = tuple(checks.count("points", count) for count in _by_axis(points))
        self.lengths = tuple(
            length if checks.is_traced(length) else checks.finite("lengths", length)
            for length in _by_axis(lengths)
        )
        self.boundary = boundary
        if not 1 <= len(self.points) == len(self.lengths) <= _MAX_AXES:
            raise ValueError(
                "`points` and `lengths` must each have one entry for each of one to three "
                f"axes, such as (64, 64) and (10.0, 10.0), but are {points} and {lengths}."
            )
        # The least memory in use: `k2`, a symbol made from it, and one field.
        needed = 3 * 8 * math.prod(self.points)
        memory.require(needed, f"A grid of {self.points} `points`", "Use fewer.")

    @property
    def x(self) -> tuple[Any, ...]:
        """The positions along each axis, shaped to broadcast against a field."""
        offset = 0 if self.boundary == "periodic" else 0.5
        fractions = np.ix_(*((np.arange(count) + offset) / count for count in self.points))
        return tuple(a * b for a, b in zip(self.lengths, fractions, strict=True))

    @property
    def k(self) -> tuple[Any, ...]:
        """The wavenumbers along each axis, shaped like `x`.

        Fourier modes are in the order of `jnp.fft.fftn`. Sine and cosine modes are in
        increasing order.
        """

        def half_waves(count: int) -> np.ndarray:
            if self.boundary == "periodic":
                return 2 * np.fft.ifftshift(np.arange(count) - count // 2)
            return np.arange(count) + (self.boundary == "dirichlet")

        waves = np.ix_(*map(half_waves, self.points))
        return tuple(np.pi / a * b for a, b in zip(self.lengths, waves, strict=True))

    @property
    def k2(self) -> Any:
        """The squared wavenumber of each mode, so `-k2` is the symbol of the Laplacian."""
        return sum(k**2 for k in self.k)

    @property
    def cell(self) -> Any:
        """The volume of the cell around one point."""
        return math.prod(self.lengths) / math.prod(self.points)

    @property
    def white(self) -> Any:
        """The `diffusion` of space-time white noise of unit intensity."""
        return self.cell**-0.5

    @standard_promotion
    def operator(self, symbol: ArrayLike) -> "GridOperator":
        """Return the operator that multiplies each mode by its entry of `symbol`.

        Pass it to `SDE` as `linear`, or call it on a field. `symbol` is shaped like `k2` or
        broadcasts to that, and may have leading axes for the components of a field.

        A real periodic field stays real if the symbol at `-k` is the conjugate of that at
        `k`, as `1j * k` is. A traced symbol cannot be tested, so a complex one then makes
        the field complex, and a real one must be even.
        """
        values = checks.numbers("symbol", symbol)
        count = len(self.points)
        if 0 < values.ndim < count or not _broadcasts(values.shape[-count:], self.points):
            raise ValueError(
                f"`symbol` must have an entry for each mode of the grid, {self.points}, "
                f"but has the shape {values.shape}. Build it from `grid.k` and `grid.k2`."
            )
        values = values * np.ones((1,) * max(values.ndim - count, 0) + self.points, bool)
        modes = Modes(self.points, self.boundary)
        if self.boundary == "periodic" and not checks.is_traced(values):
            return GridOperator(values, modes, bool(_is_conjugate(values, modes)), False)
        is_real = values.dtype.kind == "f"
        return GridOperator(values, modes, is_real, self.boundary == "periodic")


class GridOperator(eqx.Module):
    """A linear operator that is diagonal in a grid's modes, made by `Grid.operator`.

    Attributes:
        symbol: The factor by which each mode is multiplied.
        modes: The modes of the grid.
        keeps_real: Whether the operator maps real fields to real fields.
        is_assumed: Whether `keeps_real` is only assumed, because the symbol was traced. The
            assumption is then checked at run time.
    """

    symbol: Inexact[Array, "*shape"]
    modes: Modes = eqx.field(static=True)
    keeps_real: bool = eqx.field(static=True)
    is_assumed: bool = eqx.field(static=True)

    @standard_promotion
    def __call__(self, field: ArrayLike) -> Field:
        field = jnp.asarray(field) * 1.0
        self.check_fit("field", field.shape)
        if not self.keeps_real:
            field = field.astype(jnp.promote_types(field.dtype, jnp.complex64))
        modes, rates = self.diagonal(field)
        return modes.inverse(rates * modes.forward(field))

    def check_fit(self, name: str, shape: tuple[int, ...]) -> None:
        """Raise an error unless the operator can act on a field of this `shape`."""
        symbol_shape, points = self.symbol.shape, self.modes.points
        if shape[-len(points) :] != points:
            raise ValueError(
                f"The grid has {points} `points`, which do not fit the trailing axes of "
                f"{name}, of shape {shape}. Give the state the shape of the grid."
            )
        if not _broadcasts(symbol_shape, shape):
            raise ValueError(
                f"`symbol` has the shape {symbol_shape}, which does not broadcast to that "
                f"of {name}, {shape}."
            )

    def diagonal(self, like: Any) -> tuple[Modes, Array]:
        """Return the modes of a field shaped and typed as `like`, and their factors."""
        modes = Modes(self.modes.points, self.modes.boundary, like.dtype.kind == "f")
        symbol = in_precision_of(self.symbol, like.dtype)
        if modes.is_real and modes.boundary == "periodic":
            if self.is_assumed:
                symbol = eqx.error_if(symbol, ~_is_conjugate(symbol, modes), _NOT_EVEN)
            # The Nyquist mode is its own opposite, so only the real part can act on it.
            symbol = modes.kept((symbol + modes.opposite(symbol).conj()) / 2)
        return modes, jax.lax.broadcast_to_rank(symbol, len(like.shape))


def in_precision_of(values: Any, dtype: Any) -> Array:
    """Cast `values` to the precision of `dtype`, leaving them real or complex."""
    real = jnp.finfo(dtype).dtype
    is_complex = jnp.iscomplexobj(values)
    return jnp.asarray(
        values, jnp.promote_types(real, jnp.complex64) if is_complex else real
    )


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(size in (1, wanted) for size, wanted in pairs)


def _by_axis(value: Any) -> list[Any]:
    """Return an argument as a list with an entry for each axis. A scalar is one axis."""
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]


def _is_conjugate(symbol: Any, modes: Modes) -> Any:
    """Return whether `symbol` has conjugate entries at opposite wavenumbers.

    Nyquist modes are exempt, because the grid lacks their opposites.
    """
    numpy = np if isinstance(symbol, np.ndarray) else jnp
    places = zip(np.indices(modes.points, sparse=True), modes.points, strict=True)
    is_highest = np.broadcast_to(
        sum(2 * i == count for i, count in places) > 0, symbol.shape
    )
    agrees = numpy.isclose(symbol, modes.opposite(symbol).conj(), 1e-6, 0, equal_nan=True)
    return numpy.all(agrees | is_highest)
