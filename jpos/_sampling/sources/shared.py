"""One Brownian path for several time grids.

The steps of one grid, the *frame*, get their noises first: from a point set by way of
blocks, as in `points`, or else pseudo-random. Another grid cuts those steps into
subintervals, whose noises `z_j` follow from a Brownian bridge in each step of the frame. A
step of either grid takes `sum_j sqrt(length_j) z_j / sqrt(sum_j length_j)` over the
subintervals that it holds.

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
from jpos._base.state import Noises, States
from jpos._step.step import Seeds, Step

from .base import Draw
from .points import FromPoints, bridged, cosines

# The most blocks of a shared path. Coarse grids do most of the work, and need no more.
MAX_SHARED_BLOCKS = 16


class Subintervals(NamedTuple):
    """The pieces into which a grid cuts the steps of the frame, and their bridge weights.

    Each subinterval draws one normal number. The last one in a step of the frame takes what
    is left of that step's noise, so it spends its number on the frame's next step. An empty
    subinterval comes first, to draw the first step. The arrays may be a window, in which
    subinterval `n` has the place `n % capacity`.

    Attributes:
        middle: The midpoint, counted from `t0`, and infinite where the arrays are padded.
        length: The length in time.
        bridge: The weights that take the subinterval's noise from what is left of its step
            of the frame.
        next_bridge: The weights that take the noise of the frame's next step from what is
            left of its block.
        opens: The block that the frame's next step begins, or -1.
        counter: The address of the subinterval's normal number. It is even for the last
            subinterval in a step of the frame.
        num_blocks: The number of blocks into which the steps of the frame are grouped.
        is_opposite: Whether the bridges within the steps of the frame are negated.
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
        """Return the subintervals between the `ends`.

        `frame` holds the ends of the frame's `count` steps, which must be among the `ends`.
        Both arrays rise strictly from zero, and may be padded with their last entry. With
        `most_blocks=0`, the frame's steps are independent draws. `xp` is NumPy or
        `jax.numpy`.
        """

        def weights(start: Any, end: Any, last: Any) -> Any:
            """Return `sqrt(p)` and `sqrt(1 - p)` for a piece of a bridge up to `last`."""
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
    """What `SharedPaths` carries from step to step.

    Attributes:
        number: The number of the next subinterval.
        of_step: What is left of the noise of that subinterval's step of the frame.
        of_block: What is left of the noise of its block, if there are blocks.
    """

    number: Int[Array, ""]
    of_step: Noises
    of_block: Noises | None


@dataclass(frozen=True)
class SharedPaths(FromPoints):
    """A source that sums the noises of the `subintervals` that lie in each step.

    Without blocks, the points are pseudo-random, and serve only the start and the jumps.
    """

    subintervals: Subintervals

    def seeds(self, stream: Stream, ensemble: Ensemble) -> Seeds:
        coordinates, indices = self.coordinates, ensemble.indices()
        if not coordinates.num_blocks:
            return Seeds(stream, coordinates.pseudo_random(stream, indices, self.dtype))
        count = self.subintervals.num_blocks
        components = cosines(count.astype(self.dtype), coordinates.num_blocks, jnp).astype(
            self.dtype
        )
        return Seeds(
            stream, coordinates.points(stream, indices, ensemble.size, components, count)
        )

    def first_memory(self, seeds: Seeds, states: States) -> _Memory:
        blocks = seeds.points.blocks
        zero = jnp.zeros(blocks.shape[1:], self.dtype)
        return _Memory(jnp.int32(0), zero, zero if len(blocks) else None)

    def draw(self, step: Step, memory: _Memory) -> Draw:
        pieces, end = self.subintervals, step.times.elapsed + step.dt

        def added(state: tuple[_Memory, Noises, Array]) -> tuple[_Memory, Noises, Array]:
            (number, of_step, of_block), total, length = state
            j = number % len(pieces.middle)
            width, bridge, next_bridge = (
                values[..., j].astype(self.dtype)
                for values in (pieces.length, pieces.bridge, pieces.next_bridge)
            )
            following = fresh = self._normals(step, pieces.counter[j])
            inner = jnp.where(pieces.is_opposite, -fresh, fresh)
            noise, step_rest = bridged(of_step, inner, *bridge)
            closes = pieces.counter[j] % 2 == 0
            if of_block is not None:
                block = step.seeds.points.blocks[jnp.maximum(pieces.opens[j], 0)]
                block = jnp.where(pieces.opens[j] < 0, of_block, block)
                following, block_rest = bridged(block, fresh, *next_bridge)
                of_block = jnp.where(closes, block_rest, of_block)
            memory = _Memory(number + 1, jnp.where(closes, following, step_rest), of_block)
            return memory, total + jnp.sqrt(width) * noise, length + width

        memory, total, length = lax.while_loop(
            lambda state: pieces.middle[state[0].number % len(pieces.middle)] < end,
            added,
            (memory, jnp.zeros_like(memory.of_step), jnp.zeros((), self.dtype)),
        )
        return Draw(total * lax.rsqrt(or_one(length)), self._wall_words(step), memory)
