"""Blocks of observables as one set of constraints, centred and scaled by the ensemble."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble, Rows, add, each, join, or_one, rows
from jpos._base.scaling import squeeze_factor
from jpos._base.state import State, States, Time
from jpos._problem.observables import Block
from jpos._sampling import safeguards
from jpos._sampling.projection.spaces import Linear, Monomials, Space

# The largest `Monomials` space. Its power sums are written out one by one, and beyond
# these sizes that compiles too slowly.
_MAX_FEATURES = 6
_MAX_MONOMIALS = 100

# The bounded map bends at this many mean absolute deviations from the centre, plus
# this many mean steps. The second keeps the basis smooth on the scale of one step
# when the ensemble is narrow, as it is after a point start.
_BEND_SPREADS = 2.8
_BEND_STEPS = 4.0


class Constraints(NamedTuple):
    """The constraint functions, fitted to one ensemble.

    Attributes:
        features: Maps a state to features that are of order one on the ensemble.
        space: The constraints as functions of those features.
        centre: The mean that was subtracted from each raw feature.
        scale: The width by which each raw feature was divided.
    """

    features: Callable[[State], Rows]
    space: Space
    centre: Float[Array, " features"]
    scale: Float[Array, " features"]

    def values(self, x: State) -> Rows:
        return self.space.values(self.features(x))


@dataclass(frozen=True)
class Basis:
    """The observables of dense constraints, before they are fitted to an ensemble.

    Attributes:
        blocks: The observables, in order. Later ones are the first to be dropped.
        named: Whether the user chose the observables.
    """

    blocks: Sequence[Block]
    named: bool = True

    @property
    def count(self) -> int:
        return sum(block.count for block in self.blocks)

    @property
    def expandable(self) -> bool:
        """Whether all observables are smooth and ignore the time."""
        return all(block.expandable for block in self.blocks)

    def fragile(self, states: States, ensemble: Ensemble) -> safeguards.Mask | None:
        """Return which constraints must not rest on a few of the `states`."""
        unbounded, steep = [], []
        for block in self.blocks:
            unbounded += [not block.bounded] * block.count
            # Steep constraints may grow faster than a square, far from the centre.
            steep += list((block.exponents().sum(axis=1) > 2) | (block.output is not None))
        masks = np.array(unbounded), np.array(unbounded) & np.array(steep)
        return safeguards.fragile(*masks, self.named, states, ensemble)

    @property
    def affine(self) -> tuple[bool, ...]:
        """Which features of a `Monomials` space are affine in the state."""
        return tuple(block.affine for block in self.blocks for _ in range(block.size))

    @functools.cached_property
    def space(self) -> Space:
        """The form in which the constraints are evaluated.

        A few features with powers give `Monomials`. Otherwise each monomial becomes a
        feature of its own, and the space is `Linear`.
        """
        size = sum(block.size for block in self.blocks)
        if size == self.count or size > _MAX_FEATURES or self.count > _MAX_MONOMIALS:
            return Linear()
        offsets = np.cumsum([0] + [block.size for block in self.blocks])
        return Monomials(
            tuple(
                tuple(np.repeat(offset + np.arange(block.size), exponents).tolist())
                for block, offset in zip(self.blocks, offsets[:-1], strict=True)
                for exponents in block.exponents()
            )
        )

    def fit(
        self, t: Time, states: States, ensemble: Ensemble, previous: States | None = None
    ) -> Constraints:
        """Return the constraints at time `t`, centred and scaled by the `states`.

        If a step made the states from `previous` ones, its mean size widens the scales.
        """
        parts = [block.features(t, states, ensemble) for block in self.blocks]

        def raw(x: State) -> Rows:
            return join([rows(part(x)) for part in parts])

        def mean_distance(
            reference: Callable[[State], Rows], reference_states: States
        ) -> Array:
            def distance(x: State, y: State) -> Rows:
                return jax.tree.map(lambda a, b: jnp.abs(a - b), raw(x), reference(y))

            return ensemble.means(each(distance)(states, reference_states))

        centre = ensemble.means(each(raw)(states))
        # Mean absolute deviations: squares would underflow in float32 and SI units.
        scale = mean_distance(lambda _: rows(centre), states)
        bounded = np.concatenate([[block.bounded] * block.size for block in self.blocks])
        steps = jnp.zeros_like(scale)
        if previous is not None and (bounded.any() or len(scale) > 1):
            steps = mean_distance(raw, previous)
        # A coordinate that moves without spreading has only its steps to scale it.
        scale = jnp.where(
            bounded, _BEND_SPREADS * scale + _BEND_STEPS * steps, scale + steps
        )
        scale += 16 * jnp.finfo(scale.dtype).eps * jnp.abs(centre)
        scale = or_one(scale)
        inverse = 1 / scale

        def features(x: State) -> Rows:
            outputs, start = [], 0
            for block, part in zip(self.blocks, parts, strict=True):
                span = slice(start, start := start + block.size)
                z = jax.tree.map(
                    _squeezed if block.bounded else _standardised,
                    *map(rows, (part(x), centre[span], inverse[span])),
                )
                outputs.append(_expand(z, block) if self.space == Linear() else z)
            return join(outputs)

        return Constraints(features, self.space, centre, scale)


UNCONSTRAINED = Basis(())


def _standardised(value: Array, centre: Array, inverse_scale: Array) -> Array:
    return (value - centre) * inverse_scale


def _squeezed(value: Array, centre: Array, inverse_scale: Array) -> Array:
    return _squeeze(0, _standardised(value, centre, inverse_scale))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _squeeze(order: int, u: Array) -> Array:
    """Return the derivative of this `order` of `z = u / sqrt(1 + u**2)`, in closed form.

    Second-order targets need four derivatives, which autodiff makes many times longer.
    """
    z = np.polynomial.Polynomial([0, 1])
    factor = z
    for n in range(order):
        factor = (1 - z**2) * factor.deriv() - n * z * factor
    inverse_cholesky = squeeze_factor(u, 1)
    squeezed = u * inverse_cholesky
    terms = (float(c) * squeezed**power for power, c in enumerate(factor.coef) if c)
    return add(terms) * inverse_cholesky**order if order else squeezed


@_squeeze.defjvp
def _squeeze_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _squeeze(order, *primals), tangents[0] * _squeeze(order + 1, *primals)


def _expand(z: Rows, block: Block) -> Rows:
    """Return the block's monomials as one array, each degree made from the one before."""
    if block.degree == 1:
        return z
    exponents, first = block.exponents(), jnp.asarray(z)
    degrees, layers = exponents.sum(axis=1), [first]
    for degree in range(2, block.degree + 1):
        lower = {tuple(row): m for m, row in enumerate(exponents[degrees == degree - 1])}
        layer = exponents[degrees == degree]
        factor = np.argmax(layer > 0, axis=1)
        rest = [lower[tuple(row)] for row in layer - np.eye(block.size, dtype=int)[factor]]
        layers.append(first[factor] * layers[-1][np.array(rest)])
    return jnp.concatenate(layers)
