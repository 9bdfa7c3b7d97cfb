"""The paper's individual method."""

from typing import ClassVar

import jax.numpy as jnp

from .._ensemble import MAX_ROWS, Rows, each
from .._observables.base import States
from .._observables.basis import Basis
from .._observables.spaces import Linear
from .._projection.noise import Diagnostics, project
from .._projection.screening import Safeguards
from .._sde import Noise, State
from .base import AbstractMethod, Step
from .generator import along


class Individual(AbstractMethod):
    """Optimize the noise, then take a step with it.

    For each observable, the terms of first and of second order in the noise are each
    given their ideal mean. Every trajectory stays an exact step of the scheme, and
    the step error is the scheme's. Sampling error of relative order `dt` remains.
    """

    default_budget: ClassVar[int] = 8

    def advance(self, step: Step, basis: Basis) -> tuple[States, Diagnostics]:
        dynamics, ensemble = step.dynamics, step.ensemble

        def kick(x: State, noise: Noise) -> State:
            return dynamics.apply(dynamics.diffusion(step.t, x), jnp.sqrt(step.dt) * noise)

        # The kick gives the ensemble a width even at a point start.
        kicked = step.states + each(kick)(step.states, step.noise)
        values = basis.fit(step.t + step.dt, kicked, ensemble, step.states).values

        def terms(shift: Noise, data: tuple[State, Noise]) -> Rows:
            x, noise = data
            first, second = along(values, x, kick(x, noise + shift))
            return _interleave(first, second)

        def trace(x: State) -> Rows:
            return dynamics.sum_over_noises(lambda u: along(values, x, kick(x, u))[1])

        second = ensemble.means(each(trace)(step.states))
        targets = jnp.asarray(_interleave(jnp.zeros_like(second), second))
        shift, diagnostics = project(
            Linear(),
            terms,
            (step.states, step.noise),
            dynamics.num_noises,
            targets,
            Safeguards(),
            ensemble,
        )
        return step.take(step.noise + shift), diagnostics


def _interleave(first: Rows, second: Rows) -> Rows:
    """Keep each observable's two constraints together, so they are dropped together."""
    if isinstance(first, tuple) and 2 * len(first) <= MAX_ROWS:
        return tuple(row for pair in zip(first, second, strict=True) for row in pair)
    return jnp.stack([jnp.asarray(first), jnp.asarray(second)], axis=1).ravel()
