"""Where the ideal means of a step come from, and what guards each kind.

A rule gets the step, its noise, the constraints and the ends that the noise leads to.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from jpos._base.state import Noises, States
from jpos._base.types import Scalar, Vector
from jpos._sampling import safeguards
from jpos._sampling.projection.screening import Targets
from jpos._sampling.safeguards import Safeguards
from jpos._step.step import Step

from .antithetic import antithetic_targets
from .basis import Constraints
from .cubature import cubature_targets
from .generator import generator_targets, is_smooth_step

TargetRule = Callable[[Step, Noises, Constraints, States], tuple[Targets, Safeguards]]


def by_cubature(
    step: Step, noise: Noises, constraints: Constraints, proposal: States
) -> tuple[Targets, Safeguards]:
    return Targets(cubature_targets(step, noise, constraints)), Safeguards()


def by_antithetic_step(
    step: Step, noise: Noises, constraints: Constraints, proposal: States
) -> tuple[Targets, Safeguards]:
    means, resolved = antithetic_targets(step, noise, constraints, proposal)
    return Targets(means), Safeguards(resolved, max_rate=max_rate(step))


def by_generator(
    step: Step, noise: Noises, constraints: Constraints, proposal: States
) -> tuple[Targets, Safeguards]:
    means, resolved = generator_targets(step, constraints, proposal)
    unchecked = safeguards.UNCHECKED_MOVE
    return Targets(means), Safeguards(resolved, None, max_rate(step), unchecked)


@dataclass(frozen=True)
class GeneratorIfHarmless:
    """The generator's targets where they are within `allowance` of the cubature's, in plain
    Monte Carlo's errors. If a step `may_cross_kinks`, whose curvature autodiff misses, it
    is tested for that too."""

    allowance: float
    may_cross_kinks: bool

    def __call__(
        self, step: Step, noise: Noises, constraints: Constraints, proposal: States
    ) -> tuple[Targets, Safeguards]:
        def expanded() -> Vector:
            return generator_targets(step, constraints, proposal)[0]

        safe = cubature_targets(step, noise, constraints)
        if self.may_cross_kinks:
            is_smooth = is_smooth_step(step, proposal)
            preferred = lax.cond(is_smooth, expanded, lambda: jnp.full_like(safe, jnp.nan))
        else:
            preferred = expanded()
        targets = Targets(safe, preferred, self.allowance)
        return targets, Safeguards(max_rate=max_rate(step))


def max_rate(step: Step) -> Scalar:
    return safeguards.max_rate(step.times.number, step.dt.dtype)
