"""The checked arguments that define one ensemble."""

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from .._equation.dynamics import Dynamics, Time, make_dynamics
from .._equation.initial import AbstractDistribution, layout_of
from .._equation.sde import SDE, UserFunction
from .._methods.base import AbstractMethod
from .._observables.function import Observables
from .._schemes.base import AbstractScheme
from .timeline import Timeline


class Problem(eqx.Module):
    """What `solve` was given, but for the key and the numbers of steps and replicas."""

    sde: SDE
    initial: AbstractDistribution
    args: PyTree
    observables: Observables | None
    method: AbstractMethod
    scheme: AbstractScheme
    measure: UserFunction
    t0: Time
    t1: Time
    ts: Float[Array, " times"]
    num_samples: int = eqx.field(static=True)
    save_paths: bool = eqx.field(static=True)
    # Whether a derivative may be asked for by a time that coincides with a save time.
    times_vary: bool = eqx.field(static=True)

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.t0, self.t1, self.ts, self.sde.breakpoints)


def dynamics_of(problem: Problem) -> Dynamics:
    return make_dynamics(problem.sde, layout_of(problem.initial), problem.args)
