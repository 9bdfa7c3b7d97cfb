"""The one combination of the noises that moves an index of the measure.

With `fit` the least-squares fit on powers of the index, that combination `e` becomes in
turn `e - fit(e**3 - 3 e) (e**2 - 1) / 6`, `e - fit(e)`, `e / sqrt(1 + fit(e**2 - 1))` and
`e - fit(e)`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from .. import _safeguards
from .._ensemble.fusion import materialised
from .._ensemble.scaling import Values, normalised, reciprocal, squeezed, standardised
from .._ensemble.sums import dot, finite, safe_sqrt, where
from .._state import Noises, States
from .._step import Step
from .ahead import ValueAndSlope
from .fit import Fit
from .transform import Stage

# In mean absolute deviations. An early bend lets few powers resolve a kink in the bulk.
_BEND, _AMPLITUDE_BEND = 1.3, 4.0


@dataclass(frozen=True)
class Aimed(Stage):
    """Removes the terms of first to third order in the noise from every polynomial in
    the squeezed index, up to `powers` terms. These follow a kink or a step closely."""

    index: Callable[[Step], ValueAndSlope]
    powers: int

    def __call__(self, step: Step, z: States, noise: Noises) -> tuple[Noises, Values]:
        ensemble = step.ensemble
        value, slope = self.index(step)
        # Derivatives can overflow where values do not, as in float32 and SI units.
        value = finite(value)
        slope = finite(step.each(step.pull)(step.states, slope))
        slope = materialised(slope if step.moving is None else where(step.moving, slope, 0))
        size = jnp.sum(ensemble.mean(jnp.abs(slope)))
        slope = materialised((slope * reciprocal(size)).astype(z.dtype))
        length = materialised(safe_sqrt(dot(slope, slope)))
        u = squeezed(standardised(value, ensemble), _BEND).astype(z.dtype)
        u, amplitude = materialised((u, normalised(length, ensemble)))
        linear = Fit.of(u, [(amplitude, self.powers)], ensemble)

        # The lower orders matter more, so they come later. Rescaling gives back the
        # variance that the first order takes, which is why that is removed twice.
        own = drawn = materialised(dot(slope, noise) * reciprocal(length))
        if self.powers > 2:
            weight = squeezed(amplitude, _AMPLITUDE_BEND) ** 2
            # A fit of the same size as the other shares its compiled kernels.
            quadratic = Fit.of(u, [(weight, self.powers)], ensemble).first(self.powers - 2)
            if self.powers > 5:
                skew = quadratic.first(self.powers - 5)(own * (own**2 - 3))
                own = materialised(own - _safeguards.limited(skew) * (own**2 - 1) / 6)
            own = materialised(own - linear(own))
            own = materialised(
                own * lax.rsqrt(1 + _safeguards.limited(quadratic(own**2 - 1)))
            )
        own = own - linear(own)
        shift = materialised((own - drawn) * reciprocal(length))
        return materialised(noise + slope * shift[None]), linear.trust
