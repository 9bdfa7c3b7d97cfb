"""All noises together, against all components.

With the whitened states `f`, the centred noise `e` becomes `whitened(e - mean(e f') f)`.
"""

import jax.numpy as jnp

from .. import _safeguards
from .._ensemble.fusion import materialised
from .._ensemble.scaling import Values, centred
from .._ensemble.sums import matmul
from .._projection.orthogonal import whitened
from .._state import Noises, States
from .._step import Step
from .transform import Stage


class Joint(Stage):
    """Gives the noises means of zero, the identity as their covariance, and none with
    the state. A linear equation is then exact in its first two moments."""

    is_linear = True

    def __call__(self, step: Step, z: States, noise: Noises) -> tuple[Noises, Values]:
        ensemble, size = step.ensemble, step.ensemble.num_distinct(z.dtype)
        features = whitened(z, ensemble, _safeguards.ridge(len(z), z.dtype))
        leverage = (1 + jnp.sum(features**2, axis=0)) / size
        trust = _safeguards.trust(leverage, typical=(1 + len(z)) / size)
        noise = materialised(centred(noise, ensemble))
        fitted = matmul(ensemble.outer(noise, features), features)
        return whitened(noise - trust[None] * fitted, ensemble), trust
