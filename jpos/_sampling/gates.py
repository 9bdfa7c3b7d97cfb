"""Gates, which decide whether a derivative passes through the shift of the noise.

Through an open gate, the derivative is that of the computed number, and the constraints
cancel its sampling error too. But constraints divide by the ensemble's width in every
direction, and so amplify whatever moves a thin direction. A closed gate holds the shift
fixed, which gives the pathwise derivative on the optimized ensemble.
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
from jpos._base.linalg import inverse_cholesky
from jpos._base.loops import only_if
from jpos._base.scaling import LocationScale, reciprocal
from jpos._base.state import States
from jpos._base.types import Flag
from jpos._trace.autodiff import SAVED, held

# A shift, or the shifted noise, and the report on its constraints.
Shifted = tuple[Array, Diagnostics]
# Runs a computation of the shift for an ensemble with these states, and returns its result
# with or without a derivative.
Gate = Callable[[Callable[[], Shifted], States, Ensemble], Shifted]


def opened(shifted: Callable[[], Shifted], states: States, ensemble: Ensemble) -> Shifted:
    """Compute the shift, with its derivative."""
    return shifted()


def closed(shifted: Callable[[], Shifted], states: States, ensemble: Ensemble) -> Shifted:
    """Compute the shift without a derivative, and save it for reverse mode."""
    shift, diagnostics = held(shifted)
    return checkpoint_name(shift, SAVED), diagnostics


@dataclass(frozen=True)
class IfConditioned:
    """A gate that is open while the ensemble's covariance is well conditioned.

    Attributes:
        limit: The largest allowed ratio of the greatest variance to that of any component.
        jointly: Whether the constraints treat all components together. A component then
            counts only with the variance that the others leave unexplained.
    """

    limit: float
    jointly: bool

    def __call__(
        self, shifted: Callable[[], Shifted], states: States, ensemble: Ensemble
    ) -> Shifted:
        is_open = self._is_conditioned(lax.stop_gradient(states), ensemble)
        explicit, arrays = expose_closure(lambda _: shifted(), ())
        # Both inputs and output are masked, so that a zero tangent or cotangent never meets
        # an infinite slope.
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
            root = inverse_cholesky(covariance)
            inflation *= jnp.sum(root**2, axis=0) * jnp.diagonal(covariance)
            inflation = jnp.where(jnp.diagonal(root) > 0, inflation, jnp.inf)
        return jnp.all(~varies | (inflation <= self.limit))
