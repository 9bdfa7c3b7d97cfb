"""A stand-in for the delta function, with a bandwidth for each switch.

The kernel `K(u) = 105/64 (1 - u²)² (1 - 3 u²)` has no second moment, so its bias goes as
the fourth power of the bandwidth `h`. With `n` paths, `h ~ n^(-1/9)` balances that against
the noise.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ensemble.sums import Ensemble, or_one

Values = Float[Array, "*shape"]
PerPath = Float[Array, "switches samples"]

_BANDWIDTH = 1.7
_NUM_REFINEMENTS = 2


def kernel(u: Values) -> Values:
    square = jnp.minimum(u * u, 1)
    return 105 / 64 * (1 - square) ** 2 * (1 - 3 * square)


def smooth_step(u: Values) -> Values:
    """The integral of the kernel, for `u` from -1 to 1."""
    square = u * u
    return 0.5 + u * (105 - square * (175 - square * (147 - 45 * square))) / 64


def bandwidths(
    gaps: PerPath, rounding: PerPath, ensemble: Ensemble
) -> Float[Array, " switches"]:
    """Zero for a switch whose gaps have no density at zero: if no path lies on one side, or
    many lie right on it, as on a wall that has stopped them."""
    sizes = jnp.abs(gaps)

    def count_and_mean(chosen: Array, values: PerPath = sizes) -> tuple[Array, Array]:
        share, total = ensemble.means(
            [chosen.astype(gaps.dtype), jnp.where(chosen, values, 0)]
        )
        return share * ensemble.size, total / or_one(share)

    # The mean depth of a side is the scale of its density, in a tail and at an edge too.
    sides = jnp.stack([gaps > 0, gaps < 0]) & jnp.isfinite(gaps)[None]
    counts, depths = count_and_mean(sides, sizes[None])
    width = _BANDWIDTH * or_one(counts.min(axis=0)) ** (-1 / 9) * depths.min(axis=0)
    # Under a flat density these leave it as it is, and in a narrow peak they shrink it.
    for _ in range(_NUM_REFINEMENTS):
        count, depth = count_and_mean(sizes < width[:, None])
        width = jnp.where(count > 0, jnp.minimum(width, 2 * depth), width)

    near = jnp.stack([sizes <= rounding, sizes <= 8 * rounding, jnp.isfinite(gaps)])
    (on, around, _), (*_, usual) = count_and_mean(near, rounding[None])
    return jnp.where((on <= 4 + around / 2) & (usual > 0) & (width > usual), width, 0)
