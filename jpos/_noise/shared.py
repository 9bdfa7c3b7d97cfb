"""One Brownian path for several grids.

The ends of all their steps cut the time into subintervals. Each has a noise `z_j` of its
own, and a step takes `sum_j sqrt(length_j) z_j / sqrt(sum_j length_j)` over those that it
holds. On Sobol points, the subintervals are grouped into blocks and bridged as in `sobol`.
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
    """Times are counted from `t0`. The arrays may be padded, with an infinite `middle`.

    Attributes:
        share: Each one's share of what is left of its block. With zero, its noise is
            pseudo-random.
        opens: The block that begins with it, or -1.
    """

    middle: Float[Any, " capacity"]
    length: Float[Any, " capacity"]
    share: Float[Any, " capacity"]
    opens: Int[Any, " capacity"]
    num_blocks: Int[Any, ""]

    @classmethod
    def of(cls, ends: Any, count: Any, most_blocks: int, xp: Any = np) -> "Subintervals":
        """The first `count` between these `ends`. `xp` is NumPy or `jax.numpy`."""
        numbers, length = xp.arange(len(ends)), xp.diff(ends, append=ends[-1:])
        blocks = xp.minimum(count, max(most_blocks, 1))
        block = numbers * blocks // count
        first, last = (-(-b * count // blocks) for b in (block, block + 1))
        left = ends[xp.minimum(last, count)] - ends
        share = xp.clip(length / xp.where(left > 0, left, 1), 0, int(most_blocks > 0))
        return cls(
            xp.where(numbers < count, ends + length / 2, xp.inf),
            length,
            share,
            xp.where(numbers == first, block, -1).astype(np.int32),
            xp.asarray(blocks, np.int32),
        )


class _Memory(NamedTuple):
    """The `number` of the next subinterval, and what is left of its block's noise."""

    number: Int[Array, ""]
    z: Noises | None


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
        return Seeds(stream, own.sobol(stream, indices, ensemble.size, waves, count))

    def first_memory(self, seeds: Seeds) -> _Memory:
        blocks = seeds.points.blocks
        return _Memory(jnp.int32(0), blocks[0] if len(blocks) else None)

    def draw(self, step: Step, memory: _Memory) -> Draw:
        parts, end = self.subintervals, step.times.elapsed + step.dt

        def added(state: tuple[_Memory, Noises, Array]) -> tuple[_Memory, Noises, Array]:
            (j, z), total, length = state
            noise = self._normals(step, j)
            if z is not None:
                block = step.seeds.points.blocks[jnp.maximum(parts.opens[j], 0)]
                z = jnp.where(parts.opens[j] < 0, z, block)
                noise, z = bridged(z, noise, parts.share[j].astype(self.dtype))
            own = parts.length[j].astype(self.dtype)
            return _Memory(j + 1, z), total + jnp.sqrt(own) * noise, length + own

        zero = jnp.zeros((step.dynamics.num_noises, step.states.shape[1]), self.dtype)
        memory, total, length = lax.while_loop(
            lambda state: parts.middle[state[0].number] < end,
            added,
            (memory, zero, jnp.zeros((), self.dtype)),
        )
        return Draw(total * lax.rsqrt(or_one(length)), self._wall_words(step), memory)
