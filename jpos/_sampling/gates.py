"""Whether a derivative passes through the shift that constraints give the noise.

If it does, it is that of the computed number, and the constraints cancel its sampling error
too. But they divide by the ensemble's width in every direction, and so amplify whatever
moves a thin one. With the shift held fixed, it is the pathwise derivative on that ensemble.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from jpos._base.closures import expose_closure
from jpos._base.diagnostics import Diagnostics
from jpos._base.ensemble import Ensemble
from jpos._base.linalg import inverse_root
from jpos._base.loops import only_if
from jpos._base.scaling import LocationScale, reciprocal
from jpos._base.state import States
from jpos._base.types import Flag
from jpos._trace.autodiff import SAVED, held

Shifted = tuple[Array, Diagnostics]
# From a computation of the shift, for these states, to its result.
Gate = Callable[[Callable[[], Shifted], States, Ensemble], Shifted]


def opened(shifted: Callable[[], Shifted], states: States, ensemble: Ensemble) -> Shifted:
    return shifted()


def closed(shifted: Callable[[], Shifted], states: States, ensemble: Ensemble) -> Shifted:
    shift, diagnostics = held(shifted)
    return checkpoint_name(shift, SAVED), diagnostics


@dataclass(frozen=True)
class IfConditioned:
    """Open while the largest variance is at most `limit` times that of any component. If
    the constraints work `jointly`, the latter is what the other components leave of it."""

    limit: float
    jointly: bool

    def __call__(
        self, shifted: Callable[[], Shifted], states: States, ensemble: Ensemble
    ) -> Shifted:
        is_open = self._is_conditioned(lax.stop_gradient(states), ensemble)
        explicit, arrays = expose_closure(lambda _: shifted(), ())
        # On both sides, so that in neither mode does a zero meet an infinite slope.
        shift, diagnostics = explicit((), [only_if(is_open, array) for array in arrays])
        return only_if(is_open, shift), diagnostics

    def _is_conditioned(self, states: States, ensemble: Ensemble) -> Flag:
        frame = LocationScale.of(states, ensemble)
        # The constraints ignore a component that is the same for all paths.
        varies = frame.spread > 0
        inflation = (jnp.max(frame.spread) * reciprocal(frame.spread)) ** 2
        if self.jointly:
            z = frame.standardised(states)
            covariance = ensemble.outer(z, z)
            root = inverse_root(covariance)
            inflation *= jnp.sum(root**2, axis=0) * jnp.diagonal(covariance)
            inflation = jnp.where(jnp.diagonal(root) > 0, inflation, jnp.inf)
        return jnp.all(~varies | (inflation <= self.limit))
