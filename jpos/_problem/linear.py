"""The argument `linear`, with each leaf of the state in the basis where it is simplest."""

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

# A state as the amplitudes of each leaf.
Modal = list[Amplitudes]


def as_operators(linear: Any) -> PyTree:
    """The argument as a pytree of arrays and of grids' operators."""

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
    """The operator on one leaf: a rate for each of its `modes`, or a matrix."""

    values: Array
    modes: Modes = Modes()
    is_matrix: bool = False

    def times(self, factor: Array, amplitudes: Amplitudes) -> Amplitudes:
        """Apply `factor`, which is a function of `values`."""
        if not self.is_matrix:
            return factor * amplitudes
        return matmul(factor, amplitudes.ravel()).reshape(amplitudes.shape)


@dataclass(frozen=True)
class LinearPart:
    """The operator `L` in `dx = (L x + drift) dt + ...`, with a block for each leaf."""

    layout: Layout
    blocks: Sequence[LeafOperator]

    @classmethod
    def of(cls, linear: PyTree, layout: Layout) -> Self:
        """For a `layout` from `layout_with`."""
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

    def own_rates(self) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
        """How fast each component grows by itself, and how fast it turns. They have no
        derivative, and there must be no grid."""

        def rates(
            block: LeafOperator, shape: Sequence[int], is_complex: bool
        ) -> list[Array]:
            own = values = lax.stop_gradient(block.values)
            turn = jnp.abs(values.imag)
            if block.is_matrix:
                # Two components turn into each other if their couplings have opposite
                # signs.
                squares = jnp.maximum(-(values * values.T).real, 0).sum(axis=1)
                own, turn = (
                    jnp.diagonal(values).reshape(shape),
                    jnp.sqrt(squares).reshape(shape),
                )
            return [lax.complex(a, a) if is_complex else a for a in (own.real, turn)]

        layout = self.layout
        growth, turn = zip(*self.map(rates, layout.shapes, layout.is_complex), strict=True)
        return layout.flatten(growth), layout.flatten(turn)

    def __call__(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        values = [block.values for block in self.blocks]
        return self.inverse(self.map(LeafOperator.times, values, self.forward(x)))

    def forward(self, x: Float[Array, " dim"]) -> Modal:
        leaves = jax.tree.leaves(self.layout.unflatten(x))
        return self.map(lambda block, leaf: block.modes.forward(leaf), leaves)

    def inverse(self, amplitudes: Sequence[Amplitudes]) -> Float[Array, " dim"]:
        return self.layout.flatten(self.map(lambda b, a: b.modes.inverse(a), amplitudes))

    def white(self, layout: Layout, noise: Float[Array, " size"]) -> Float[Array, " size"]:
        """From independent numbers by mode to the same by point. `layout` tells which
        leaves of the noise are complex."""
        parts = jax.tree.leaves(layout.unflatten(noise))
        return layout.flatten(self.map(lambda block, part: block.modes.white(part), parts))

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        """`function` of each block and of its entry in each of `columns`."""
        return [function(*row) for row in zip(self.blocks, *columns, strict=True)]


def layout_with(linear: PyTree, layout: Layout) -> Layout:
    """`layout` with those leaves made complex that the operator does not keep real."""
    return layout.widened([not _keeps_real(one) for one in _for_each_leaf(linear, layout)])


def _for_each_leaf(linear: PyTree, layout: Layout) -> list[Any]:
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
