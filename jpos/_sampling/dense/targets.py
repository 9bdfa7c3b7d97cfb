"""The rules that give the target means of the combined method, with their safeguards.

A rule gets the step, its noise, the constraints, and the *proposal*: the ends that the
noise leads to. `_run/plan/targets.py` says which problem gets which rule.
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
    """Take the scheme's own means from a cubature, which needs no safeguard."""
    return Targets(cubature_targets(step, noise, constraints)), Safeguards()


def by_antithetic_step(
    step: Step, noise: Noises, constraints: Constraints, proposal: States
) -> tuple[Targets, Safeguards]:
    """Take the scheme's own means from an antithetic step, where it resolves them."""
    means, resolved = antithetic_targets(step, noise, constraints, proposal)
    return Targets(means), Safeguards(resolved, max_rate=max_rate(step))


def by_generator(
    step: Step, noise: Noises, constraints: Constraints, proposal: States
) -> tuple[Targets, Safeguards]:
    """Take the generator's targets, without comparing them with the scheme's means."""
    means, resolved = generator_targets(step, constraints, proposal)
    unchecked = safeguards.UNCHECKED_MOVE
    return Targets(means), Safeguards(resolved, None, max_rate(step), unchecked)


@dataclass(frozen=True)
class GeneratorIfHarmless:
    """A rule that prefers the generator's targets where they are near the cubature's.

    Attributes:
        allowance: The bias that the generator's targets may cause, in plain Monte Carlo's
            standard errors.
        may_cross_kinks: Whether each step must also be tested for kinks of the
            coefficients, whose curvature autodiff misses. Across a kink, the cubature's
            targets are used.
    """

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
    """Return the fastest relaxation that an expansion can follow in this step."""
    return safeguards.max_rate(step.times.number, step.dt.dtype)
