"""The explicit schemes of weak order 1 and 2.

`Euler` is the Euler-Maruyama step (Maruyama, 1955),

    y = x + a(t, x) dt + b(t, x) dW.

`WeakOrder2` corrects it without derivatives, after Platen (Kloeden and Platen, 1992):

    x' = x + (a(t, x) + a(t + dt, y)) dt / 2 + (b(t, x) dW + E) / 2,

where `E` is the diffusion's end stage, around the predictor `x + a(t, x) dt`.
"""

from typing import ClassVar

from jaxtyping import Array, Float

from jpos._base.ensemble import MAX_UNROLLED_STATE
from jpos._base.state import Noise, State, Time
from jpos._base.xla import materialised
from jpos._step.diffusion.base import EndStageInputs
from jpos._step.dynamics import Dynamics

from .base import AbstractScheme


class Euler(AbstractScheme):
    """The Euler-Maruyama scheme, as in the paper: weak order 1.

    A step evaluates the drift and the diffusion once each. Use it to reproduce the paper,
    or where the step error matters little. The equation's `linear` part, and additive noise
    through it, are propagated exactly.
    """

    order: ClassVar[int] = 1

    def step(
        self,
        dynamics: Dynamics,
        t: Time,
        dt: Time,
        x: State,
        noise: Noise,
        auxiliary: Float[Array, " auxiliary"],
    ) -> State:
        return x + (
            dt * dynamics.drift(t, x) + dynamics.diffusion.increment(t, dt, x)(noise)
        )


class WeakOrder2(AbstractScheme):
    """An explicit scheme of weak order 2 for every kind of noise, commuting or not.

    This is the default, and suits any equation that is not stiff outside of `linear`. It is
    a variant of Platen's scheme, and Heun's method if the diffusion does not depend on the
    state. A step evaluates the drift twice. It evaluates a diffusion that depends on the
    state `2 k + 2` times for `k` Wiener processes, or at most 6 times if each row depends
    only on its own component. It takes no derivatives, so `sqrt(x)` is harmless at zero.
    The equation's `linear` part, and additive noise through it, are propagated exactly.
    """

    order: ClassVar[int] = 2

    def step(
        self,
        dynamics: Dynamics,
        t: Time,
        dt: Time,
        x: State,
        noise: Noise,
        auxiliary: Float[Array, " auxiliary"],
    ) -> State:
        diffusion, start = dynamics.diffusion, self.response(dynamics, t, dt, x)
        by_drift, by_noise = dt * dynamics.drift(t, x), diffusion.apply(start, noise)
        euler = x + by_drift + by_noise
        # In a coupled drift, XLA would compute each entry anew for each of its uses.
        euler = materialised(euler) if len(x) > MAX_UNROLLED_STATE else euler
        end_drift = dt * dynamics.drift(t + dt, euler)
        stages = EndStageInputs(
            start, diffusion.at_end(t, dt, x + by_drift), noise, auxiliary
        )
        return x + (by_drift + end_drift + by_noise + diffusion.end_increment(stages)) / 2
