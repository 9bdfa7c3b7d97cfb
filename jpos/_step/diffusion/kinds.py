"""The structures that a diffusion can have, and the work that each of them saves.

`Diagonal`, `SingleNoise`, `Dense` and `ScaledRows` say how the matrix `b` is stored. In the
`Local` variants each row depends only on its own component, so a step of second order
differences all rows at once, and not once for each noise. `Additive` wraps any form that
ignores the state.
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

from .base import Coefficient, Coefficients, Diffusion, EndStageInputs, Member


@dataclass(frozen=True)
class Additive(Diffusion):
    """Additive noise `b(t) dW`, which has no terms of second order in the noise.

    Attributes:
        form: The diffusion that stores `b` and multiplies by it.
    """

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

    def end_increment(self, stages: EndStageInputs) -> State:
        return self.apply(stages.end(0.0), stages.noise)

    def milstein_terms(self, stages: EndStageInputs) -> list[State]:
        return []


class Constant(Additive):
    """Additive noise `b dW` that does not depend on the time either."""

    def changes(self, stages: EndStageInputs) -> list[Coefficients]:
        return []


@dataclass(frozen=True)
class Diagonal(Diffusion):
    """Diagonal noise `b_i(t, x) dW_i`, with a Wiener process for each component.

    Attributes:
        is_complex: Whether each `dW_i` is the complex noise `dW1 + i dW2`.
    """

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
    """Diagonal noise `b_i(t, x_i) dW_i`, whose entries see only their own component.

    All real parts of the noise form one group, and all imaginary parts another.
    """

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
    """Scalar noise `b_i(t, x) dW`, with one Wiener process for all components."""

    def apply(self, b: Coefficients, noise: Noise) -> State:
        return self.layout.flatten([leaf * noise[0] for leaf in b])


class Dense(Diffusion):
    """General noise `sum_j b_ij(t, x) dW_j`, with the full matrix for each trajectory."""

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
        """Return the leaves of `b` joined into one matrix."""
        return jnp.concatenate([leaf.reshape(-1, self.num_noises) for leaf in b])


class SharedDense(Dense):
    """Noise `sum_j b_ij(t) dW_j`, applied to all trajectories as one matrix product."""

    def _product(self, matrix: Array, noise: Noise) -> Array:
        return matmul(matrix, noise.astype(matrix.dtype))


class LocalDense(Dense):
    """Real noise `sum_j b_ij(t, x_i) dW_j`, whose rows see only their own component.

    Each row is a function of one number, so one pair of points gives its slope and its
    curvature for all noises.
    """

    def ito_correction(self, t: Time, x: State) -> State:
        b, slopes = jax.jvp(lambda x: self(t, x), (x,), (jnp.ones_like(x),))
        return jnp.sum(self._rows(b) * self._rows(slopes), axis=1) / 2

    def end_increment(self, stages: EndStageInputs) -> State:
        start, end, noise, auxiliary = stages
        rows = self._rows(start)
        by_noise, by_auxiliary = self.apply(start, noise), self.apply(start, auxiliary)
        # Scaled first, because the squares of small SI values underflow in float32.
        scale = or_one(lax.stop_gradient(jnp.abs(by_noise) + jnp.abs(by_auxiliary)))
        width = scale * safe_sqrt(jnp.sum((rows * (1 / scale)[:, None]) ** 2, axis=1))
        above, below = (self._rows(end(side * width)) for side in (1, -1))
        double = jnp.outer(by_noise, noise + auxiliary / 2**0.5) - jnp.outer(
            by_auxiliary, noise / 2**0.5
        )
        double = (double - rows) * (1 / or_one(width))[:, None]
        return jnp.sum((above + below) * noise[None] + (above - below) * double, axis=1) / 2


@dataclass(frozen=True)
class ScaledRows(Diffusion):
    """Real noise `s_i(t, x) sum_j mixing_ij dW_j`, as for correlated assets.

    The matrix `mixing` is constant and shared by all trajectories, so the coefficients hold
    only the scales `s`.
    """

    mixing: Float[Array, "dim noises"]

    def apply(self, b: Coefficients, noise: Noise) -> State:
        return b[0] * matmul(self.mixing, noise)

    def widths(self, b: Coefficients) -> State:
        return jnp.abs(b[0]) * length(self.mixing.T)


class LocalScaledRows(ScaledRows):
    """Scaled rows whose scales `s_i(t, x_i)` see only their own component.

    Each component is then driven by a single Wiener process, so no Lévy area arises.
    """

    @property
    def num_auxiliary(self) -> int:
        return 0

    def ito_correction(self, t: Time, x: State) -> State:
        (scale,), (slope,) = jax.jvp(lambda x: self(t, x), (x,), (jnp.ones_like(x),))
        return scale * slope * self._variances / 2

    def end_increment(self, stages: EndStageInputs) -> State:
        mixed, variance = matmul(self.mixing, stages.noise), self._variances
        width = safe_sqrt(variance)
        (above,), (below,) = (
            stages.end(side * width * stages.start[0]) for side in (1, -1)
        )
        double = (mixed**2 - variance) * (1 / or_one(width))
        return ((above + below) * mixed + (above - below) * double) / 2

    @property
    def _variances(self) -> State:
        """The variance of each row of `mixing dW`, per unit of time."""
        return jnp.sum(self.mixing**2, axis=1)
