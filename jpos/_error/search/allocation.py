"""The numbers of samples that bring a sum of terms below a variance with the least work.

If one sample of term `i` has the variance `V[i]` and takes the work `C[i]`, the best counts
are in proportion to `sqrt(V[i] / C[i])` (Giles, 2008).
"""

import numpy as np
from jaxtyping import Float

PerTerm = Float[np.ndarray, " terms"]


def allocated(variances: PerTerm, works: PerTerm, least: PerTerm, aim: float) -> PerTerm:
    """Return the cheapest counts from `least` up, with `sum(variances / counts) <= aim`.

    A term whose least count exceeds its share stays at that count. The variance that it
    saves goes to the other terms, whose counts are then found again.
    """
    counts, is_free = least, variances > 0
    while is_free.any():
        left = aim - np.sum((variances / least)[~is_free])
        scale = np.sum(np.sqrt(variances * works)[is_free]) / left
        shares = scale * np.sqrt(variances / works)
        counts = np.where(is_free, np.maximum(shares, least), least)
        if np.all(shares[is_free] >= least[is_free]):
            break
        is_free = is_free & (shares >= least)
    return counts
