"""The local stage, which constrains each noise on its own.

Its cost is linear in the dimension. With `fit` the least-squares fit on the features and
`h` a path's leverage, the noise `e` is scaled by about `sqrt(1 - fit(e**2 - 1))`, and then
becomes `(e - fit(e)) / sqrt(1 - h)`.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax

from jpos._base.scaling import Values, centred, normalised, squeezed, standardised
from jpos._base.state import Noises, States
from jpos._base.xla import materialised
from jpos._sampling import safeguards
from jpos._step.step import Step

from .fit import Fit
from .transform import Stage

# Where the squeezing of a component and of a weight sets in, in mean absolute deviations.
# Weights bend later, so that they stay nearly linear.
_BEND, _WEIGHT_BEND = 2.8, 6.0


@dataclass(frozen=True)
class Local(Stage):
    """A stage that makes each noise orthogonal to features of the component that it moves.

    The features are powers of that component, and the lower half of those powers times the
    component's drift.

    Attributes:
        powers: The number of powers, from the zeroth.
        alone: Whether there is no `Joint` stage, so that this one must centre the noise.
    """

    powers: int
    alone: bool

    def __call__(self, step: Step, z: States, noise: Noises) -> tuple[Noises, Values]:
        ensemble = step.ensemble
        families: list[tuple[Values | float, int]] = [(1.0, self.powers)]
        drift = functools.partial(step.dynamics.drift, step.t)

        if self.powers > 1:
            drifts = standardised(materialised(step.each(drift)(step.states)), ensemble)
            weights = squeezed(_moved_by_noises(step, drifts.astype(z.dtype)), _WEIGHT_BEND)
            families.append((materialised(weights), self.powers // 2))
        fit = Fit.of(
            materialised(squeezed(_moved_by_noises(step, z), _BEND)), families, ensemble
        )
        noise = orthogonal(noise, fit, self.powers - 1)
        return centred(noise, ensemble) if self.alone else noise, fit.trust


def orthogonal(noise: Noises, fit: Fit, num_for_square: int) -> Noises:
    """Make independent noise orthogonal to the features of `fit`.

    Its square less one is first made orthogonal to the leading `num_for_square` features.
    Both regressions take variance from a trajectory's noise in proportion to its leverage.
    That variance is given back, or the bias would outgrow the sampling error of a mean over
    many sites.
    """
    if num_for_square:
        first, square = fit.first(num_for_square), noise * noise
        # The second term restores the variance, and the kurtosis to first order.
        excess = first(square - 1) - first.trust * first.leverage * (square + 1) / 2
        noise = materialised(
            noise * jnp.sqrt(1 - jnp.minimum(excess, safeguards.MAX_EXCESS))
        )
    lost = fit.leverage * fit.trust * (2 - fit.trust)
    return materialised((noise - fit(noise)) * lax.rsqrt(1 - lost))


def _moved_by_noises(step: Step, z: States) -> Noises:
    """Return the combination of the rows of `z` that each noise moves on average."""
    dynamics, ensemble = step.dynamics, step.ensemble
    if dynamics.diffusion.noise_layout is not None and dynamics.num_noises == len(z):
        return z
    response = jax.tree.map(ensemble.mean, step.each(step.response)(step.states))
    increment = functools.partial(step.scheme.increment, dynamics, response)
    pull = functools.partial(dynamics.diffusion.transposed, increment)
    pulled = step.each(pull)(z.astype(step.states.dtype))
    return normalised(pulled, ensemble).astype(z.dtype)
