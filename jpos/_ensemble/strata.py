"""Random words that are spread evenly over trajectories which are alike.

This is Array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008). The trajectories are ranked, and each
takes the Sobol point of its rank. Two neighbours then draw from different halves of the
range, four from different quarters, and so on. So each kind of trajectory gets its share of
every outcome, even of an event that no small shift of the noise could bring about.

The points are scrambled afresh for every draw, by hashing (Burley, 2020). Each word is thus
uniform whatever went before, and each trajectory has exactly the law of a plain one.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from .fusion import materialised
from .random import Stream, threefry, words
from .sums import Ensemble

Words = UInt32[Array, "count samples"]
Ranks = UInt32[Array, " samples"]
Selection = Bool[Array, " samples"]

# Of Sobol's second to fourth coordinate: the powers below the leading one in its primitive
# polynomial, and its first direction numbers.
_SOBOL = (((0,), (1,)), ((1, 0), (1, 3)), ((1, 0), (1, 3, 1)))
# Later coordinates pair up badly in small ensembles, so further words reuse these, with the
# ranks shuffled among neighbours.
_GROUP = 1 + len(_SOBOL)
# Even multipliers with irregular bits: those of the roots of 2, 3 and 5.
_MIXERS = tuple(np.uint32(int(root**0.5 % 1 * 2**31) * 2) for root in (2, 3, 5))


class Draws(NamedTuple):
    """The random words of an ensemble: balanced if it has `ranks`, or else independent."""

    ensemble: Ensemble
    ranks: Ranks | None

    def words(self, stream: Stream, count: int, among: Selection | None = None) -> Words:
        """`count` for each trajectory. With `among`, they are balanced over those alone."""
        if (ranks := self.ranks) is None:
            return words(stream, self.ensemble.indices(), count)
        size = self.ensemble.size
        if among is not None:
            before, total = self._sums_before(among.astype(jnp.uint32), ranks)
            # Points balance in blocks of 2, 4, 8 and so on. The outermost trajectories
            # matter most, so the incomplete blocks go in the middle.
            missing = np.uint32(1 << (size - 1).bit_length()) - total
            chosen = jnp.where(2 * before < total, before, before + missing)
            # The others take the points between. Wide stages need all noise to differ.
            ranks = jnp.where(among, chosen, (total + 1) // 2 + ranks - before)
        return materialised(sobol_words(stream, materialised(ranks), count, size))

    def select(self, stream: Stream, chances: Float[Array, " samples"]) -> Selection:
        """Each trajectory with its chance. With ranks, every run of neighbours gets its
        share to within one: that is systematic sampling."""
        shares = (jnp.minimum(chances.astype(jnp.float32), 1 - 2**-24) * 2.0**32).astype(
            jnp.uint32
        )
        if self.ranks is None:
            levels = self.words(stream, 1)[0]
        else:
            # A level is what is left until the running sum wraps around.
            levels = threefry(stream, 0, 0)[0] - self._sums_before(shares, self.ranks)[0]
        return (levels < shares) | (chances >= 1)

    def _sums_before(self, values: Ranks, ranks: Ranks) -> tuple[Ranks, Array]:
        """The sum over all lower ranks, and that over the whole ensemble."""
        ordered = placed(*map(self.ensemble.whole, (materialised(values), ranks)))
        sums = materialised(jnp.cumsum(ordered, dtype=jnp.uint32))
        return sums.at[ranks].get(mode="promise_in_bounds") - values, sums[-1]


def placed(values: Array, places: Array) -> Array:
    """Each value at its place, where `places` is a permutation."""
    slots = jnp.zeros_like(values).at[places]
    return slots.set(values, unique_indices=True, mode="promise_in_bounds")


def sobol_words(stream: Stream, ranks: Ranks, count: int, size: int) -> Words:
    """The scrambled points with these `ranks`, which are below `size`."""
    num_bits, rows = (size - 1).bit_length(), np.arange(count)

    def seeds(counters: np.ndarray, purpose: int) -> tuple[Array, ...]:
        pair = threefry(stream, counters, np.full_like(counters, purpose))
        return materialised(tuple(word[:, None] for word in pair))

    groups = np.arange(-(-count // _GROUP))
    places = materialised(_reversed(_scrambled(_reversed(ranks)[None], *seeds(groups, 0))))
    places = places if len(groups) == 1 else places[rows // _GROUP]
    directions = _directions()[rows % _GROUP]
    terms = (((places >> bit) & 1) * directions[:, bit, None] for bit in range(num_bits))
    points = functools.reduce(operator.xor, terms, jnp.zeros_like(places))
    return _reversed(_scrambled(points, *seeds(rows, 1)))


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
def _directions() -> UInt32[np.ndarray, "coordinates 32"]:
    """What each bit of an index adds to each coordinate, with the digits in reverse."""
    table = [[1] * 32]
    for powers, first in _SOBOL:
        numbers, degree = list(first), len(first)
        while len(numbers) < 32:
            terms = (numbers[power - degree] << (degree - power) for power in powers)
            numbers.append(functools.reduce(operator.xor, terms, numbers[-degree]))
        table.append(numbers)
    return _reversed(np.array(table, np.uint32) << np.arange(31, -1, -1, dtype=np.uint32))
