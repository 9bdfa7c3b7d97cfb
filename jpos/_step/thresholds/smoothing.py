"""Kernels that stand in for the delta function, with a bandwidth for each switch.

The kernel `K(u) = 105/64 (1 - u²)² (1 - 3 u²)` has no second moment, so its bias goes as
the fourth power of the bandwidth `h`. With `n` paths, `h ~ n^(-1/9)` balances that bias
against the noise.

A switch has an *atom* if many paths lie right on it, as after `maximum(x, 0)` in an update.
Paths then flip the switch only from the side that the atom does not count as. That side has
the one-sided kernel `60 u (1 - u) (2 - 8 u + 7 u²)`, which has no first or second moment.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jpos._base.ensemble import Ensemble, or_one
from jpos._base.scaling import reciprocal
from jpos._base.types import Flag

Values = Float[Array, " count"]
PerPath = Float[Array, "switches samples"]

# The first guess of `h`, over `n^(-1/9)` times the mean magnitude of the gaps on one side.
_BANDWIDTH = 1.7
_NUM_REFINEMENTS = 2


class Inflow(NamedTuple):
    """Where updates or jumps can leave a density of paths right beside an atom.

    Attributes:
        paths: The paths that updates or jumps still act on. Only these paths can have a
            density right beside an atom.
        after_update: Whether an update has just acted. Only then can there be a density
            beside an atom of stopped paths.
    """

    paths: Bool[Array, " samples"]
    after_update: Flag


class Kernels(NamedTuple):
    """The kernel of each switch.

    Attributes:
        width: The bandwidth `h`, or zero if the switch is not smoothed.
        has_atom: Whether many paths lie right on the switch, so that its kernel is
            one-sided.
        above: The fraction of the atom that counts as above the switch.
    """

    width: Values
    has_atom: Bool[Array, " count"]
    above: Values

    @classmethod
    def of(
        cls,
        gaps: PerPath,
        above: PerPath,
        rounding: PerPath,
        inflow: Inflow,
        ensemble: Ensemble,
    ) -> Self:
        """Choose the bandwidths from the ensemble's `gaps`.

        `above` says how far each path counts as above each switch, and `rounding` is the
        error of its gap. The width is zero where the gaps have no density: if a side has no
        paths, and beside an atom without `inflow`.
        """
        sizes, is_finite = jnp.abs(gaps), jnp.isfinite(gaps)

        def count_and_mean(chosen: Array, values: Array) -> tuple[Array, Array]:
            share, total = ensemble.means(
                [chosen.astype(gaps.dtype), jnp.where(chosen, values, 0)]
            )
            return share * ensemble.size, total / or_one(share)

        is_on, is_fed = sizes <= rounding, inflow.paths | inflow.after_update
        near = jnp.stack([is_on, is_on & is_fed[None], sizes <= 8 * rounding, is_finite])
        values = jnp.stack([above, above, rounding, rounding])
        (num_on, num_fed, num_near, _), (share, *_, tolerance) = count_and_mean(
            near, values
        )
        has_atom = num_on > 4 + num_near / 2

        is_beside = ~is_on & inflow.paths[None] & (num_fed > 0)[:, None]
        is_counted = is_finite & (is_beside | ~has_atom[:, None])
        sides = jnp.stack([gaps > 0, gaps < 0]) & is_counted[None]
        # The mean of `|gap|` on a side is the scale of that side's density, both in a tail
        # and at an edge.
        counts, depths = count_and_mean(sides, sizes[None])
        is_spare = has_atom[None] & (counts == 0)
        count, depth = (jnp.where(is_spare, a[::-1], a).min(0) for a in (counts, depths))
        width = _BANDWIDTH * or_one(count) ** (-1 / 9) * depth
        # Refining keeps the width under a flat density, and shrinks it in a narrow peak.
        for _ in range(_NUM_REFINEMENTS):
            count, depth = count_and_mean(is_counted & (sizes < width[:, None]), sizes)
            # A one-sided kernel has no second side to cancel a steeply rising density.
            depth = jnp.where(has_atom, jnp.minimum(depth, width - depth), depth)
            width = jnp.where(count > 0, jnp.minimum(width, 2 * depth), width)
        return cls(
            jnp.where((tolerance > 0) & (width > tolerance), width, 0), has_atom, share
        )

    def taken(self, indexes: Int[Array, " samples"]) -> Self:
        """Return, for each path, the kernel of the switch that `indexes` gives it."""
        return jax.tree.map(lambda values: values[indexes], self)

    def step(self, gap: Values) -> Values:
        """Return the integral of the kernel, for a `gap` within the width."""
        u = gap * reciprocal(self.width)
        square, size = u * u, jnp.abs(u)
        whole = 0.5 + u * (105 - square * (175 - square * (147 - 45 * square))) / 64
        half = square * (60 - size * (200 - size * (225 - 84 * size)))
        return jnp.where(self.has_atom, self.above + ((u > 0) - self.above) * half, whole)

    def density(self, gap: Values) -> Values:
        return jax.jvp(self.step, (gap,), (jnp.ones_like(gap),))[1]
