"""Scrambled Sobol points, addressed by their index.

The direction numbers are SciPy's, from Joe and Kuo (2008). Owen's scrambling is done by
hashing (Burley, 2020), so each word is exactly uniform.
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
# Even multipliers with irregular bits: those of the roots of 2, 3 and 5.
_MIXERS = tuple(np.uint32(int(root**0.5 % 1 * 2**31) * 2) for root in (2, 3, 5))

# The second counter of the seeds. No substream has it.
_SEEDS = np.uint32(2**32 - 1)


def sobol_words(
    stream: Stream, indices: UInt32[Array, " samples"], count: int, size: int, group: int
) -> Words:
    """`count` coordinates of the points with these `indices`, which are below `size`."""
    return sobol_rows(stream, indices, count, size, group)(0, count)


def sobol_rows(
    stream: Stream,
    indices: UInt32[Array, " samples"],
    count: int,
    size: int,
    group: int,
    used: Any = None,
) -> Callable[[Any, int], Words]:
    """Gives so many of the `sobol_words` from a first one, which may be traced.

    After each `group` of coordinates the first ones come again. The indices are shuffled
    anew among their neighbours for each group and each stream, so that none of those
    depends on another. If only so many coordinates are `used`, which may be traced, they
    are those of a call with that `count`.
    """
    num_bits, num_groups = (size - 1).bit_length(), -(-count // group)
    # One kernel makes all the seeds: each takes as long to compile as a plain step.
    used, own = count if used is None else used, jnp.arange(count + num_groups)
    own = jnp.where(own < count, own, own - count + used)
    numbers = jnp.stack([own, own + used - (-used // group)])[..., None]
    seeds = materialised(
        threefry(materialised(stream), numbers, np.full((1, 1, 1), _SEEDS))[0]
    )
    shuffled = _scrambled(_reversed(indices)[None], *seeds[:, count:])
    places = _reversed(shuffled)
    places, directions = materialised(places), _directions(min(count, group), num_bits)
    directions = directions[np.arange(count) % group]

    def rows(first: Any, length: int) -> Words:
        own = (
            places[(first + lax.iota(jnp.int32, length)) // group]
            if num_groups > 1
            else places
        )
        table = lax.dynamic_slice_in_dim(directions, first, length)
        terms = (((own >> bit) & 1) * table[:, bit, None] for bit in range(num_bits))
        points = functools.reduce(operator.xor, terms, jnp.zeros_like(own))
        return _reversed(
            _scrambled(points, *lax.dynamic_slice_in_dim(seeds, first, length, 1))
        )

    return rows


def _scrambled(bits: Array, offset: Array, factor: Array) -> Array:
    """A bijection that flips each bit at random, as the lower ones decide. That is Owen's
    scrambling, for digits in reverse. The `offset` makes the result exactly uniform."""
    first, *others = _MIXERS
    bits = ((bits ^ (bits * first)) + offset) * (factor | 1)
    return functools.reduce(lambda bits, mixer: bits ^ (bits * mixer), others, bits)


def _reversed(bits: Any) -> Any:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        bits = ((bits & mask) << width) | ((bits >> width) & mask)
    return bits


@functools.cache
def _directions(count: int, num_bits: int) -> UInt32[np.ndarray, "count bits"]:
    """What each bit of an index adds to each coordinate, with the digits in reverse."""
    engine = scipy.stats.qmc.Sobol(max(count, 1), scramble=False, bits=32)
    table = np.zeros((engine.d, 1 + num_bits), np.uint32)
    for bit in range(num_bits):
        # The points come in Gray's order, so this one holds this bit and the one before.
        point = engine.fast_forward(2**bit - engine.num_generated).random(1)[0]
        table[:, 1 + bit] = (point * 2**32).astype(np.uint32) ^ table[:, bit]
    return _reversed(table[:count, 1:])
