"""A diffusion that gives each component a real or a complex noise of its own."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._state import Layout, Noise, State
from .base import Coefficients, Diffusion, Member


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
