"""A ranking of the trajectories in which neighbours have similar sort keys.

The trajectories are sorted along a Z-order (Morton) curve: each key is made roughly uniform
and quantised, and the bits of all keys are interleaved.
"""

import functools
import itertools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt, UInt32

from jpos._base.ensemble import Ensemble
from jpos._base.scaling import squeezed
from jpos._base.xla import materialised

from .strata import Ranks, Selection, placed

# The most keys that one ranking can usefully follow.
MAX_KEYS = 4
# The length of a Morton code, which all keys share.
_MAX_BITS = 24
# The scale, in mean absolute deviations, of the squeeze that makes a key roughly uniform.
_BEND = 2.0


def ranked(
    keys: Float[Array, "keys samples"], moving: Selection, ensemble: Ensemble
) -> Ranks:
    """Return each trajectory's rank along a Z-order curve through the `keys`.

    The `moving` trajectories come first, and the others follow in the order of their
    indices.
    """
    bits = min(_MAX_BITS, _spare_bits(ensemble.size) - 1)
    codes = jnp.where(moving, _codes(keys, moving, ensemble, bits), np.uint32(2**bits))
    order = _argsort(ensemble.whole(codes))
    return ensemble.local_part(placed(lax.iota(jnp.uint32, len(order)), order))


def ordered(values: Float[Array, " samples"]) -> UInt32[Array, " samples"]:
    """Return the indices that sort the finite `values`, by their first 32 bits or more.

    Where the bits do not fit beside an index, they are sorted in several passes, from the
    lowest on.
    """
    width, per_pass = jnp.finfo(values.dtype).bits, _spare_bits(len(values))
    # These unsigned integers have the order of the floats.
    signed = lax.bitcast_convert_type(values, f"int{width}")
    flipped = signed ^ ((signed >> (width - 1)) | jnp.iinfo(signed.dtype).min)
    keys = lax.bitcast_convert_type(flipped, f"uint{width}")
    first, *later = range(max(width - max(per_pass, 32), 0), width, per_pass)
    order = _argsort(keys >> first)
    for shift in later:
        order = order[_argsort(keys[order] >> shift)]
    return order


def _argsort(digits: UInt[Array, " samples"]) -> UInt32[Array, " samples"]:
    """Return the indices that sort `digits` stably, by their lowest `_spare_bits`."""
    # A CPU sorts one array five times as fast as two, so the index goes in the low bits.
    dtype, count = jax.dtypes.canonicalize_dtype(jnp.uint64), len(digits)
    index_bits = (count - 1).bit_length()
    packed = (digits.astype(dtype) << index_bits) | lax.iota(dtype, count)
    return (lax.sort(packed) & (2**index_bits - 1)).astype(jnp.uint32)


def _spare_bits(size: int) -> int:
    """Return the bits of the widest integer that an index below `size` leaves free."""
    widest = jnp.iinfo(jax.dtypes.canonicalize_dtype(jnp.uint64)).bits
    return widest - (size - 1).bit_length()


def scattered(size: int) -> UInt32[np.ndarray, " samples"]:
    """Return a permutation of the ranks in which any few neighbours span all ranks.

    The first paths of an ensemble serve as probes, so they must not all be alike.
    """
    golden = int(size * (5**0.5 - 1) / 2)
    stride = next(n for n in itertools.count(golden) if math.gcd(n, size) == 1)
    return (np.arange(size, dtype=np.int64) * stride % size).astype(np.uint32)


def _codes(
    keys: Float[Array, "keys samples"], moving: Selection, ensemble: Ensemble, bits: int
) -> UInt32[Array, " samples"]:
    """Return each trajectory's Morton code, which interleaves the bits of its keys.

    A key that is the same for all moving trajectories, such as a clock, is left out.
    """
    if not len(keys):
        return jnp.zeros(moving.shape, jnp.uint32)
    keys = materialised(lax.stop_gradient(keys))
    included = moving[None] & jnp.isfinite(keys)
    share, total = ensemble.means(
        [included.astype(keys.dtype), jnp.where(included, keys, 0)]
    )
    share = jnp.maximum(share, 1 / ensemble.size)
    centre = total / share
    deviations = jnp.where(included, keys - centre[:, None], 0)
    spread = ensemble.mean(jnp.abs(deviations)) / share
    varies = spread > 64 * jnp.finfo(keys.dtype).eps * jnp.abs(centre)

    z = (deviations * jnp.where(varies, 1 / spread, 0)[:, None]).astype(jnp.float32)
    stride = jnp.maximum(jnp.sum(varies, dtype=jnp.uint32), 1)
    levels = (np.uint32(1) << (bits // stride)).astype(jnp.float32)
    digits = jnp.clip((1 + squeezed(z, _BEND)) / 2 * levels, 0, levels - 1)
    digits = materialised(jnp.where(varies[:, None], digits.astype(jnp.int32), 0))
    digits = digits.astype(jnp.uint32)
    if len(keys) == 1:
        return digits[0]
    shifts = stride - jnp.maximum(jnp.cumsum(varies, dtype=jnp.uint32), 1)
    return functools.reduce(
        operator.or_, materialised(_spaced(digits, stride) << shifts[:, None])
    )


def _spaced(digits: Array, stride: Int[Array, ""]) -> Array:
    """Spread out the bits of `digits`, so that bit `n` moves to `n * stride`.

    Each pass moves runs of bits half as long as those of the pass before.
    """
    for run in (8, 4, 2, 1):
        masks = [
            sum(1 << (n // run * run * apart + n % run) for n in range(_MAX_BITS // apart))
            for apart in range(1, MAX_KEYS + 1)
        ]
        mask = jnp.array(masks, jnp.uint32)[stride - 1]
        digits = (digits | (digits << (run * (stride - 1)))) & mask
    return digits
