"""Brownian paths whose coarse shape comes from a point set, such as Sobol's.

The steps are grouped into at most 64 blocks, so memory does not grow with their number. The
first coordinates of a path's point give the start, and the next are the principal
components of its standardised increments `z` over the blocks. Those are cosines:

    z_b = sqrt(2 / K) sum_k cos(pi (b + 1/2) (k + 1/2) / K) normal_k.

Within a block the path is a Brownian bridge. A step that takes the share `p` of the time
that is left, with a pseudo-random normal number `e`, has

    noise = sqrt(p) z + sqrt(1 - p) e,   and leaves   z' = sqrt(1 - p) z - sqrt(p) e.

Both maps are orthogonal, so on any grid each path has exactly the law of a plain one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jpos._base.ensemble import Ensemble, matmul, or_one
from jpos._base.random.sobol import Words
from jpos._base.random.streams import Stream, substream, to_normal, words
from jpos._base.state import Noises, States
from jpos._base.xla import materialised
from jpos._problem.timeline import Timeline
from jpos._sampling.methods import AbstractPointSet
from jpos._step.step import START, Seeds, Step

from .base import EVENT_NOISE, Draw, NoiseSource

# The most blocks, since the cosines cost a product for each pair of them, and the most
# coordinates for all blocks together, since each takes memory.
MAX_BLOCKS, _MAX_COORDINATES = 64, 256
# How many of each path's jumps are decided by its point. Later ones are pseudo-random.
_NUM_JUMPS = 4


class Points(NamedTuple):
    """The random numbers that the points give their paths.

    Attributes:
        start: The latent normal numbers of the start.
        blocks: The standardised Brownian increments over the blocks.
        jumps: The random 32-bit words for the first jumps.
    """

    start: Noises
    blocks: Float[Array, "blocks noises samples"]
    jumps: Words


@dataclass(frozen=True)
class Coordinates:
    """The layout of a path's point: what each of its coordinates decides.

    The start comes first, then the leading principal component of each noise, then the
    jumps, and then the other components.

    Attributes:
        point_set: The randomised set that the points come from.
        num_latent: The number of latent normal numbers of the start.
        num_noises: The number of noises, each of which has a coordinate for each block.
        num_jump_words: The number of random 32-bit words for each of the first jumps.
        num_blocks: The number of blocks of steps.
    """

    point_set: AbstractPointSet
    num_latent: int
    num_noises: int
    num_jump_words: int
    num_blocks: int = 0

    @property
    def size(self) -> int:
        return self.num_latent + self.num_blocks * self.num_noises + self._for_jumps

    def with_blocks(self, max_blocks: int) -> Self:
        """Return this layout with as many blocks as fit, up to `max_blocks`."""
        affordable = max(_MAX_COORDINATES // self.num_noises, 1)
        return replace(self, num_blocks=min(max_blocks, affordable))

    def blocks_for(self, num_steps: Any) -> tuple[Any, Any]:
        """Return the steps in a block, and how many blocks `num_steps` then fill."""
        length = -(-num_steps // self.num_blocks)
        return length, -(-num_steps // length)

    def points(
        self,
        stream: Stream,
        indices: Array,
        set_size: int,
        components: Array,
        num_components: Any = None,
        used_dim: Any = None,
    ) -> Points:
        """Return the points with these `indices`, from a set of `set_size` points.

        The matrix `components` maps the normal coordinates to the increments over the
        blocks. With a traced `num_components`, only so many components are drawn.
        `used_dim` is as for `AbstractPointSet.rows`.
        """
        dtype, chunk = components.dtype, self.num_noises
        size = self.size if num_components is None else self.size + -self.size % chunk
        rows = self.point_set.rows(
            stream, indices, set_size, size, size if used_dim is None else used_dim
        )
        if num_components is None:
            points = self._points(materialised(rows(0, size)), dtype)
        else:

            def with_next(k: Array, normal: Array) -> Array:
                drawn = to_normal(materialised(rows(k * chunk, chunk)))
                return lax.dynamic_update_slice_in_dim(normal, drawn, k * chunk, 0)

            normal = jnp.zeros((size, len(indices)), jnp.float32)
            num_chunks = size // chunk - (self.num_blocks - num_components)
            normal = lax.fori_loop(0, num_chunks, with_next, normal)[: self.size]
            coarse, _, fine = self._split(normal)
            jumps = rows(len(coarse), self._for_jumps)
            points = self._assembled(jnp.concatenate([coarse, fine]), jumps, dtype)
        # Not in float32, where the product's rounding would show the number of devices.
        blocks = matmul(components, points.blocks.reshape(self.num_blocks, -1))
        return points._replace(blocks=blocks.reshape(points.blocks.shape))

    def pseudo_random(self, stream: Stream, indices: Array, dtype: Any) -> Points:
        """Return points with independent pseudo-random coordinates."""
        return self._points(words(substream(stream, 0, START), indices, self.size), dtype)

    def from_host(self, generator: np.random.Generator, size: int, dtype: Any) -> Points:
        """Return pseudo-random points from NumPy, which needs no compiling.

        Their blocks are zero, and must go unused.
        """
        start = generator.standard_normal((self.num_latent, size), np.float32)
        blocks = np.zeros((self.num_blocks, self.num_noises, size), dtype)
        jumps = generator.integers(2**32, size=(self._for_jumps, size), dtype=np.uint32)
        return Points._make((start, blocks, jumps))

    def _points(self, drawn: Words, dtype: Any) -> Points:
        coarse, jumps, fine = self._split(drawn)
        normal = to_normal(jnp.concatenate([coarse, fine]) if len(jumps) else drawn)
        return self._assembled(materialised(normal), jumps, dtype)

    def _split(self, rows: Array) -> Sequence[Array]:
        """Split the coordinates into those before the jumps, the jumps', and the rest."""
        # The jumps matter about as much as the first component, and more than the others.
        first = self.num_latent + self.num_noises * min(self.num_blocks, 1)
        return jnp.split(rows, [first, first + self._for_jumps])

    def _assembled(self, normal: Array, jumps: Words, dtype: Any) -> Points:
        start, blocks = jnp.split(normal, [self.num_latent])
        shape = self.num_blocks, self.num_noises, normal.shape[1]
        return Points(start, blocks.reshape(shape).astype(dtype), jumps)

    @property
    def _for_jumps(self) -> int:
        return _NUM_JUMPS * self.num_jump_words


def cosines(count: Any, size: int | None = None, xp: Any = np) -> Float[Array, "size size"]:
    """Return the principal components of `count` blocks as the columns of a matrix.

    The matrix is padded with zeros to any `size`. `xp` is NumPy, or `jax.numpy` if `count`
    is traced.
    """
    middles = xp.arange(size or count) + 0.5
    rows, columns = middles[:, None], middles[None]
    waves = xp.sqrt(2 / count) * xp.cos(xp.pi * rows * columns / count)
    return xp.where((rows < count) & (columns < count), waves, 0)


def haar(count: int) -> Float[np.ndarray, "count count"]:
    """Return the Haar basis of `count` blocks as the columns of an orthogonal matrix.

    This is Lévy's construction: first the sum of all blocks, and then the difference
    between the halves of each interval, longest first.
    """
    columns, intervals = [np.ones(count)], [np.arange(count)]
    for interval in intervals:
        if len(interval) > 1:
            first, second = np.array_split(interval, 2)
            columns.append(np.zeros(count))
            columns[-1][first], columns[-1][second] = len(second), -len(first)
            intervals += [first, second]
    return np.transpose(columns) / np.linalg.norm(columns, axis=1)


def bridged(
    z: Noises, fresh: Noises, step_weight: Array, rest_weight: Array
) -> tuple[Noises, Noises]:
    """Take one step of a Brownian bridge, and return its noise and the remainder `z'`.

    `step_weight` and `rest_weight` are `sqrt(p)` and `sqrt(1 - p)` in the module's formula,
    and `fresh` is `e`.
    """
    return step_weight * z + rest_weight * fresh, rest_weight * z - step_weight * fresh


@dataclass(frozen=True)
class FromPoints(NoiseSource):
    """The base of the sources whose seeds hold a point for each path.

    A subclass defines `seeds`, `first_memory` and `draw`.

    Attributes:
        coordinates: The layout of a point.
        num_wall_words: How many pseudo-random 32-bit words the boundary needs for each path
            and step.
    """

    coordinates: Coordinates
    num_wall_words: int

    def latent(self, seeds: Seeds, ensemble: Ensemble, size: int, dtype: Any) -> Noises:
        return seeds.points.start.astype(dtype)

    def _wall_words(self, step: Step) -> Words:
        stream, indices = step.event_stream(EVENT_NOISE), step.ensemble.indices()
        return words(stream, indices, self.num_wall_words)


@dataclass(frozen=True)
class PointPaths(FromPoints):
    """A source that builds the Brownian path on one grid from a point and a bridge.

    Attributes:
        timeline: The grid.
        splits_steps: Whether a save time or a breakpoint may split a step. If not, blocks
            of one step need no bridge, which compiles sooner.
        components: Maps a number of blocks to an orthogonal matrix, whose columns are the
            components. If the number of steps is traced, the cosines are used instead.
    """

    timeline: Timeline
    splits_steps: bool
    components: Callable[[int], Any] = cosines

    @property
    def block_length(self) -> Any:
        return self.coordinates.blocks_for(self.timeline.num_steps)[0]

    def seeds(self, stream: Stream, ensemble: Ensemble) -> Seeds:
        coordinates, selection = (
            self.coordinates,
            (stream, ensemble.indices(), ensemble.size),
        )
        count = coordinates.blocks_for(self.timeline.num_steps)[1]
        used = replace(coordinates, num_blocks=count)
        if isinstance(count, int):
            components = jnp.asarray(self.components(count), self.dtype)
            return Seeds(stream, used.points(*selection, components))
        components = cosines(count.astype(self.dtype), coordinates.num_blocks, jnp).astype(
            self.dtype
        )
        return Seeds(stream, coordinates.points(*selection, components, count, used.size))

    def first_memory(self, seeds: Seeds, states: States) -> Noises | None:
        """Return a first value for the remainder `z'`, or `None` if no step is bridged.

        A block's first step does not read the value, so a checkpoint that has no memory may
        resume with it too.
        """
        is_fixed = isinstance(self.block_length, int)
        has_bridges = self.splits_steps or not is_fixed or self.block_length > 1
        return seeds.points.blocks[0] if has_bridges else None

    def draw(self, step: Step, memory: Noises | None) -> Draw:
        if memory is None:
            noise = step.seeds.points.blocks[step.times.number]
        else:
            noise, memory = self._bridged(step, memory)
        return Draw(noise, self._wall_words(step), memory)

    def _bridged(self, step: Step, memory: Noises) -> tuple[Noises, Noises]:
        """Return the noise of a step within its block, and what is left of the block's."""
        times, length = step.times, self.block_length
        block, within = jnp.divmod(times.number, length)
        is_first = (within == 0) & (times.part == 0)
        z = jnp.where(is_first, step.seeds.points.blocks[block], memory)
        end = jnp.minimum((block + 1) * length, self.timeline.num_steps)

        def part() -> tuple[Noises, Noises]:
            time_left = self.timeline.edge(end, step.dt.dtype) - times.elapsed
            # Any share gives the right law, so derivatives can hold it fixed. A tangent
            # then does not depend on later noise, which the weights at a wall rely on.
            share = lax.stop_gradient(jnp.clip(step.dt / or_one(time_left), 0, 1))
            fresh = self._normals(step, times.number, times.part)
            return bridged(z, fresh, jnp.sqrt(share), jnp.sqrt(1 - share))

        return lax.cond(times.arrives & (times.number + 1 == end), lambda: (z, z), part)
