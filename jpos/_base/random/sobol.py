"""Scrambled Sobol points, addressed by their index.

The direction numbers are SciPy's, from Joe and Kuo (2008). Owen's scrambling is done by
hashing (Burley, 2020). Each coordinate is a 32-bit word, and is exactly uniform.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.stats.qmc
from jax import lax
from jaxtyping import Array, UInt32

from jpos._base.xla import materialised

from .streams import Stream, threefry

Words = UInt32[Array, "count samples"]
# Even multipliers with irregular bits, taken from the square roots of 2, 3 and 5.
_MIXERS = tuple(np.uint32(int(root**0.5 % 1 * 2**31) * 2) for root in (2, 3, 5))

# The second Threefry counter of the scrambling seeds, which no substream uses.
_SEEDS = np.uint32(2**32 - 1)


def sobol_words(
    stream: Stream, indices: UInt32[Array, " samples"], count: int, size: int, group: int
) -> Words:
    """Return `count` coordinates of the Sobol points with these `indices`.

    The indices must be below `size`. See `sobol_rows` for `group`.
    """
    return sobol_rows(stream, indices, count, size, group)(0, count)


def sobol_rows(
    stream: Stream,
    indices: UInt32[Array, " samples"],
    count: int,
    size: int,
    group: int,
    used: Any = None,
) -> Callable[[Any, int], Words]:
    """Return a function `rows(first, length)` that gives a range of Sobol coordinates.

    The points have `count` coordinates, and their `indices` are below `size`. The argument
    `first` may be traced.

    After each `group` of coordinates, the Sobol dimensions start again from the first. The
    indices are shuffled anew among their neighbours for each group and each stream, so that
    groups and streams are independent. If only the first `used` coordinates are needed, a
    number that may be traced, they equal those of a call with `count=used`.
    """
    num_bits, num_groups = (size - 1).bit_length(), -(-count // group)
    # One kernel makes all the seeds, since a kernel compiles as slowly as a plain step.
    used, slots = count if used is None else used, jnp.arange(count + num_groups)
    slots = jnp.where(slots < count, slots, slots - count + used)
    counters = jnp.stack([slots, slots + used - (-used // group)])[..., None]
    seeds = materialised(
        threefry(materialised(stream), counters, np.full((1, 1, 1), _SEEDS))[0]
    )
    shuffled = _scrambled(_reversed(indices)[None], *seeds[:, count:])
    places = _reversed(shuffled)
    places, directions = materialised(places), _directions(min(count, group), num_bits)
    directions = directions[np.arange(count) % group]

    def rows(first: Any, length: int) -> Words:
        point_indices = (
            places[(first + lax.iota(jnp.int32, length)) // group]
            if num_groups > 1
            else places
        )
        table = lax.dynamic_slice_in_dim(directions, first, length)
        terms = (
            ((point_indices >> bit) & 1) * table[:, bit, None] for bit in range(num_bits)
        )
        points = functools.reduce(operator.xor, terms, jnp.zeros_like(point_indices))
        return _reversed(
            _scrambled(points, *lax.dynamic_slice_in_dim(seeds, first, length, 1))
        )

    return rows


def _scrambled(bits: Array, offset: Array, factor: Array) -> Array:
    """Flip each bit at random, as a function of the lower bits.

    This bijection is Owen's scrambling of bit-reversed words. The `offset` makes the result
    exactly uniform.
    """
    first, *others = _MIXERS
    bits = ((bits ^ (bits * first)) + offset) * (factor | 1)
    return functools.reduce(lambda bits, mixer: bits ^ (bits * mixer), others, bits)


def _reversed(bits: Any) -> Any:
    """Reverse the order of the bits in each 32-bit word."""
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        bits = ((bits & mask) << width) | ((bits >> width) & mask)
    return bits


@functools.cache
def _directions(count: int, num_bits: int) -> UInt32[np.ndarray, "count bits"]:
    """Return the bit-reversed direction number of each coordinate and bit of the index."""
    engine = scipy.stats.qmc.Sobol(max(count, 1), scramble=False, bits=32)
    table = np.zeros((engine.d, 1 + num_bits), np.uint32)
    for bit in range(num_bits):
        # In SciPy's Gray code order, point `2**bit` combines this bit and the one before.
        point = engine.fast_forward(2**bit - engine.num_generated).random(1)[0]
        table[:, 1 + bit] = (point * 2**32).astype(np.uint32) ^ table[:, bit]
    return _reversed(table[:count, 1:])
