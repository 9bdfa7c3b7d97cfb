"""Each mode of a grid on its own, at a cost that is linear in the number of points.

With `fit` the least-squares line in a mode's amplitude, its noise `e` becomes `e - fit(e)`,
scaled to a variance of one.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._ensemble.fusion import materialised
from .._ensemble.scaling import LocationScale, Values, centred, with_unit_variance
from .._ensemble.sums import finite
from .._state import Noises, States
from .._step import Step
from .fit import Fit
from .joint import Joint
from .transform import Stage


@dataclass(frozen=True)
class ByMode(Stage):
    """Gives the noise of each mode a mean of zero and a variance of one, and makes it
    orthogonal to that mode. A linear equation then has its exact spectrum.

    Attributes:
        num_joint: How many of the widest modes then go through `Joint`, which the values
            at single points need.
    """

    num_joint: int
    is_linear = True

    def __call__(self, step: Step, z: States, noise: Noises) -> tuple[Noises, Values]:
        ensemble = step.ensemble
        overlap = functools.partial(step.scheme.overlap, step.dynamics, step.t, step.dt)
        modes = finite(step.each(overlap)(step.states))
        # A fit ignores a shift and a scale, whose derivatives could overflow.
        frame = LocationScale.of(lax.stop_gradient(modes), ensemble)
        modes = materialised(frame.standardised(modes).astype(noise.dtype))
        fit = Fit.of(modes, [(1.0, 2)], ensemble)
        noise = with_unit_variance(materialised(noise - fit(noise)), ensemble)
        trust = fit.trust
        if self.num_joint > 1:
            # Opposite modes may be equally wide, and rounding must not choose between them.
            widths = frame.spread * np.linspace(
                1, 0.99, len(noise), dtype=frame.spread.dtype
            )
            _, widest = lax.top_k(widths, self.num_joint)
            joint, shared = Joint()(step, centred(modes[widest], ensemble), noise[widest])
            noise = noise.at[widest].set(joint, unique_indices=True)
            trust = jnp.minimum(trust, shared[None])
        return noise, trust
