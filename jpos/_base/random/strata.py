"""Random 32-bit words that are stratified over similar trajectories.

This is Array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008). The trajectories are ranked, and each
takes the Sobol point of its rank. Two neighbours then draw from different halves of the
range, four from different quarters, and so on. So each kind of trajectory gets its share of
every outcome, even of an event that no small shift of the noise could bring about.

The points are scrambled afresh for every draw. Each word is thus uniform whatever went
before, and each trajectory has exactly the law of a plain Monte Carlo one.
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

# The number of Sobol dimensions in use. Later ones pair up badly in small ensembles, so
# further words reuse the first, with the ranks shuffled among neighbours.
_GROUP = 4


class Draws(NamedTuple):
    """A source of random words for an ensemble, either stratified or independent.

    Attributes:
        ensemble: The ensemble that draws.
        ranks: The rank of each trajectory, or `None` for independent draws.
    """

    ensemble: Ensemble
    ranks: Ranks | None

    def words(self, stream: Stream, count: int, among: Selection | None = None) -> Words:
        """Return `count` random words for each trajectory.

        With the mask `among`, the words are stratified over the marked trajectories alone.
        """
        if (ranks := self.ranks) is None:
            return words(stream, self.ensemble.indices(), count)
        size = self.ensemble.size
        if among is not None:
            before, total = self._sums_before(among.astype(jnp.uint32), ranks)
            # Points balance in blocks of 2, 4, 8 and so on. The outermost trajectories
            # matter most, so the incomplete blocks go in the middle.
            missing = np.uint32(1 << (size - 1).bit_length()) - total
            chosen = jnp.where(2 * before < total, before, before + missing)
            # Unmarked trajectories take the unused points in the middle, because the wide
            # stages need every trajectory's noise to differ.
            ranks = jnp.where(among, chosen, (total + 1) // 2 + ranks - before)
        return materialised(sobol_words(stream, materialised(ranks), count, size, _GROUP))

    def select(self, stream: Stream, chances: Float[Array, " samples"]) -> Selection:
        """Select each trajectory with its probability in `chances`.

        With ranks this is systematic sampling: every run of neighbours gets its expected
        number of selections to within one.
        """
        thresholds = (
            jnp.minimum(chances.astype(jnp.float32), 1 - 2**-24) * 2.0**32
        ).astype(jnp.uint32)
        if self.ranks is None:
            levels = self.words(stream, 1)[0]
        else:
            # A level is the distance from the running sum to the next point of a randomly
            # shifted lattice, whose spacing is the wrap-around of `uint32`.
            levels = (
                threefry(stream, 0, 0)[0] - self._sums_before(thresholds, self.ranks)[0]
            )
        return (levels < thresholds) | (chances >= 1)

    def _sums_before(self, values: Ranks, ranks: Ranks) -> tuple[Ranks, Array]:
        """Return each trajectory's sum of `values` over lower ranks, and the total."""
        ordered = placed(*map(self.ensemble.whole, (materialised(values), ranks)))
        sums = materialised(jnp.cumsum(ordered, dtype=jnp.uint32))
        return sums.at[ranks].get(mode="promise_in_bounds") - values, sums[-1]


def placed(values: Array, places: Array) -> Array:
    """Return the array with `values[i]` at `places[i]`, for a permutation `places`."""
    slots = jnp.zeros_like(values).at[places]
    return slots.set(values, unique_indices=True, mode="promise_in_bounds")
