"""Control over what XLA's CPU back end fuses, and over how many kernels it compiles.

`materialised` stops fusion where it would repeat work. The other helpers join and split
many small arrays with few kernels, because XLA otherwise compiles a kernel for each array.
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

# XLA's CPU back end fuses no concatenation of more arrays than this.
_MAX_FUSED_PARTS = 8


def materialised(arrays: PyTree) -> PyTree:
    """Return the same arrays, computed once into memory before anything reads them.

    Left alone, XLA's CPU back end copies long elementwise chains into each consumer, and
    into reductions, where it does not vectorise them. Preventing that halves the time of a
    step. On other back ends this function does nothing.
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


def joined(parts: Sequence[Array]) -> Array:
    """Concatenate `parts`, with one kernel for each group of parts, not for each part."""
    if len(parts) <= _MAX_FUSED_PARTS:
        return jnp.concatenate(parts)
    starts = range(0, len(parts), _MAX_FUSED_PARTS)
    groups = [jnp.concatenate(parts[i : i + _MAX_FUSED_PARTS]) for i in starts]
    return materialised(jnp.concatenate(materialised(groups)))


def stacked(rows: Rows) -> Array:
    """Stack a tuple of rows with the few kernels of `joined`. An array is unchanged."""
    return joined([row[None] for row in rows]) if isinstance(rows, tuple) else rows


def sliced(array: Any, sizes: Sequence[int]) -> list[Array]:
    """Split `array` along its last axis into parts of the given `sizes`."""
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [array[..., start:end] for start, end in edges]


def parted(array: Any, sizes: Sequence[int]) -> list[Array]:
    """Split `array` like `sliced`, for parts that will be written to memory.

    The offsets of the parts are hidden from XLA, so that all parts of one size share a
    kernel.
    """
    if len(sizes) <= _MAX_FUSED_PARTS or not isinstance(array, jax.core.Tracer):
        return sliced(array, sizes)
    starts = list(np.cumsum([0, *sizes[:-1]], dtype=np.int32))
    # The barrier hides the offsets from the simplifier, and the call from fusion.
    starts = materialised(lax.optimization_barrier(starts))
    return [
        lax.dynamic_slice_in_dim(array, start, size, -1, allow_negative_indices=False)
        for start, size in zip(starts, sizes, strict=True)
    ]


@dataclass(frozen=True)
class Packing:
    """The map between a pytree shaped like `example` and one flat array for each dtype."""

    example: PyTree[jax.ShapeDtypeStruct]

    @classmethod
    def of(cls, tree: PyTree, dtype: Any) -> Self:
        """Return the packing of `tree`, with its integers and booleans cast to `dtype`."""

        def inexact(leaf: Any) -> jax.ShapeDtypeStruct:
            is_inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype if is_inexact else dtype)

        return cls(jax.tree.map(inexact, tree))

    def cast(self, tree: PyTree) -> PyTree:
        """Cast each leaf of `tree` to its dtype in `example`."""
        return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), tree, self.example)

    def pack(self, tree: PyTree) -> dict[str, Array]:
        """Flatten the leaves, and concatenate those of each dtype along the first axis.

        The leaves must already be `cast`. Trailing axes beyond those of `example` are kept.
        """
        pairs = zip(*map(jax.tree.leaves, (tree, self.example)), strict=True)
        rows = [a.reshape(b.size, *a.shape[b.ndim :]) for a, b in pairs]
        return {
            name: joined([rows[i] for i in indices])
            for name, indices in self._leaves_by_dtype().items()
        }

    def unpack(self, vectors: dict[str, Any]) -> PyTree:
        """Rebuild the pytree from entries along the last axis, keeping leading axes."""
        leaves, structure = jax.tree.flatten(self.example)
        for name, indices in self._leaves_by_dtype().items():
            shapes = [leaves[i].shape for i in indices]
            parts = parted(vectors[name], list(map(math.prod, shapes)))
            for i, shape, part in zip(indices, shapes, parts, strict=True):
                leaves[i] = part.reshape(part.shape[:-1] + shape)
        return jax.tree.unflatten(structure, leaves)

    def _leaves_by_dtype(self) -> dict[str, list[int]]:
        """Return the indices of the leaves, grouped by the name of their dtype."""
        indices: dict[str, list[int]] = {}
        for i, leaf in enumerate(jax.tree.leaves(self.example)):
            indices.setdefault(leaf.dtype.name, []).append(i)
        return indices
