"""The linear part `L x` of the drift, from the argument `linear` of an `SDE`.

`L` has one block for each leaf of the state. A block is diagonal, in the leaf's entries or
in the modes of a grid, or else it is a dense matrix.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jpos._base import checks
from jpos._base.ensemble import matmul
from jpos._base.state import Layout, is_numbers

from .grid import Grid, GridOperator, in_precision_of
from .modes import Amplitudes, Modes

# A state as the amplitudes of the modes of each leaf.
Modal = list[Amplitudes]


def as_operators(linear: Any) -> PyTree:
    """Check `linear`, and return it as a pytree of arrays and `GridOperator`s."""

    def checked(leaf: Any) -> Any:
        if isinstance(leaf, GridOperator):
            return leaf
        if isinstance(leaf, Grid) or callable(leaf):
            raise TypeError(
                "`linear` must be an array of rates, a matrix, or an operator such as "
                f"`grid.operator(-grid.k2)`, not {leaf!r}."
            )
        return checks.numbers("linear", leaf)

    def is_leaf(node: Any) -> bool:
        return isinstance(node, Grid | GridOperator) or is_numbers(node)

    return jax.tree.map(checked, linear, is_leaf=is_leaf)


class LeafOperator(NamedTuple):
    """The block of the linear operator that acts on one leaf of the state.

    Attributes:
        values: A rate for each mode, or a matrix that acts on the flattened leaf.
        modes: The basis in which the block acts; by default, the entries of the leaf.
        is_matrix: Whether `values` is a matrix.
    """

    values: Array
    modes: Modes = Modes()
    is_matrix: bool = False

    def times(self, factor: Array, amplitudes: Amplitudes) -> Amplitudes:
        """Multiply `amplitudes` by `factor`, which is `values` or a function of it."""
        if not self.is_matrix:
            return factor * amplitudes
        return matmul(factor, amplitudes.ravel()).reshape(amplitudes.shape)


@dataclass(frozen=True)
class LinearPart:
    """The operator `L` in `dx = (L x + drift) dt + ...`, which acts on flat states.

    Attributes:
        layout: The layout of the state.
        blocks: The operator on each leaf.
    """

    layout: Layout
    blocks: Sequence[LeafOperator]

    @classmethod
    def of(cls, linear: PyTree, layout: Layout) -> Self:
        """Build the operator from the argument `linear` and the result of `layout_with`."""
        operators = _for_each_leaf(linear, layout)
        leaves = jax.tree.leaves(jax.eval_shape(layout.unflatten, layout.example()[1]))
        return cls(layout, list(map(_block, operators, leaves)))

    @property
    def has_grid(self) -> bool:
        return any(block.modes.points for block in self.blocks)

    @property
    def has_matrix(self) -> bool:
        return any(block.is_matrix for block in self.blocks)

    @property
    def has_complex_rates(self) -> bool:
        return any(jnp.iscomplexobj(b.values) and not b.is_matrix for b in self.blocks)

    def as_matrix(self) -> Float[Array, "dim dim"]:
        return jax.jacfwd(self)(jnp.zeros(self.layout.size, self.layout.dtype))

    def diagonal_rates(self) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
        """Return each coordinate's growth rate and its angular frequency under `L`.

        The growth rate is the real part of the diagonal of `L`. The frequency is
        `abs(imag(rate))` for a diagonal block, and comes from the couplings for a matrix.
        Neither has a derivative, and there must be no grid.
        """

        def rates(
            block: LeafOperator, shape: Sequence[int], is_complex: bool
        ) -> list[Array]:
            diagonal = values = lax.stop_gradient(block.values)
            frequency = jnp.abs(values.imag)
            if block.is_matrix:
                # Two components rotate into each other if their couplings have opposite
                # signs.
                squares = jnp.maximum(-(values * values.T).real, 0).sum(axis=1)
                diagonal, frequency = (
                    jnp.diagonal(values).reshape(shape),
                    jnp.sqrt(squares).reshape(shape),
                )
            return [
                lax.complex(a, a) if is_complex else a for a in (diagonal.real, frequency)
            ]

        layout = self.layout
        growth, frequency = zip(
            *self.map(rates, layout.shapes, layout.is_complex), strict=True
        )
        return layout.flatten(growth), layout.flatten(frequency)

    def __call__(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        values = [block.values for block in self.blocks]
        return self.inverse(self.map(LeafOperator.times, values, self.forward(x)))

    def forward(self, x: Float[Array, " dim"]) -> Modal:
        """Return the amplitudes of the modes of each leaf of the flat state `x`."""
        leaves = jax.tree.leaves(self.layout.unflatten(x))
        return self.map(lambda block, leaf: block.modes.forward(leaf), leaves)

    def inverse(self, amplitudes: Sequence[Amplitudes]) -> Float[Array, " dim"]:
        """Return the flat state whose leaves have these `amplitudes`."""
        return self.layout.flatten(self.map(lambda b, a: b.modes.inverse(a), amplitudes))

    def white(self, layout: Layout, noise: Float[Array, " size"]) -> Float[Array, " size"]:
        """Transform white noise from a number for each mode to a number for each point.

        `layout` tells which leaves of the noise are complex.
        """
        parts = jax.tree.leaves(layout.unflatten(noise))
        return layout.flatten(self.map(lambda block, part: block.modes.white(part), parts))

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        """Apply `function` to each block and its entry in each of `columns`."""
        return [function(*row) for row in zip(self.blocks, *columns, strict=True)]


def layout_with(linear: PyTree, layout: Layout) -> Layout:
    """Return `layout` with every leaf made complex that `linear` does not keep real."""
    return layout.widened(
        [not _keeps_real(operator) for operator in _for_each_leaf(linear, layout)]
    )


def _for_each_leaf(linear: PyTree, layout: Layout) -> list[Any]:
    """Return the operator for each leaf of the state, with zero where there is none."""
    if jax.tree_util.treedef_is_leaf(layout.structure) and isinstance(linear, list | tuple):
        is_array = not any(isinstance(item, GridOperator) for item in linear)
        linear = jnp.asarray(linear) if is_array else linear
    operators, structure = jax.tree.flatten(
        linear, is_leaf=lambda node: node is None or isinstance(node, GridOperator)
    )
    if jax.tree_util.treedef_is_leaf(structure):
        return operators * len(layout.shapes)
    if structure != layout.structure:
        raise ValueError(
            f"`linear` must be one operator or have the structure of the state, "
            f"{layout.structure}, but has {structure}. Give `None` for a leaf without one."
        )
    return [jnp.zeros(()) if operator is None else operator for operator in operators]


def _keeps_real(operator: Any) -> bool:
    is_grid = isinstance(operator, GridOperator)
    return operator.keeps_real if is_grid else not jnp.iscomplexobj(operator)


def _block(operator: Any, leaf: jax.ShapeDtypeStruct) -> LeafOperator:
    """Check that `operator` fits `leaf`, and return it as a `LeafOperator`."""
    if isinstance(operator, GridOperator):
        operator.check_fit("the state that `linear` acts on", leaf.shape)
        modes, rates = operator.diagonal(leaf)
        return LeafOperator(rates, modes)
    values, size = in_precision_of(operator, leaf.dtype), math.prod(leaf.shape)
    if values.shape in ((), leaf.shape):
        return LeafOperator(values)
    if values.shape == leaf.shape * 2:
        return LeafOperator(values.reshape(size, size), is_matrix=True)
    raise ValueError(
        f"`linear` must be a number, rates with the shape of the state, {leaf.shape}, or a "
        f"matrix of shape {leaf.shape * 2}, but has the shape {values.shape}."
    )
