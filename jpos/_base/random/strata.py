"""Random words that are spread evenly over trajectories which are alike.

This is Array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008). The trajectories are ranked, and each
takes the Sobol point of its rank. Two neighbours then draw from different halves of the
range, four from different quarters, and so on. So each kind of trajectory gets its share of
every outcome, even of an event that no small shift of the noise could bring about.

The points are scrambled afresh for every draw. Each word is thus uniform whatever went
before, and each trajectory has exactly the law of a plain one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jpos._base.ensemble import Ensemble
from jpos._base.xla import materialised

from .sobol import Words, sobol_words
from .streams import Stream, threefry, words

Ranks = UInt32[Array, " samples"]
Selection = Bool[Array, " samples"]

# Later coordinates pair up badly in small ensembles, so further words reuse these, with the
# ranks shuffled among neighbours.
_GROUP = 4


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
        return materialised(sobol_words(stream, materialised(ranks), count, size, _GROUP))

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
