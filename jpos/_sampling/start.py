"""The initial ensemble: drawn, then moved to the exact means of its distribution.

This is the paper's static step. It applies to a distribution that is a transform of latent
normal numbers, and shifts those numbers. Any other distribution is sampled plainly.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jpos._base.diagnostics import Diagnostics
from jpos._base.ensemble import Ensemble, each, matmul
from jpos._base.random.streams import Stream, substream, threefry
from jpos._base.state import Layout, Noises, States, Time, as_arrays
from jpos._base.types import Vector
from jpos._base.xla import materialised, stacked
from jpos._problem.initial import (
    AbstractDistribution,
    AbstractTransformed,
    Samples,
    Transform,
    layout_of,
)
from jpos._sampling.dense.basis import UNCONSTRAINED, Basis, Constraints
from jpos._sampling.projection.screening import Targets
from jpos._sampling.projection.shift import project
from jpos._sampling.sources.base import NoiseSource
from jpos._sampling.wide.antithetic import Antithetic
from jpos._step.dynamics import Dynamics
from jpos._step.step import START, Seeds

from .gates import Gate, Shifted, opened
from .safeguards import Mask, Safeguards, is_known

# Nodes per coordinate of the tensor quadrature, by the number of real coordinates.
_NODES = {1: 1024, 2: 64, 3: 20, 4: 10}
MAX_QUADRATURE_DIM = max(_NODES)


@dataclass(frozen=True)
class Start:
    """How the first ensemble is drawn and improved, in the order of the attributes.

    Attributes:
        antithetic: May form antithetic pairs of the latent normal numbers.
        optimized: Gives the latent numbers exact moments, in closed form.
        basis: The dense constraints whose exact means are then met, by a further shift.
        gate: Decides whether derivatives pass through that shift.
    """

    antithetic: Antithetic | None = None
    optimized: Callable[[Noises, Ensemble], Noises] | None = None
    basis: Basis = UNCONSTRAINED
    gate: Gate = opened

    @property
    def moves(self) -> bool:
        """Whether any constraint moves the states that were drawn."""
        return self.optimized is not None or bool(self.basis.blocks)

    def __call__(
        self,
        initial: AbstractDistribution,
        dynamics: Dynamics,
        t0: Time,
        source: NoiseSource,
        seeds: Seeds,
        ensemble: Ensemble,
    ) -> tuple[States, Diagnostics]:
        layout, basis = dynamics.layout, self.basis
        no_diagnostics = Diagnostics.none(layout.dtype)
        if not isinstance(initial, AbstractTransformed):
            return draw(
                initial, layout, substream(seeds.stream, 0, START), ensemble
            ), no_diagnostics
        size, transform = layout_of(initial).size, each(transform_of(initial, layout))
        latent = source.latent(seeds, ensemble, size, layout.dtype)
        if self.antithetic is not None:
            latent = self.antithetic.paired(
                latent, dynamics, t0, transform(latent), ensemble
            )
        if self.optimized is not None:
            latent = self.optimized(latent, ensemble)
        if not basis.blocks:
            return transform(latent), no_diagnostics
        unmixed = integrable(initial)
        matched = transform_of(unmixed, layout)
        states = each(matched)(latent)

        def projected() -> Shifted:
            constraints = basis.fit(t0, states, ensemble)
            means, known = exact_means(unmixed, matched, basis, constraints, ensemble.size)
            return project(
                constraints.space,
                lambda shift, latent: constraints.features(matched(latent + shift)),
                latent,
                size,
                Targets(means),
                Safeguards(known),
                ensemble,
            )

        shift, diagnostics = self.gate(projected, states, ensemble)
        return transform(latent + shift), diagnostics


def draw(
    initial: AbstractDistribution, layout: Layout, stream: Stream, ensemble: Ensemble
) -> States:
    """Return a plain random sample of `initial`, or the rows of `Samples` as given."""
    indices = ensemble.indices()
    if isinstance(initial, Samples):
        rows = jax.tree.map(lambda leaf: leaf[indices], initial.array)
        return jax.vmap(layout.flatten, out_axes=-1)(rows)
    words = jnp.stack(threefry(stream, indices, jnp.zeros_like(indices)), axis=1)
    return jax.vmap(
        lambda key: layout.flatten(as_arrays(initial.sample(key))), out_axes=-1
    )(jax.random.wrap_key_data(words, impl="threefry2x32"))


def transform_of(initial: AbstractTransformed, layout: Layout) -> Transform:
    """Return the map from latent normal numbers to a flat state with this `layout`.

    The layout may differ from the distribution's, since the equation may have made the
    state complex.
    """
    initial_layout, transform = initial._layout(), initial._transform()
    return lambda latent: layout.flatten(initial_layout.unflatten(transform(latent)))


def integrable(initial: AbstractTransformed) -> AbstractTransformed:
    """Return a distribution for `exact_means` whose exact moments give those of `initial`.

    With too many coordinates for quadrature, they must be independent, so any affine mixing
    is left out.
    """
    return initial._unmixed() if layout_of(initial).size > MAX_QUADRATURE_DIM else initial


def exact_means(
    initial: AbstractTransformed,
    transform: Transform,
    basis: Basis,
    constraints: Constraints,
    num_samples: int,
) -> tuple[Vector, Mask]:
    """Return the means of the constraints under `initial`, and which are accurate.

    A tensor quadrature gives the means, and a coarser one checks them. Beyond
    `MAX_QUADRATURE_DIM` coordinates, the basis must be one block of moments, whose means
    factorise into integrals in one dimension.
    """
    size, dtype = layout_of(initial).size, constraints.centre.dtype

    def rule(num_nodes: int, dim: int) -> tuple[Array, Array]:
        nodes, weights = initial._rule(num_nodes)
        grid = np.stack(np.meshgrid(*[nodes] * dim)).reshape(dim, -1)
        weights = functools.reduce(np.multiply.outer, [weights / weights.sum()] * dim)
        return jnp.asarray(grid, dtype), jnp.asarray(weights.ravel(), dtype)

    if size > MAX_QUADRATURE_DIM:
        (block,) = basis.blocks
        nodes, weights = rule(32, 1)
        states = each(transform)(jnp.tile(nodes, (size, 1)))
        z = (states - constraints.centre[:, None]) / constraints.scale[:, None]
        powers = jnp.stack([matmul(z**n, weights) for n in range(block.degree + 1)])
        factors = powers[block.exponents(), np.arange(block.size)[None]]
        return jnp.prod(factors, axis=1), jnp.ones(basis.count, bool)

    fine, coarse = rule(_NODES[size], size), rule(_NODES[size] * 4 // 5, size)
    nodes = jnp.concatenate([fine[0], coarse[0]], axis=1)
    z = materialised(each(lambda node: constraints.features(transform(node)))(nodes))
    values = stacked(constraints.space.values(z))
    values, coarse_values = jnp.split(values, [len(fine[1])], axis=1)
    means = matmul(values, fine[1])
    variance = matmul((values - means[:, None]) ** 2, fine[1])
    return means, is_known(
        matmul(coarse_values, coarse[1]) - means, variance, means, num_samples
    )
