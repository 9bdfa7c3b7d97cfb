"""Conversion between a pytree of real or complex arrays and one real vector."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .xla import joined, sliced

UserFunction = Callable[[Any, Any, Any], Any]
Time = Float[Array, ""]
State = Float[Array, " dim"]
States = Float[Array, "dim samples"]
Noise = Float[Array, " noises"]
Noises = Float[Array, "noises samples"]
# A user's function after it was traced, which takes the time and the flat state.
StateFunction = Callable[[Time, State], PyTree]


def is_numbers(node: Any) -> bool:
    """Return whether `node` is a list, possibly nested, of plain numbers."""
    return isinstance(node, list) and all(
        isinstance(item, int | float | complex | np.number) or is_numbers(item)
        for item in node
    )


def as_arrays(tree: PyTree) -> PyTree[Array]:
    """Make every leaf an array. A list of plain numbers is one array, not a pytree."""
    return jax.tree.map(jnp.asarray, tree, is_leaf=is_numbers)


def real_dtype(tree: PyTree) -> np.dtype:
    """Return the real dtype with the precision of the leaves: float32 or float64."""
    dtype = jnp.result_type(float, *jax.tree.leaves(tree))
    return np.dtype(jnp.promote_types(jnp.finfo(dtype).dtype, jnp.float32))


@dataclass(frozen=True)
class Layout:
    """The map between a pytree and its vector of real coordinates.

    The coordinates go leaf by leaf, with the real parts of a leaf before its imaginary
    parts.

    Attributes:
        structure: The tree definition of the pytree.
        shapes: The shape of each leaf.
        is_complex: Whether each leaf is complex.
        dtype: The real dtype of the coordinates.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, tree: PyTree, dtype: np.dtype) -> Self:
        """Return the layout of a pytree of arrays or of `ShapeDtypeStruct`s."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(
            structure,
            tuple(leaf.shape for leaf in leaves),
            tuple(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves),
            dtype,
        )

    @property
    def size(self) -> int:
        """The number of real coordinates."""
        return sum(
            math.prod(shape) * (1 + is_complex)
            for shape, is_complex in zip(self.shapes, self.is_complex, strict=True)
        )

    def sites(self) -> list[np.ndarray]:
        """Number the entries of all leaves, and return an array of indices for each leaf.

        A complex entry gets one index, although it has two coordinates.
        """
        sizes = [math.prod(shape) for shape in self.shapes]
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def widened(self, is_complex: list[bool]) -> Self:
        """Return this layout with the leaves marked in `is_complex` made complex."""
        pairs = zip(self.is_complex, is_complex, strict=True)
        return replace(self, is_complex=tuple(old or new for old, new in pairs))

    def example(self) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
        """Return the shapes of a time and of a flat state, to trace functions with."""
        return (
            jax.ShapeDtypeStruct((), self.dtype),
            jax.ShapeDtypeStruct((self.size,), self.dtype),
        )

    def flatten(self, tree: PyTree) -> Float[Array, " dim"]:
        """Return the real coordinates of `tree`, broadcasting each leaf to its shape."""
        parts = []
        for leaf, shape, is_complex in zip(
            jax.tree.leaves(tree), self.shapes, self.is_complex, strict=True
        ):
            leaf = jnp.broadcast_to(leaf, shape).ravel()
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        return joined([part.astype(self.dtype) for part in parts])

    def unflatten(
        self, vector: Float[Any, "*batch dim"], split: Callable[..., list[Array]] = sliced
    ) -> PyTree[Array]:
        """Return the pytree with the coordinates `vector`, keeping any leading axes."""
        kinds = list(zip(self.shapes, self.is_complex, strict=True))
        sizes = [math.prod(shape) for shape, is_pair in kinds for _ in range(1 + is_pair)]
        parts, leaves = iter(split(vector, sizes)), []
        for shape, is_pair in kinds:
            leaf = _complex(next(parts), next(parts)) if is_pair else next(parts)
            leaves.append(leaf.reshape(vector.shape[:-1] + shape))
        return jax.tree.unflatten(self.structure, leaves)


def _complex(real: Any, imag: Any) -> Any:
    return real + 1j * imag if isinstance(real, np.ndarray) else jax.lax.complex(real, imag)
