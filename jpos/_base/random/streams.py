"""Random numbers addressed by trajectory, so that they are the same on any device.

A stream is a key of the generator, and a word is 32 uniform random bits. The generator is
JAX's own, Threefry-2x32 (Salmon et al., 2011), written out: on a CPU `jax.random` runs it
as a loop that nothing can fuse with, and takes no offset for a device's share of the
trajectories.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jpos._base.ensemble import add
from jpos._base.host import is_tracing, namespace
from jpos._base.xla import materialised

Stream = UInt32[Array, "2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(stream: Stream, first: Any, second: Any) -> tuple[Array, Array]:
    """Return two random words for each pair of counters `first` and `second`.

    If no argument is a JAX array, NumPy computes the words.
    """
    if any(isinstance(operand, jax.Array) for operand in (stream, first, second)):
        return _traced_rounds(stream, first, second)
    with np.errstate(over="ignore"):
        return _rounds(np, stream, first, second)


def _rounds(xp: Any, stream: Stream, first: Any, second: Any) -> tuple[Array, Array]:
    """Apply the 20 rounds of Threefry-2x32, with the array module `xp`."""
    # The operations of `lax` are traced without the wrappers of `jax.numpy`.
    ops, left, right = (
        (np, np.left_shift, np.right_shift)
        if xp is np
        else (lax, lax.shift_left, lax.shift_right_logical)
    )
    keys = (stream[0], stream[1], stream[0] ^ stream[1] ^ _PARITY)
    a = xp.asarray(first).astype(np.uint32) + keys[0]
    b = xp.asarray(second).astype(np.uint32) + keys[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            a = ops.add(a, b)
            rotated = ops.bitwise_or(
                left(b, np.uint32(bits)), right(b, np.uint32(32 - bits))
            )
            b = ops.bitwise_xor(rotated, a)
        a = ops.add(a, keys[(block + 1) % 3])
        # In this order, XLA finds no sum of constants to move into a kernel of its own.
        b = ops.add(ops.add(b, keys[(block + 2) % 3]), np.uint32(block + 1))
    return a, b


# With `jit`, the rounds are traced once for each shape, not at every use.
_traced_rounds = jax.jit(functools.partial(_rounds, jnp))


def substream(stream: Stream, first: Any, second: Any = 0) -> Stream:
    """Derive an independent stream from `stream` for each pair of integers."""
    words = threefry(stream, first, second)
    return namespace(words[0]).stack(words)


def replica_streams(
    key: PRNGKeyArray, num_replicas: int, branch: Any = 0
) -> UInt32[Array, "replicas 2"]:
    """Return one stream for each replica, which does not depend on `num_replicas`.

    Each `branch` of a key gives independent streams. Outside of a trace the result is a
    NumPy array.
    """
    words = jax.random.key_data(key)
    if not is_tracing((words, branch)):
        words, branch = jax.device_get((words, branch))
    xp = namespace(words)
    pairs = xp.pad(words, (0, len(words) % 2)).reshape(-1, 2)
    root = functools.reduce(lambda stream, pair: substream(stream, *pair), pairs)
    replicas = xp.arange(num_replicas, dtype=np.uint32)
    return substream(root, replicas, branch + 0 * replicas).T


def normals(
    stream: Stream, indices: UInt32[Array, " samples"], count: int, dtype: Any
) -> Float[Array, "count samples"]:
    """Return `count` standard normal numbers for each of the trajectories `indices`."""
    return materialised(to_normal(words(stream, indices, count)).astype(dtype))


def signs(
    stream: Stream, indices: UInt32[Array, " samples"], count: int, dtype: Any
) -> Float[Array, "count samples"]:
    """Return `count` random signs, -1 or 1, for each trajectory. A word supplies 32."""
    bits = jnp.arange(32, dtype=jnp.uint32)[None, :, None]
    flags = (words(stream, indices, -(-count // 32))[:, None] >> bits) & 1
    return (2 * flags.astype(dtype) - 1).reshape(-1, len(indices))[:count]


def exponentials(
    stream: Stream, indices: UInt32[Array, " samples"], count: int, dtype: Any
) -> Float[Array, "count samples"]:
    """Return `count` exponential numbers with a mean of one for each trajectory."""
    return to_exponential(words(stream, indices, count), dtype)


def words(stream: Stream, indices: Array, count: int) -> UInt32[Array, "count samples"]:
    """Return `count` words of 32 random bits for each of the trajectories `indices`."""
    counters = jnp.broadcast_arrays(indices[None], jnp.arange(count)[:, None])
    return materialised(threefry(materialised(stream), *counters)[0])


def single_words(stream: Stream, count: int) -> UInt32[Array, " count"]:
    """Return `count` random words for a single trajectory that has `stream` to itself."""
    return words(stream, jnp.zeros(1, jnp.uint32), count)[:, 0]


def to_uniform(words: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """Convert words to uniform numbers in (0, 1), from as many bits as `dtype` holds."""
    bits = min(32, jnp.finfo(dtype).nmant)
    return ((words >> (32 - bits)).astype(dtype) + 0.5) * 2.0**-bits


def pick(weights: Float[Array, " options"], uniform: Array) -> Bool[Array, " options"]:
    """Choose one option with a probability in proportion to its weight.

    Return a one-hot mask, which the random number `uniform` decides. An option with a
    weight of zero is never chosen.
    """
    if len(weights) == 1:
        return jnp.ones(1, bool)
    sums = list(itertools.accumulate(weights))
    passed = add((partial < uniform * sums[-1]).astype(jnp.int32) for partial in sums[:-1])
    return jnp.arange(len(weights)) == passed


def to_exponential(words: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """Convert words to exponential numbers of mean one, at the precision of float32."""
    return -jnp.log(to_uniform(words, jnp.float32)).astype(dtype)


def to_normal(words: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Convert words to standard normal numbers, by inverting the distribution function.

    The inverse is taken in float32 at one of 2**24 evenly spaced probabilities. Float32 is
    several times faster here, and enough: the values reach 5.4 standard deviations and
    their variance is within 1e-6 of one.
    """
    level = (words >> 8).astype(jnp.int32) - 2**23
    uniform = (level.astype(jnp.float32) + 0.5) * 2.0**-23
    return lax.erf_inv(uniform) * math.sqrt(2)
