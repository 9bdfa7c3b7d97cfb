"""Brownian paths whose coarse shape comes from Sobol points.

The steps are grouped into at most 64 blocks, so memory does not grow with their number. The
first coordinates of a path's point are the start's, and the next are the principal
components of its standardised increments `z` over the blocks. Those are cosines:

    z_b = sqrt(2 / K) sum_k cos(pi (b + 1/2) (k + 1/2) / K) normal_k.

Within a block the path is a Brownian bridge. A step that takes the share `p` of the time
that is left, with a pseudo-random normal number `e`, has

    noise = sqrt(p) z + sqrt(1 - p) e,   and leaves   z' = sqrt(1 - p) z - sqrt(p) e.

Both maps are orthogonal, so on any grid each path has exactly the law of a plain one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jaxtyping import Array, Float

from .._ensemble.fusion import materialised
from .._ensemble.random import Stream, to_normal, words
from .._ensemble.sobol import Words, sobol_words
from .._ensemble.sums import Ensemble, matmul, or_one
from .._state import Noises
from .._step import Seeds, Step
from .._timeline import Timeline
from .source import EVENT_NOISE, Draw, NoiseSource

# The cosines cost a product for each pair of blocks, and each coordinate memory.
MAX_BLOCKS, _MAX_COORDINATES = 64, 256
# Beyond this many coordinates, the first ones come again in another order.
_GROUP = 1024
# So many of each path's jumps are decided by its point, and later ones at random.
_NUM_JUMPS = 4


class Points(NamedTuple):
    """The normal numbers of the `start` and of the `blocks`, and the words for `jumps`."""

    start: Noises
    blocks: Float[Array, "blocks noises samples"]
    jumps: Words


@dataclass(frozen=True)
class SobolPaths(NoiseSource):
    """For `num_latent` numbers behind the start, and `num_jump_words` for each jump. It
    compiles sooner if it knows that no save time or breakpoint `splits_steps`."""

    timeline: Timeline
    num_noises: int
    splits_steps: bool
    num_latent: int
    num_jump_words: int = 0
    num_wall_words: int = 0

    @property
    def block_length(self) -> int:
        most = min(MAX_BLOCKS, max(_MAX_COORDINATES // self.num_noises, 1))
        return -(-self.timeline.num_steps // most)

    @property
    def num_blocks(self) -> int:
        return -(-self.timeline.num_steps // self.block_length)

    @property
    def num_coordinates(self) -> int:
        return self.num_latent + self.num_blocks * self.num_noises + self._for_jumps

    def seeds(self, stream: Stream, ensemble: Ensemble) -> Seeds:
        count, size = self.num_blocks, self.num_coordinates
        drawn = materialised(
            sobol_words(stream, ensemble.indices(), size, ensemble.size, _GROUP)
        )
        # The jumps matter about as much as the first component, and more than the others.
        first = self.num_latent + self.num_noises
        coarse, jumps, fine = jnp.split(drawn, [first, first + self._for_jumps])
        normal = materialised(
            to_normal(jnp.concatenate([coarse, fine]) if len(jumps) else drawn)
        )
        start, components = jnp.split(normal, [self.num_latent])
        # Not in float32, where the product's rounding would show the number of devices.
        cosines = jnp.asarray(scipy.fft.dct(np.eye(count), 4, norm="ortho"), self.dtype)
        blocks = matmul(cosines, components.reshape(count, -1).astype(self.dtype))
        blocks = blocks.reshape(count, self.num_noises, -1)
        return Seeds(stream, Points(start, blocks, jumps))

    def latent(self, seeds: Seeds, ensemble: Ensemble, size: int, dtype: Any) -> Noises:
        return seeds.points.start.astype(dtype)

    def first_memory(self, seeds: Seeds) -> Noises | None:
        """`z'`. A checkpoint that has none may resume with this, which it has not used."""
        has_bridges = self.splits_steps or self.block_length > 1
        return seeds.points.blocks[0] if has_bridges else None

    def draw(self, step: Step, memory: Noises | None) -> Draw:
        if memory is None:
            noise = step.seeds.points.blocks[step.times.number]
        else:
            noise, memory = self._bridged(step, memory)
        stream, indices = step.event_stream(EVENT_NOISE), step.ensemble.indices()
        return Draw(noise, words(stream, indices, self.num_wall_words), memory)

    def _bridged(self, step: Step, memory: Noises) -> tuple[Noises, Noises]:
        times, length = step.times, self.block_length
        block, within = jnp.divmod(times.number, length)
        is_first = (within == 0) & (times.part == 0)
        z = jnp.where(is_first, step.seeds.points.blocks[block], memory)
        end = jnp.minimum((block + 1) * length, self.timeline.num_steps)

        def part() -> tuple[Noises, Noises]:
            left = self.timeline.edge(end, step.dt.dtype) - times.elapsed
            # Any share gives the right law, so derivatives can hold it fixed.
            share = lax.stop_gradient(jnp.clip(step.dt / or_one(left), 0, 1))
            own, rest = jnp.sqrt(share), jnp.sqrt(1 - share)
            fresh = self._normals(step, times.number, times.part)
            return own * z + rest * fresh, rest * z - own * fresh

        return lax.cond(times.arrives & (times.number + 1 == end), lambda: (z, z), part)

    @property
    def _for_jumps(self) -> int:
        return _NUM_JUMPS * self.num_jump_words
