"""Means and other reductions over the trajectories, on one device or many.

Trajectories interact only through `Ensemble`. Arrays keep the trajectories on their last
axis, so that each component is contiguous. Short vectors are kept as tuples of such rows:
XLA fuses work on separate rows, but writes a stacked array to memory.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int, UInt32

# The length of a partial sum. Partial sums can be shared between threads, and limit
# rounding errors.
_BLOCK = 64
# Beyond this many outputs XLA's CPU back end stops fusing a reduction with its inputs.
_MAX_FUSED = 48
# The same limit for terms that have several rows each. Their sums are a step's main cost,
# and beyond this many they spill registers.
_MAX_FUSED_ROWS = 16
# Beyond this many products a matrix multiplication beats fused sums.
_MAX_UNROLLED_PRODUCTS = 160
# The longest vector that is kept as a tuple of rows.
MAX_ROWS = 16
# Up to this many Wiener processes, sums over them are written out so that they fuse.
MAX_UNROLLED_NOISES = 3
# Up to this many components, the whole step of a trajectory is best fused into one loop.
MAX_UNROLLED_STATE = 4

# A vector, for one trajectory or all: a tuple of its entries if short, else an array.
Rows = tuple[Array, ...] | Array


def rows(vector: Rows) -> Rows:
    """Return `vector` as a tuple of its entries if it is short, and otherwise unchanged."""
    return tuple(vector) if len(vector) <= MAX_ROWS else vector


def join(parts: Sequence[Rows]) -> Rows:
    """Concatenate vectors, into a tuple if the result is short and otherwise an array."""
    if sum(map(len, parts)) <= MAX_ROWS:
        return tuple(row for part in parts for row in part)
    return jnp.concatenate([jnp.asarray(part) for part in parts])


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    """Vectorise a function of one trajectory over the last axis of its arguments."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def matmul(a: Array, b: Array) -> Array:
    """Return `a @ b` at full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@dataclass(frozen=True)
class Ensemble:
    """The size of an ensemble and its split over devices, with reductions over it.

    The methods take the trajectories of the current device, and communicate with the other
    devices where needed.

    Attributes:
        size: The number of trajectories on all devices together.
        axis: The mesh axis over which the trajectories are split evenly, or `None`.
        num_devices: The number of devices along `axis`.
        period: If given, the trajectories repeat with this period, which divides `size` and
            may be traced. One compiled program then also runs smaller ensembles. Repeated
            trajectories cannot be ranked.
    """

    size: int
    axis: Any = None
    num_devices: int = 1
    period: Any = None

    def num_distinct(self, dtype: Any) -> Any:
        """Return the number of trajectories, not counting repeats."""
        return self.size if self.period is None else self.period.astype(dtype)

    def indices(self) -> UInt32[Array, " samples"]:
        """Return the index in the whole ensemble of each trajectory on this device."""
        count = self.size // self.num_devices
        local = jnp.arange(count, dtype=jnp.uint32)
        if self.axis is None:
            return local if self.period is None else local % self.period
        return local + lax.axis_index(self.axis).astype(jnp.uint32) * count

    def whole(self, values: Array) -> Array:
        """Gather the values of all trajectories, along the last axis, from all devices."""
        if self.axis is None:
            return values
        return lax.all_gather(values, self.axis, axis=values.ndim - 1, tiled=True)

    def weighted(self, weights: Float[Array, " samples"] | None) -> "Ensemble":
        """Return the ensemble whose `mean` has these `weights`, which average to one."""
        if weights is None:
            return self
        return _Weighted(self.size, self.axis, self.num_devices, self.period, weights)

    def local_part(self, values: Array) -> Array:
        """Return this device's part of `values`, which cover the whole ensemble."""
        return values if self.axis is None else values[self.indices()]

    def spaced(self, count: int) -> tuple[Int[Array, " some"], Bool[Array, " some"]]:
        """Choose about `count` evenly spaced trajectories, the same on any mesh.

        Return their positions on this device, padded to a fixed length, and a mask that is
        false for the padding.
        """
        stride, num_local = max(1, self.size // count), self.size // self.num_devices
        first = -self.indices()[0].astype(jnp.int32) % stride
        places = first + jnp.arange(0, num_local, stride, dtype=jnp.int32)
        return jnp.minimum(places, num_local - 1), places < num_local

    def any(self, flags: Bool[Array, " samples"]) -> Bool[Array, ""]:
        return self.means([flags.astype(jnp.float32)])[0] > 0

    def max(self, values: Float[Array, "*shape samples"]) -> Float[Array, "*shape"]:
        local = jnp.max(values, axis=-1)
        return local if self.axis is None else lax.pmax(local, self.axis)

    def preceding(
        self, values: Float[Array, "rows samples"]
    ) -> Float[Array, "rows samples"]:
        """Return for each trajectory the values of the one before it, cyclically."""
        last, count = values[:, -1:], self.num_devices
        if self.axis is not None:
            last = lax.ppermute(
                last, self.axis, [(i, (i + 1) % count) for i in range(count)]
            )
        return jnp.concatenate([last, values[:, :-1]], axis=1)

    def mean(self, values: Inexact[Array, "*shape samples"]) -> Inexact[Array, "*shape"]:
        return self._combine(jnp.sum(values, axis=-1))

    def means(self, terms: Sequence[Array] | Array) -> Float[Array, "terms *shape"]:
        """Return the mean of each term, in fused passes that never store the terms."""
        if not isinstance(terms, Sequence):
            return self.mean(terms)
        limit = _MAX_FUSED if terms[0].ndim == 1 else _MAX_FUSED_ROWS
        groups = -(-len(terms) // limit)
        size = -(-len(terms) // groups)
        sums = [_sums(list(terms[i : i + size])) for i in range(0, len(terms), size)]
        return self._combine(jnp.concatenate(sums))

    def outer(
        self, left: Float[Array, "rows samples"], right: Float[Array, "columns samples"]
    ) -> Float[Array, "rows columns"]:
        """Return the mean product of each row of `left` with each row of `right`."""
        return self._combine(matmul(left, right.T))

    def inner(self, left: Any, right: Any) -> Float[Array, "count count"]:
        """Return the mean inner product of each vector of `left` with each of `right`.

        Both arguments are arrays of shape `(count, width, samples)`, or the same as nested
        sequences. If they are one object, the result is a Gram matrix.
        """
        count, width = len(left), len(left[0])
        if count * count * width > _MAX_UNROLLED_PRODUCTS:
            a, b = (jnp.asarray(side).reshape(count, -1) for side in (left, right))
            return self.outer(a, b)
        pairs = [
            (min(i, j), max(i, j)) if left is right else (i, j)
            for i in range(count)
            for j in range(count)
        ]
        distinct = sorted(set(pairs))
        means = self.means([dot(left[i], right[j]) for i, j in distinct])
        return means[np.array([distinct.index(p) for p in pairs])].reshape(count, count)

    def sums_by(
        self, groups: Int[Array, " samples"], count: int, values: Float[Array, " samples"]
    ) -> Float[Array, " groups"]:
        """Return the sum of `values` over the trajectories in each of `count` groups."""
        sums = jax.ops.segment_sum(values, groups, count, mode="promise_in_bounds")
        return sums if self.axis is None else lax.psum(sums, self.axis)

    def _combine(self, sums: Array) -> Array:
        """Turn each device's sums into means over the whole ensemble."""
        return (sums if self.axis is None else lax.psum(sums, self.axis)) / self.size


@dataclass(frozen=True)
class _Weighted(Ensemble):
    weights: Any = None

    def mean(self, values: Inexact[Array, "*shape samples"]) -> Inexact[Array, "*shape"]:
        weights = self.weights.astype(values.real.dtype)
        return super().mean(values * jnp.broadcast_to(weights, values.shape))


def add(terms: Any) -> Array:
    """Add up arrays elementwise. Unlike a reduction, this fuses with its consumer."""
    return functools.reduce(operator.add, terms)


def column_sums(values: Array) -> Array:
    """Return the sum over the leading axis, unrolled if short so that it fuses."""
    return jnp.sum(values, axis=0) if len(values) > MAX_ROWS else add(values)


def where(mask: Bool[Array, " samples"], chosen: Any, others: Any) -> Array:
    """Return `chosen` for the trajectories marked in `mask`, and `others` for the rest."""
    shape = jnp.broadcast_shapes(jnp.shape(chosen), jnp.shape(others))
    return jnp.where(jnp.broadcast_to(mask, shape), chosen, others)


def or_one(size: Array) -> Array:
    """Return `size` where it is positive and one elsewhere, as a safe divisor."""
    return jnp.where(size > 0, size, 1)


def finite(values: Array) -> Array:
    """Return `values` with zero in place of infinities and NaNs."""
    return jnp.where(jnp.isfinite(values), values, 0)


def dot(left: Any, right: Any) -> Array:
    """Return the inner product over the leading axis."""
    if len(left) > MAX_ROWS:
        return jnp.sum(jnp.asarray(left) * jnp.asarray(right), axis=0)
    return add(a * b for a, b in zip(left, right, strict=True))


@jax.custom_jvp
def _sums(terms: list[Array]) -> Array:
    """Sum each term over its last axis, in one variadic reduction by blocks."""
    *shape, count = terms[0].shape
    if padding := -count % _BLOCK:
        terms = [jnp.pad(term, [(0, 0)] * len(shape) + [(0, padding)]) for term in terms]
    partial = lax.reduce(
        [term.reshape(-1, _BLOCK) for term in terms],
        [jnp.zeros((), term.dtype) for term in terms],
        lambda left, right: [a + b for a, b in zip(left, right, strict=True)],
        dimensions=(1,),
    )
    return jnp.sum(jnp.stack(partial).reshape(len(terms), *shape, -1), axis=-1)


@_sums.defjvp
def _sums_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A variadic reduction cannot be transposed; separate sums can.
    return _sums(*primals), jnp.stack([jnp.sum(term, axis=-1) for term in tangents[0]])


@jax.jit
def safe_sqrt(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Return the square root, with all derivatives taken to be zero at zero."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))
