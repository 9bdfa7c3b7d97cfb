"""One Brownian path for several grids.

The steps of one grid, the *frame*, have their noises first: from Sobol points by way of
blocks, as in `sobol`, or else pseudo-random. Another grid cuts these into subintervals,
whose noises `z_j` follow from a Brownian bridge in each step of the frame. A step takes
`sum_j sqrt(length_j) z_j / sqrt(sum_j length_j)` over the subintervals that it holds.

The path with the opposite bridges has the same law, and the same noise on the frame.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jpos._base.ensemble import Ensemble, or_one
from jpos._base.random.streams import Stream
from jpos._base.state import Noises
from jpos._step.step import Seeds, Step

from .base import Draw
from .points import FromPoints, bridged, cosines

# Coarse grids do most of the work, and have no use for more blocks.
MAX_SHARED_BLOCKS = 16


class Subintervals(NamedTuple):
    """Each draws one normal number. The last in a step of the frame takes what is left of
    that step's noise, so it spends its number on the next step. An empty one comes first.
    The arrays may be a window, in which subinterval `n` has the place `n % capacity`.

    Attributes:
        middle: Counted from `t0`, and infinite where the arrays are padded.
        bridge: The weights that take its noise from what is left of its step of the frame.
        next_bridge: Those that take the next step's from what is left of its block.
        opens: The block that the next step begins, or -1.
        counter: That of its normal number. It is even for the last in a step.
        is_opposite: Whether the bridges are negated.
    """

    middle: Float[Any, " capacity"]
    length: Float[Any, " capacity"]
    bridge: Float[Any, "2 capacity"]
    next_bridge: Float[Any, "2 capacity"]
    opens: Int[Any, " capacity"]
    counter: Int[Any, " capacity"]
    num_blocks: Int[Any, ""]
    is_opposite: Any = np.False_

    @classmethod
    def of(cls, ends: Any, frame: Any, count: Any, most_blocks: int, xp: Any = np) -> Self:
        """Between these `ends`, which include those of the `count` steps of the `frame`.
        Both rise strictly from zero, and may be padded with their last. `xp` is NumPy or
        `jax.numpy`."""

        def weights(start: Any, end: Any, last: Any) -> Any:
            lengths = xp.stack([xp.where(end < last, end - start, 1), last - end])
            return xp.sqrt(lengths / lengths.sum(axis=0, keepdims=True))

        starts = xp.concatenate([ends[:1], ends[:-1]])
        following = xp.searchsorted(frame, ends)
        closes, n = ends == frame[following], xp.minimum(following, count - 1)
        blocks = xp.minimum(count, max(most_blocks, 1))
        block = n * blocks // count
        first, last = (-(-b * count // blocks) for b in (block, block + 1))
        from_block = weights(frame[n], frame[n + 1], frame[last])
        return cls(
            xp.where(starts < ends[-1], (starts + ends) / 2, xp.inf),
            ends - starts,
            weights(starts, ends, frame[following]),
            from_block if most_blocks else xp.stack([0 * ends, 0 * ends + 1]),
            xp.where(closes & (n == first), block, -1).astype(np.int32),
            xp.where(closes, 2 * following, 2 * xp.arange(len(ends)) + 1).astype(np.int32),
            xp.asarray(blocks, np.int32),
        )


class _Memory(NamedTuple):
    """The `number` of the next subinterval, and what is left of the noise of its step of
    the frame, and of its block."""

    number: Int[Array, ""]
    of_step: Noises
    of_block: Noises | None


@dataclass(frozen=True)
class SharedPaths(FromPoints):
    """Without blocks, the points are pseudo-random, and serve the start and the jumps."""

    subintervals: Subintervals

    def seeds(self, stream: Stream, ensemble: Ensemble) -> Seeds:
        own, indices = self.coordinates, ensemble.indices()
        if not own.num_blocks:
            return Seeds(stream, own.pseudo_random(stream, indices, self.dtype))
        count = self.subintervals.num_blocks
        waves = cosines(count.astype(self.dtype), own.num_blocks, jnp).astype(self.dtype)
        return Seeds(stream, own.points(stream, indices, ensemble.size, waves, count))

    def first_memory(self, seeds: Seeds) -> _Memory:
        blocks = seeds.points.blocks
        zero = jnp.zeros(blocks.shape[1:], self.dtype)
        return _Memory(jnp.int32(0), zero, zero if len(blocks) else None)

    def draw(self, step: Step, memory: _Memory) -> Draw:
        parts, end = self.subintervals, step.times.elapsed + step.dt

        def added(state: tuple[_Memory, Noises, Array]) -> tuple[_Memory, Noises, Array]:
            (number, of_step, of_block), total, length = state
            j = number % len(parts.middle)
            own, bridge, next_bridge = (
                values[..., j].astype(self.dtype)
                for values in (parts.length, parts.bridge, parts.next_bridge)
            )
            following = fresh = self._normals(step, parts.counter[j])
            inner = jnp.where(parts.is_opposite, -fresh, fresh)
            noise, rest = bridged(of_step, inner, *bridge)
            closes = parts.counter[j] % 2 == 0
            if of_block is not None:
                block = step.seeds.points.blocks[jnp.maximum(parts.opens[j], 0)]
                block = jnp.where(parts.opens[j] < 0, of_block, block)
                following, left = bridged(block, fresh, *next_bridge)
                of_block = jnp.where(closes, left, of_block)
            memory = _Memory(number + 1, jnp.where(closes, following, rest), of_block)
            return memory, total + jnp.sqrt(own) * noise, length + own

        memory, total, length = lax.while_loop(
            lambda state: parts.middle[state[0].number % len(parts.middle)] < end,
            added,
            (memory, jnp.zeros_like(memory.of_step), jnp.zeros((), self.dtype)),
        )
        return Draw(total * lax.rsqrt(or_one(length)), self._wall_words(step), memory)
