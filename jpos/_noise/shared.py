"""One Brownian path for several grids.

The steps of one grid, the *frame*, have their noises first: from Sobol points by way of
blocks, as in `sobol`, or else pseudo-random. Another grid cuts these into subintervals, whose
noises `z_j` follow from a Brownian bridge in each step of the frame. A step then takes
`sum_j sqrt(length_j) z_j / sqrt(sum_j length_j)` over the subintervals that it holds.

The path with the opposite bridges has the same law, and the same noise on the frame.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._ensemble.random import Stream
from .._ensemble.sums import Ensemble, or_one
from .._state import Noises
from .._step import Seeds, Step
from .sobol import FromPoints, bridged, cosines
from .source import Draw

# Coarse grids do most of the work, and have no use for more blocks.
MAX_SHARED_BLOCKS = 16


class Subintervals(NamedTuple):
    """Between these `ends`, in a `frame` of `num_steps` steps. Both are counted from `t0`,
    and padded with their last time. The `sign` is that of the bridges."""

    ends: Float[Any, " capacity"]
    frame: Float[Any, " capacity"]
    num_steps: Int[Any, ""]
    sign: Any = np.int8(1)


class _Memory(NamedTuple):
    """The `number` of the next subinterval, and how many steps of the frame have `begun`.
    Also what is left of the noise of the last one, and of its block."""

    number: Int[Array, ""]
    begun: Int[Array, ""]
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
        count = self._num_blocks
        waves = cosines(count.astype(self.dtype), own.num_blocks, jnp).astype(self.dtype)
        return Seeds(stream, own.sobol(stream, indices, ensemble.size, waves, count))

    def first_memory(self, seeds: Seeds) -> _Memory:
        blocks = seeds.points.blocks
        zero = jnp.zeros_like(blocks, self.dtype, blocks.shape[1:])
        return _Memory(jnp.int32(0), jnp.int32(0), zero, zero if len(blocks) else None)

    def draw(self, step: Step, memory: _Memory) -> Draw:
        ends, frame, _, sign = self.subintervals

        def belongs(state: tuple[_Memory, Noises, Array]) -> Array:
            start, end = ends[state[0].number], ends[state[0].number + 1]
            return (start < ends[-1]) & ((start + end) / 2 < step.times.elapsed + step.dt)

        def added(state: tuple[_Memory, Noises, Array]) -> tuple[_Memory, Noises, Array]:
            memory, total, length = state
            j, start, end = memory.number, ends[memory.number], ends[memory.number + 1]
            begins = start >= frame[memory.begun]
            memory = lax.cond(begins, lambda: self._begun(step, memory), lambda: memory)
            share = _share(start, end, frame[memory.begun])
            noise, rest = self._split(step, memory.of_step, share, (j, 1), sign)
            own = (end - start).astype(self.dtype)
            memory = memory._replace(number=j + 1, of_step=rest)
            return memory, total + jnp.sqrt(own) * noise, length + own

        first = memory, jnp.zeros_like(memory.of_step), jnp.zeros((), self.dtype)
        memory, total, length = lax.while_loop(belongs, added, first)
        return Draw(total * lax.rsqrt(or_one(length)), self._wall_words(step), memory)

    @property
    def _num_blocks(self) -> Int[Array, ""]:
        return jnp.minimum(self.subintervals.num_steps, self.coordinates.num_blocks)

    def _begun(self, step: Step, memory: _Memory) -> _Memory:
        """With the noise of the frame's next step."""
        (_, frame, count, _), n = self.subintervals, memory.begun
        if memory.of_block is None:
            return memory._replace(begun=n + 1, of_step=self._normals(step, n))
        block = n * self._num_blocks // count
        first, last = (-(-b * count // self._num_blocks) for b in (block, block + 1))
        z = jnp.where(n == first, step.seeds.points.blocks[block], memory.of_block)
        share = _share(frame[n], frame[n + 1], frame[last])
        return _Memory(memory.number, n + 1, *self._split(step, z, share, (n, 0), 1))

    def _split(
        self, step: Step, z: Noises, share: Array, counters: tuple[Any, int], sign: Any
    ) -> tuple[Noises, Noises]:
        def part() -> tuple[Noises, Noises]:
            fresh = self._normals(step, *counters) * jnp.asarray(sign, self.dtype)
            return bridged(z, fresh, share.astype(self.dtype))

        return lax.cond(share < 1, part, lambda: (z, z))


def _share(start: Array, end: Array, last: Array) -> Array:
    """That of an interval in the time up to `last`."""
    return jnp.where(end < last, (end - start) / or_one(last - start), 1)
