"""The rules that give the target means of the combined method, with their safeguards.

A rule gets the step, its noise, the constraints, and the *proposal*: the ends that the
noise leads to. `_run/plan/targets.py` says which problem gets which rule.
"""

from collections.abc import Callable

from jpos._base.state import Noises, States
from jpos._base.types import Scalar
from jpos._sampling import safeguards
from jpos._sampling.projection.screening import Targets
from jpos._sampling.safeguards import Safeguards
from jpos._step.step import Step

from .antithetic import antithetic_targets
from .basis import Constraints
from .cubature import cubature_targets
from .generator import generator_targets

TargetRule = Callable[[Step, Noises, Constraints, States], tuple[Targets, Safeguards]]


def by_cubature(
    step: Step, noise: Noises, constraints: Constraints, proposal: States
) -> tuple[Targets, Safeguards]:
    """Take the scheme's own means from a cubature, which needs no safeguard."""
    return Targets(cubature_targets(step, noise, constraints)), Safeguards()


def by_antithetic_step(
    step: Step, noise: Noises, constraints: Constraints, proposal: States
) -> tuple[Targets, Safeguards]:
    """Take the scheme's own means from an antithetic step.

    With 50 noises, a run is ten times faster than with the cubature.
    """
    means = antithetic_targets(step, noise, constraints, proposal)
    return Targets(means), Safeguards(max_rate=max_rate(step))


def by_generator(
    step: Step, noise: Noises, constraints: Constraints, proposal: States
) -> tuple[Targets, Safeguards]:
    """Take the generator's targets, without comparing them with the scheme's means."""
    limits = Safeguards(max_rate=max_rate(step), systematic_move=safeguards.UNCHECKED_MOVE)
    return Targets(generator_targets(step, constraints)), limits


def max_rate(step: Step) -> Scalar:
    """Return the fastest relaxation that an expansion can follow in this step."""
    return safeguards.max_rate(step.times.number, step.dt.dtype)
