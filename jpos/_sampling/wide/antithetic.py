"""Antithetic pairs, used where they cancel the error that the joint stage leaves.

The joint stage removes the terms of first and second order in the noise. Pairs cancel all
odd orders and double the variance of the even ones, so they pay if the third order leads.
Probes of the drift and of the measure around the ensemble's mean tell whether it does.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jpos._base.diagnostics import Diagnostics
from jpos._base.ensemble import Ensemble, each
from jpos._base.scaling import LocationScale, reciprocal
from jpos._base.state import Layout, Noises, State, States, Time
from jpos._base.xla import materialised
from jpos._sampling import safeguards
from jpos._step.dynamics import Dynamics
from jpos._step.step import Step
from jpos._trace.trace import Traced

# Functions are probed in fixed directions from the mean, at these multiples of the spread.
_NUM_DIRECTIONS, _REACHES = 8, (1, -1, 0.5, -0.5)
Probed = Float[Array, "entries probes"]


@dataclass(frozen=True)
class Antithetic:
    """A transform of the noise that forms antithetic pairs in the steps where they pay.

    Attributes:
        measure: The measure, which has a degree of at most 2.
        t1: The end of the run, at which the measure is probed.
    """

    measure: Traced
    t1: Time

    def __call__(self, step: Step, noise: Noises) -> tuple[Noises, Diagnostics]:
        paired = self.paired(noise, step.dynamics, step.t, step.states, step.ensemble)
        return paired, Diagnostics.none(step.states.dtype)

    def paired(
        self,
        normals: Noises,
        dynamics: Dynamics,
        t: Time,
        states: States,
        ensemble: Ensemble,
    ) -> Noises:
        """Give every second trajectory the opposite of its neighbour's noise, if that pays.

        Only the states decide, so either way each trajectory's noise stays normal.
        """

        def antithetic() -> Noises:
            is_second = (ensemble.indices() % 2 == 1)[None]
            return jnp.where(is_second, -ensemble.preceding(normals), normals)

        frame = LocationScale.of(states, ensemble)
        return lax.cond(self._pairs_pay(dynamics, t, frame), antithetic, lambda: normals)

    def _pairs_pay(
        self, dynamics: Dynamics, t: Time, frame: LocationScale
    ) -> Bool[Array, ""]:
        """Return whether the error's third order in the noise leads its fourth."""
        # Once these are in memory, the start and the step share their compiled kernels.
        t, (centre, spread) = materialised(lax.stop_gradient((t, frame)))
        drift, time_left = functools.partial(dynamics.drift, t), self.t1 - t
        moves = time_left * _probed(drift, centre, spread)
        _, square, cube = _orders(moves * reciprocal(spread + jnp.ptp(moves, 1))[:, None])
        # Pairs cannot be formed late, so the measure is probed where the drift will take
        # the mean. That foresees a drive that breaks a symmetry.
        end = centre + time_left * drift(centre)
        measure = functools.partial(self.measure.function, self.t1)
        slope, curvature, _ = _orders(_probed(measure, end, spread))
        return safeguards.favours_pairs(slope, curvature, square, cube)


def _probed(function: Callable[[State], PyTree], centre: State, spread: State) -> Probed:
    """Return the real entries of `function` at the probes around `centre`.

    The columns run through all directions for each of the `_REACHES` in turn.
    """

    def flat(x: State) -> Array:
        value = function(x)
        return Layout.of(value, x.dtype).flatten(value)

    directions = np.random.RandomState(0).normal(size=(len(centre), 1, _NUM_DIRECTIONS))
    offsets = (directions * np.array(_REACHES)[:, None]).reshape(len(centre), -1)
    return each(flat)(centre[:, None] + spread[:, None] * offsets.astype(centre.dtype))


def _orders(values: Probed) -> Float[Array, "3"]:
    """Return the variances of a probed function's terms of first, second and third order.

    Finite differences along each direction separate the terms. The variances share one
    arbitrary unit, and those that are only rounding are zero.
    """
    values = lax.stop_gradient(values)
    far, back, near, behind = jnp.split(values * reciprocal(jnp.max(jnp.abs(values))), 4, 1)
    even, odd = (far + back) / 2, (far - back) / 2
    third = 4 / 3 * (odd - near + behind)
    terms = jnp.stack([odd - third, even - jnp.mean(even, axis=1, keepdims=True), third])
    variances = jnp.mean(terms**2, axis=(1, 2))
    return jnp.where(variances < (16 * jnp.finfo(values.dtype).eps) ** 2, 0, variances)
