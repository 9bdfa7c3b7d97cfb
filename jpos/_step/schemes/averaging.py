"""The drift of a slow component, averaged over modes that decay within the step.

The two ends of a step say little about such a mode, since it forgets them at once. A drift
that is linear in the mode depends on its average `m` over the step, and that is far smaller
than either end. So the drift is evaluated at `m + v` and `m - v`. The mean of the two is
exact for a linear term. The size of `v` gives both points the mode's stationary variance,
so that a nonlinear term keeps its mean.

A slow mode is seen at the ends, as in Heun's method. So is every mode by a component that
is itself among the fastest, because that follows the latest values and not their average.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp

from jpos._base.ensemble import finite, safe_sqrt
from jpos._base.scaling import reciprocal
from jpos._base.state import State, Time
from jpos._problem.linear import LinearPart

from .weights import phi


class Averaging(NamedTuple):
    """The weights with which the drift sees each component's average over a step.

    Attributes:
        share: The fraction of the way from an end of the step to the average, at which the
            component is seen. It is near zero for a slow one.
        spread: The ratio of `v` to half the component's change in the step.
        listens: The weight of the correction in the component's own drift. It is zero for
            the fastest components.
    """

    share: State
    spread: State
    listens: State

    @classmethod
    def of(cls, linear: LinearPart, dt: Time, is_exact: bool) -> Self:
        """Return the weights for a step of length `dt`.

        `is_exact` tells whether the average has its exact law given the end of the step. If
        not, the average takes the end's own normal number for the Wiener increment.
        """
        growth, turn = (dt * rates for rates in linear.diagonal_rates())
        z = jnp.minimum(growth, 0)
        # This leaves under 1% of the mode's effect to the ends, at any rate. A mode that
        # turns faster than it decays is not averaged, since its modulus may be what counts.
        share = jnp.expm1(4 * z) ** 2 / (1 + jnp.minimum(turn / (1 - z), 100) ** 8)
        _, phi1, phi2 = phi(z)
        lost = 1 - jnp.sqrt(phi(2 * z)[1])
        of_average = 2 * phi2 if is_exact else phi1**2 + 2 * lost**2 * reciprocal(-z)
        missing = share * (2 * (1 - share) * (1 - phi1) + share * (1 - of_average))
        spread = safe_sqrt(jnp.maximum(2 * missing * reciprocal(-jnp.expm1(z)), 0))
        return cls(share, spread, 1 - (z * reciprocal(jnp.max(-z))) ** 2)

    def correction(
        self,
        drift: Callable[[State], State],
        x: State,
        value: State,
        average: State,
        change: State,
    ) -> State:
        """Return what to add to the `value` of the drift at `x`, one end of a step.

        `average` and `change` are the state's average and its change over the step.
        """
        centre, v = x + self.share * (average - x), self.spread * change / 2
        return self.listens * finite((drift(centre + v) + drift(centre - v)) / 2 - value)
