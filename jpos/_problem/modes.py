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
    """Those of a field with `points` on its trailing axes. With none, each entry is a mode.

    Of a real periodic field's Fourier modes only one of each conjugate pair is kept.
    """

    points: tuple[int, ...] = ()
    boundary: str | None = None
    is_real: bool = True

    def forward(self, field: Field) -> Amplitudes:
        if self.boundary == "periodic":
            return (jnp.fft.rfftn if self.is_real else jnp.fft.fftn)(field, axes=self.axes)
        if self.boundary == "dirichlet":
            return jnp.flip(self._cosines(self._alternated(field)), self.axes)
        return self._cosines(field) if self.points else field

    def inverse(self, amplitudes: Amplitudes) -> Field:
        if self.boundary == "periodic":
            transform = jnp.fft.irfftn if self.is_real else jnp.fft.ifftn
            return transform(amplitudes, self.points, self.axes)
        if self.boundary == "dirichlet":
            return self._alternated(self._cosines(jnp.flip(amplitudes, self.axes), True))
        return self._cosines(amplitudes, True) if self.points else amplitudes

    def of_white(self, noise: Field) -> Amplitudes:
        """The modes of white noise with the variance of `noise`, whose entries are taken as
        the coefficients of orthonormal waves. Real ones stand for a real field."""
        if self.boundary != "periodic":
            return noise
        size = math.prod(self.points) ** 0.5
        if jnp.iscomplexobj(noise):
            return size * noise
        # Hartley's waves, `cos + sin`, are real and as many as the points.
        own, opposite = self.kept(noise), self.kept(self.opposite(noise))
        return size / 2 * jax.lax.complex(own + opposite, opposite - own)

    def white(self, noise: Field) -> Field:
        """White noise on the points, from that of the modes."""
        own = Modes(self.points, self.boundary, not jnp.iscomplexobj(noise))
        return own.inverse(own.of_white(noise))

    def kept(self, values: Array) -> Array:
        """From a value for each mode to one for each that `forward` keeps."""
        is_halved = self.is_real and self.boundary == "periodic"
        return values[..., : self.points[-1] // 2 + 1] if is_halved else values

    def opposite(self, values: Any) -> Any:
        """For each Fourier mode, the value at the opposite wavenumber."""
        numpy = np if isinstance(values, np.ndarray) else jnp
        return numpy.roll(numpy.flip(values, self.axes), 1, self.axes)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.points), 0))

    def _cosines(self, values: Array, inverse: bool = False) -> Array:
        transform = jax.scipy.fft.idct if inverse else jax.scipy.fft.dct

        def real(part: Float[Array, "*shape"]) -> Array:
            for axis in self.axes:
                part = transform(part, axis=axis, norm="ortho")
            return part

        if jnp.iscomplexobj(values):
            return jax.lax.complex(real(values.real), real(values.imag))
        return real(values)

    def _alternated(self, field: Field) -> Field:
        """With every second point negated, the sine modes are the cosine modes reversed."""
        signs = 1 - 2 * (np.indices(self.points).sum(axis=0) % 2)
        return field * jnp.broadcast_to(jnp.asarray(signs, field.dtype), field.shape)
