"""A step of weak order 2 that stays inside a `Support`.

The step takes half of the drift, then each noise in turn, and then the other half of the
drift. The order of the noises is reversed in every second step, which makes the splitting
symmetric. The drift does not lead out of the box, so only the noises need care.

One noise alone gives a martingale, `dx = b(x) dW`. With the column `c = b(x) sqrt(dt)` and
a standard normal number `z`, its step far from any face is Platen's. Near a face it is

    x' = x + c m + turn (m**2 - quadratic variation) / 2.

Here `m` has a mean of zero and a variance of one, and is so skewed that `x + c m` just
reaches the face. All components share `m`, so their covariance is right and every linear
invariant is kept. `turn` is the change in the direction of `c` along itself, and gives the
term of second order to a component such as the price in Heston's model.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jpos._base.ensemble import MAX_UNROLLED_NOISES, column_sums
from jpos._base.scaling import reciprocal
from jpos._base.state import Noise, State, Time
from jpos._base.xla import materialised
from jpos._step.diffusion.kinds import LocalDiagonal
from jpos._step.dynamics import Dynamics
from jpos._step.schemes.base import AbstractScheme

from .box import Support
from .quadratic import LEAST_VARIANCE, MOST_VARIANCE, nonnegative

# A step's variance over the squared distance from a face, beyond which Platen's step has no
# weight. Below `LEAST_VARIANCE` it has all the weight.
_ALL_NEAR = 0.1


class Supported(AbstractScheme):
    """The scheme that stands in for an explicit one if the equation has a support.

    Attributes:
        support: The box that the steps stay in.
        drift_order: The order of the steps of the drift: 1 for Euler's, or 2 for Heun's.
        is_reversed: Whether this step takes the noises in the opposite order.
    """

    order: ClassVar[int] = 2

    support: Support
    drift_order: int = eqx.field(static=True)
    is_reversed: Any = False

    @property
    def can_compensate(self) -> bool:
        return False

    def num_auxiliary(self, dynamics: Dynamics) -> int:
        return 0

    def numbered(self, number: Array) -> "Supported":
        return Supported(self.support, self.drift_order, number % 2 == 1)

    def step(
        self,
        dynamics: Dynamics,
        t: Time,
        dt: Time,
        x: State,
        noise: Noise,
        auxiliary: Noise,
    ) -> State:
        diffusion, count = dynamics.diffusion, dynamics.num_noises

        def column(members: Noise, x: State) -> State:
            return diffusion.increment(t + dt / 2, dt, x)(members)

        def by_noise(x: State, number: Array) -> tuple[State, None]:
            number = jnp.where(self.is_reversed, count - 1 - number, number)
            along = functools.partial(column, jax.nn.one_hot(number, count, dtype=x.dtype))
            return _martingale(self.support, along, x, noise[number], _tightest), None

        x = self._drifted(dynamics, t, dt / 2, x)
        if isinstance(diffusion, LocalDiagonal) or len(x) == count == 1:
            # No component's noise depends on another component, so all move at once.
            along = functools.partial(column, jnp.ones_like(noise))
            x = _martingale(self.support, along, x, noise, lambda _: lambda values: values)
        elif count <= MAX_UNROLLED_NOISES:
            for number in range(count):
                x, _ = by_noise(x, jnp.asarray(number))
        else:
            x, _ = lax.scan(by_noise, x, jnp.arange(count))
        return self._drifted(dynamics, t + dt / 2, dt / 2, x)

    def _drifted(self, dynamics: Dynamics, t: Time, dt: Time, x: State) -> State:
        """Return the state that the drift alone reaches from `x` in the time `dt`."""
        first = dt * dynamics.drift(t, x)
        end = _kept_inside(self.support, x + first)
        if self.drift_order == 1:
            return end
        return _kept_inside(
            self.support, x + (first + dt * dynamics.drift(t + dt, end)) / 2
        )


# Given how tight each component's face is, returns a function that picks, from a value for
# each component, that of the component which limits the move.
Limiting = Callable[[State], Callable[[State], Array]]


def _tightest(tightness: State) -> Callable[[State], Array]:
    """Let the one component that is nearest to its face limit the move of all."""
    is_tightest = jnp.arange(len(tightness)) == jnp.argmax(tightness)
    return lambda values: column_sums(jnp.where(is_tightest, values, 0))


def _martingale(
    support: Support,
    column: Callable[[State], State],
    x: State,
    z: Array,
    limiting: Limiting,
) -> State:
    """Return the end of a step of the noise `column(x) z`, which has no drift."""
    c, (face, inwards) = materialised(column(x)), support.nearest(x)
    ahead, behind = materialised([column(support.clipped(x + s * c)) for s in (1, -1)])
    far = ((ahead + behind + 2 * c) * z + (ahead - behind) * (z * z - 1)) / 4

    # The standard deviation of each component's step, over its distance from its face.
    width, gap = jnp.abs(inwards * c), jnp.abs(x - face)
    is_on_face = width >= MOST_VARIANCE**0.5 * gap
    tightness = jnp.where(is_on_face, MOST_VARIANCE**0.5, width * reciprocal(gap))
    tightness = jnp.where(width > 0, tightness, 0)
    of_limit = limiting(tightness)
    ratio = jnp.maximum(of_limit(tightness), LEAST_VARIANCE**0.5)
    ratio, side = materialised((ratio, of_limit(inwards * jnp.sign(c))))
    image = materialised(nonnegative(side * z, ratio**2))
    m = side * (image - 1) / ratio

    # The column at a probe inwards of `x` gives its growth, and its turn apart from that.
    # The turn is an expansion in `c`, so it fades for a component that is near its face.
    inner = jnp.where(side > 0, ahead, behind)
    growth = materialised(jnp.abs(of_limit(inner)) * reciprocal(of_limit(width)))
    turn = side * (inner * reciprocal(growth) - c) * (growth > 0) / (1 + tightness**4)
    # The quadratic variation of `m` over the step, by the trapezoidal rule: the squared
    # column is one at the start, and grows by `growth**2 - 1` for each unit inwards.
    variation = 1 + side * (growth**2 - 1) * m / 2
    near = c * m + turn * (m * m - variation) / 2

    share = jnp.clip((ratio**2 - LEAST_VARIANCE) / (_ALL_NEAR - LEAST_VARIANCE), 0, 1)
    weight = share * share * (3 - 2 * share)
    end = x + jnp.where(share < 1, far + weight * (near - far), near)
    # Rounding must not keep a path off the face that it has reached.
    lands = (image == 0) & (share == 1) & (tightness >= ratio) & (inwards * c * side > 0)
    return _kept_inside(support, jnp.where(lands, face, end))


def _kept_inside(support: Support, x: State) -> State:
    """Clip `x` to the support, but leave a step that blew up as it is."""
    return materialised(jnp.where(jnp.isfinite(x), support.clipped(x), x))
