"""Diffusions that ignore the state, and so have no terms of second order in the noise.

A diffusion that gives each component a real or a complex noise of its own.

Diffusions whose noises are shared by all components.

A constant matrix whose rows are scaled, as for correlated assets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import MAX_UNROLLED_NOISES, add, matmul, or_one, safe_sqrt
from jpos._base.scaling import length
from jpos._base.state import Layout, Noise, State, Time

from .base import Coefficient, Coefficients, Diffusion, Member, Stages


@dataclass(frozen=True)
class Additive(Diffusion):
    """`b(t) dW`, in any `form`."""

    form: Diffusion

    @classmethod
    def of(cls, form: Diffusion) -> Self:
        return cls(form.layout, form.num_noises, form.coefficients, form)

    def apply(self, b: Coefficients, noise: Noise) -> State:
        return self.form.apply(b, noise)

    def widths(self, b: Coefficients) -> State:
        return self.form.widths(b)

    @property
    def noise_layout(self) -> Layout | None:
        return self.form.noise_layout

    def extended(self, extend: Callable[[Coefficient], Coefficient]) -> Self:
        return self

    @property
    def num_auxiliary(self) -> int:
        return 0

    def end_increment(self, stages: Stages) -> State:
        return self.apply(stages.end(0.0), stages.noise)

    def milstein_terms(self, stages: Stages) -> list[State]:
        return []


class Constant(Additive):
    """`b dW`."""

    def changes(self, stages: Stages) -> list[Coefficients]:
        return []


@dataclass(frozen=True)
class Diagonal(Diffusion):
    """`b_i(t, x) dW_i`, where `dW_i` is `dW1 + i dW2` if it `is_complex`."""

    is_complex: bool

    @property
    def noise_layout(self) -> Layout:
        shapes = self.layout.shapes
        structure = jax.tree.structure([0] * len(shapes))
        return Layout(
            structure, shapes, (self.is_complex,) * len(shapes), self.layout.dtype
        )

    def apply(self, b: Coefficients, noise: Noise) -> State:
        parts = self.noise_layout.unflatten(noise)
        return self.layout.flatten(jax.tree.map(jnp.multiply, b, parts))


class LocalDiagonal(Diagonal):
    """`b_i(t, x_i) dW_i`. All real parts of the noise form one group, and all imaginary
    parts another."""

    @property
    def num_groups(self) -> int:
        return 1 + self.is_complex

    def sum_over_groups(self, function: Callable[[Noise, Member], State]) -> State:
        layout = self.noise_layout
        if not self.is_complex:
            return function(jnp.ones(self.num_noises, layout.dtype), lambda noise: noise)

        def group(unit: complex, part: Callable[[Array], Array]) -> State:
            def member(noise: Noise) -> Noise:
                parts = map(part, layout.unflatten(noise))
                return layout.flatten([lax.complex(p, p) for p in parts])

            return function(layout.flatten([unit] * len(layout.shapes)), member)

        return group(1 + 0j, jnp.real) + group(1j, jnp.imag)


class SingleNoise(Diffusion):
    """`b_i(t, x) dW`."""

    def apply(self, b: Coefficients, noise: Noise) -> State:
        return self.layout.flatten([leaf * noise[0] for leaf in b])


class Dense(Diffusion):
    """`sum_j b_ij(t, x) dW_j`."""

    def apply(self, b: Coefficients, noise: Noise) -> State:
        if len(noise) > MAX_UNROLLED_NOISES:
            return self.layout.flatten([self._product(leaf, noise) for leaf in b])
        columns = range(len(noise))
        return self.layout.flatten(
            [add(leaf[..., j] * noise[j] for j in columns) for leaf in b]
        )

    def widths(self, b: Coefficients) -> State:
        return length(self._rows(b).T)

    def _product(self, matrix: Array, noise: Noise) -> Array:
        return jnp.sum(matrix * jnp.broadcast_to(noise, matrix.shape), axis=-1)

    def _rows(self, b: Coefficients) -> Float[Array, "dim noises"]:
        return jnp.concatenate([leaf.reshape(-1, self.num_noises) for leaf in b])


class SharedDense(Dense):
    """`sum_j b_ij(t) dW_j`, as one matrix product for all trajectories."""

    def _product(self, matrix: Array, noise: Noise) -> Array:
        return matmul(matrix, noise.astype(matrix.dtype))


class LocalDense(Dense):
    """A real `sum_j b_ij(t, x_i) dW_j`. All columns move a row along one line, so one pair
    of points gives its slope and curvature."""

    def ito_correction(self, t: Time, x: State) -> State:
        b, slopes = jax.jvp(lambda x: self(t, x), (x,), (jnp.ones_like(x),))
        return jnp.sum(self._rows(b) * self._rows(slopes), axis=1) / 2

    def end_increment(self, stages: Stages) -> State:
        start, end, noise, auxiliary = stages
        rows = self._rows(start)
        own, other = self.apply(start, noise), self.apply(start, auxiliary)
        # Scaled first, because the squares of small SI values underflow in float32.
        scale = or_one(lax.stop_gradient(jnp.abs(own) + jnp.abs(other)))
        width = scale * safe_sqrt(jnp.sum((rows * (1 / scale)[:, None]) ** 2, axis=1))
        above, below = (self._rows(end(side * width)) for side in (1, -1))
        double = jnp.outer(own, noise + auxiliary / 2**0.5) - jnp.outer(
            other, noise / 2**0.5
        )
        double = (double - rows) * (1 / or_one(width))[:, None]
        return jnp.sum((above + below) * noise[None] + (above - below) * double, axis=1) / 2


@dataclass(frozen=True)
class ScaledRows(Diffusion):
    """A real `s_i(t, x) sum_j mixing_ij dW_j`. The coefficients hold only `s`."""

    mixing: Float[Array, "dim noises"]

    def apply(self, b: Coefficients, noise: Noise) -> State:
        return b[0] * matmul(self.mixing, noise)

    def widths(self, b: Coefficients) -> State:
        return jnp.abs(b[0]) * length(self.mixing.T)


class LocalScaledRows(ScaledRows):
    """With `s_i(t, x_i)`. Each component sees one Wiener process, so there is no Lévy
    area."""

    @property
    def num_auxiliary(self) -> int:
        return 0

    def ito_correction(self, t: Time, x: State) -> State:
        (scale,), (slope,) = jax.jvp(lambda x: self(t, x), (x,), (jnp.ones_like(x),))
        return scale * slope * self._variances / 2

    def end_increment(self, stages: Stages) -> State:
        own, variance = matmul(self.mixing, stages.noise), self._variances
        width = safe_sqrt(variance)
        (above,), (below,) = (
            stages.end(side * width * stages.start[0]) for side in (1, -1)
        )
        double = (own**2 - variance) * (1 / or_one(width))
        return ((above + below) * own + (above - below) * double) / 2

    @property
    def _variances(self) -> State:
        return jnp.sum(self.mixing**2, axis=1)
