"""Control over what XLA's CPU back end fuses.

Many small arrays as few large ones, because XLA compiles a kernel for each array.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from .ensemble import Rows


def materialised(arrays: PyTree) -> PyTree:
    """The same arrays, computed once into memory before anything reads them.

    Left alone, XLA copies long elementwise chains into each consumer, and into
    reductions, where it does not vectorise them. This halves the time of a step.
    """
    return _materialised(arrays) if jax.default_backend() == "cpu" else arrays


@jax.jit
def _copy(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda array: array * 1, arrays)


@jax.custom_jvp
def _materialised(arrays: PyTree) -> PyTree:
    # `lax.optimization_barrier` is removed before fusion in JAX 0.10; a call is not.
    with set_xla_metadata(inlineable="false"):
        return _copy(arrays)


@_materialised.defjvp
def _materialised_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    return _materialised(*primals), tangents[0]


# XLA's CPU back end fuses no concatenation of more arrays than this.
_MAX_FUSED_PARTS = 8


def joined(parts: Sequence[Array]) -> Array:
    """`jnp.concatenate`, but with a kernel for each group of parts and not for each."""
    if len(parts) <= _MAX_FUSED_PARTS:
        return jnp.concatenate(parts)
    starts = range(0, len(parts), _MAX_FUSED_PARTS)
    groups = [jnp.concatenate(parts[i : i + _MAX_FUSED_PARTS]) for i in starts]
    return materialised(jnp.concatenate(materialised(groups)))


def stacked(rows: Rows) -> Array:
    """`jnp.stack`, with the kernels of `joined`."""
    return joined([row[None] for row in rows]) if isinstance(rows, tuple) else rows


def sliced(array: Any, sizes: Sequence[int]) -> list[Array]:
    """The parts of these `sizes` along the last axis."""
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [array[..., start:end] for start, end in edges]


def parted(array: Any, sizes: Sequence[int]) -> list[Array]:
    """`sliced`, for parts that go to memory. With their places hidden from XLA, all of one
    size share a kernel."""
    if len(sizes) <= _MAX_FUSED_PARTS or not isinstance(array, jax.core.Tracer):
        return sliced(array, sizes)
    starts = list(np.cumsum([0, *sizes[:-1]], dtype=np.int32))
    # The barrier hides them from the simplifier, and the call from fusion.
    starts = materialised(lax.optimization_barrier(starts))
    return [
        lax.dynamic_slice_in_dim(array, start, size, -1, allow_negative_indices=False)
        for start, size in zip(starts, sizes, strict=True)
    ]


@dataclass(frozen=True)
class Packing:
    """A pytree like `example` as one vector for each type of its leaves."""

    example: PyTree[jax.ShapeDtypeStruct]

    @classmethod
    def of(cls, tree: PyTree, dtype: Any) -> Self:
        """For `tree`, with `dtype` in place of whole numbers and truth values."""

        def inexact(leaf: Any) -> jax.ShapeDtypeStruct:
            is_inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype if is_inexact else dtype)

        return cls(jax.tree.map(inexact, tree))

    def cast(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), tree, self.example)

    def pack(self, tree: PyTree) -> dict[str, Array]:
        """The entries of `cast` leaves along the first axis. Trailing axes are kept."""
        pairs = zip(*map(jax.tree.leaves, (tree, self.example)), strict=True)
        rows = [a.reshape(b.size, *a.shape[b.ndim :]) for a, b in pairs]
        return {
            name: joined([rows[i] for i in places])
            for name, places in self._places().items()
        }

    def unpack(self, vectors: dict[str, Any]) -> PyTree:
        """From entries along the last axis to the pytree. Leading axes are kept."""
        leaves, structure = jax.tree.flatten(self.example)
        for name, places in self._places().items():
            shapes = [leaves[i].shape for i in places]
            parts = parted(vectors[name], list(map(math.prod, shapes)))
            for i, shape, part in zip(places, shapes, parts, strict=True):
                leaves[i] = part.reshape(part.shape[:-1] + shape)
        return jax.tree.unflatten(structure, leaves)

    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for i, leaf in enumerate(jax.tree.leaves(self.example)):
            places.setdefault(leaf.dtype.name, []).append(i)
        return places
