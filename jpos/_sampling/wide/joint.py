"""The joint stage, which decorrelates the noises from each other and from the state.

`Joint` treats all noises together. With the whitened states `f`, the centred noise `e`
becomes `whitened(e - mean(e f') f)`.

`ByMode` treats each mode of a grid on its own, at a cost that is linear in the number of
points. With `fit` the least-squares line in a mode's amplitude, its noise `e` becomes
`e - fit(e)`, scaled to a variance of one.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from jpos._base.ensemble import finite, matmul
from jpos._base.linalg import ridge, whitened
from jpos._base.scaling import LocationScale, Values, centred, with_unit_variance
from jpos._base.state import Noises, States
from jpos._base.xla import materialised
from jpos._sampling import safeguards
from jpos._step.step import Step

from .fit import Fit
from .transform import Stage


class Joint(Stage):
    """A stage that gives the noises their exact means and covariances over the ensemble.

    The means become zero, the covariance matrix the identity, and the covariance with the
    state zero. A linear equation is then exact in its first two moments.
    """

    is_linear = True

    def __call__(self, step: Step, z: States, noise: Noises) -> tuple[Noises, Values]:
        """Return the noise, decorrelated from `z` and whitened, and each path's trust."""
        ensemble, size = step.ensemble, step.ensemble.num_distinct(z.dtype)
        features = whitened(z, ensemble, ridge(len(z), z.dtype))
        leverage = (1 + jnp.sum(features**2, axis=0)) / size
        trust = safeguards.trust(leverage, typical=(1 + len(z)) / size)
        noise = materialised(centred(noise, ensemble))
        fitted = matmul(ensemble.outer(noise, features), features)
        return whitened(noise - trust[None] * fitted, ensemble), trust


@dataclass(frozen=True)
class ByMode(Stage):
    """A stage that standardises the noise of each mode, and decorrelates it from that mode.

    A linear equation on a grid then has its exact spectrum.

    Attributes:
        num_joint: How many of the widest modes then go through `Joint`, which the values at
            single points need.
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
            joint, joint_trust = Joint()(
                step, centred(modes[widest], ensemble), noise[widest]
            )
            noise = noise.at[widest].set(joint, unique_indices=True)
            trust = jnp.minimum(trust, joint_trust[None])
        return noise, trust
