"""The errors that arise where the noise vanishes, with a `support` and without one.

The steps of a support have the right mean and variance near a face, but not the right law:
within one step's noise of the face, the *boundary layer*, they leave an atom where the
exact solution has a density. A measure that varies inside the layer, such as the
probability that a variance is tiny, can then have the same wrong value on several grids.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jpos._base.ensemble import Ensemble, each, finite
from jpos._base.state import State, States, Time
from jpos._step.dynamics import Dynamics
from jpos._step.support.box import Support

NEEDS_SUPPORT = (
    "Steps overshoot a point where the noise vanishes, and are clipped there, so the step "
    "error is large and falls slowly. Give the equation its `support`, as in "
    "`SDE(..., support=(0, jnp.inf))`, and the steps will stay inside it."
)
# The share of its distance from the face that a path keeps if the measure, such as a
# logarithm, is not finite on the face itself.
_NEAR = 1e-3


def layer_error(
    support: Support,
    dynamics: Dynamics,
    entries: Callable[[States], Inexact[Array, "entries samples"]],
    t: Time,
    dt: Time,
    states: States,
    ensemble: Ensemble,
) -> Float[Array, " entries"]:
    """Return how much the mean of the `entries` may depend on the law in the layer.

    This is the second difference of the measure about each path in the layer, from the face
    to twice the path's distance. It vanishes for a measure that is linear there, and is the
    whole height of a step between the path and the face.
    """

    def way_to_face(x: State) -> State:
        face, inwards = support.nearest(x)
        widths = jnp.sqrt(dt) * dynamics.diffusion.widths(dynamics.diffusion(t, x))
        return jnp.where(jnp.abs(inwards) * widths > jnp.abs(face - x), face - x, 0)

    ways = each(way_to_face)(states)
    at_face = entries(states + ways)
    at_face = jnp.where(
        jnp.isfinite(at_face), at_face, entries(states + (1 - _NEAR) * ways)
    )
    return ensemble.mean(
        finite(jnp.abs(at_face - 2 * entries(states) + entries(states - ways)))
    )
