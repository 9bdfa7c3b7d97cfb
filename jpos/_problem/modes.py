"""Fast transforms between the points of a grid and its Fourier, sine or cosine modes."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jaxtyping import Array, Float, Inexact

Field = Inexact[Array, "*shape"]
Amplitudes = Inexact[Array, "*modes"]


@dataclass(frozen=True)
class Modes:
    """The basis of modes of a field, with the transforms to and from it.

    Attributes:
        points: The shape of the grid, which is on the trailing axes of the field. If it is
            empty, each entry of the field is a mode and the transforms do nothing.
        boundary: `"periodic"` for Fourier modes, `"dirichlet"` for sine modes and
            `"neumann"` for cosine modes, or `None` without a grid.
        is_real: Whether the field is real. Of a real periodic field's Fourier modes, only
            one of each conjugate pair is kept.
    """

    points: tuple[int, ...] = ()
    boundary: str | None = None
    is_real: bool = True

    def forward(self, field: Field) -> Amplitudes:
        """Return the amplitudes of the modes of `field`."""
        if self.boundary == "periodic":
            return (jnp.fft.rfftn if self.is_real else jnp.fft.fftn)(field, axes=self.axes)
        if self.boundary == "dirichlet":
            return jnp.flip(self._cosines(self._alternated(field)), self.axes)
        return self._cosines(field) if self.points else field

    def inverse(self, amplitudes: Amplitudes) -> Field:
        """Return the field whose modes have these `amplitudes`."""
        if self.boundary == "periodic":
            transform = jnp.fft.irfftn if self.is_real else jnp.fft.ifftn
            return transform(amplitudes, self.points, self.axes)
        if self.boundary == "dirichlet":
            return self._alternated(self._cosines(jnp.flip(amplitudes, self.axes), True))
        return self._cosines(amplitudes, True) if self.points else amplitudes

    def of_white(self, noise: Field) -> Amplitudes:
        """Return the amplitudes of white noise, in the normalisation of `forward`.

        The entries of `noise` are taken as the coefficients of orthonormal waves, so the
        white noise has the same variance as `noise`. Real coefficients give a real field.
        """
        if self.boundary != "periodic":
            return noise
        size = math.prod(self.points) ** 0.5
        if jnp.iscomplexobj(noise):
            return size * noise
        # Hartley's waves, `cos + sin`, are real and as many as the points.
        direct, opposite = self.kept(noise), self.kept(self.opposite(noise))
        return size / 2 * jax.lax.complex(direct + opposite, opposite - direct)

    def white(self, noise: Field) -> Field:
        """Return the field whose coefficients in orthonormal waves are `noise`."""
        modes = Modes(self.points, self.boundary, not jnp.iscomplexobj(noise))
        return modes.inverse(modes.of_white(noise))

    def kept(self, values: Array) -> Array:
        """Restrict `values`, one for each mode, to the modes that `forward` keeps."""
        is_halved = self.is_real and self.boundary == "periodic"
        return values[..., : self.points[-1] // 2 + 1] if is_halved else values

    def opposite(self, values: Any) -> Any:
        """Return for each Fourier mode the value at the opposite wavenumber."""
        numpy = np if isinstance(values, np.ndarray) else jnp
        return numpy.roll(numpy.flip(values, self.axes), 1, self.axes)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.points), 0))

    def _cosines(self, values: Array, inverse: bool = False) -> Array:
        """Apply the orthonormal cosine transform, or its inverse, on the grid's axes."""
        transform = jax.scipy.fft.idct if inverse else jax.scipy.fft.dct

        def real(part: Float[Array, "*shape"]) -> Array:
            for axis in self.axes:
                part = transform(part, axis=axis, norm="ortho")
            return part

        if jnp.iscomplexobj(values):
            return jax.lax.complex(real(values.real), real(values.imag))
        return real(values)

    def _alternated(self, field: Field) -> Field:
        """Negate every second point of `field`.

        The cosine transform of the result, reversed, is the sine transform of `field`.
        """
        signs = 1 - 2 * (np.indices(self.points).sum(axis=0) % 2)
        return field * jnp.broadcast_to(jnp.asarray(signs, field.dtype), field.shape)
