"""The interface of a transform of the noise, and the wide constraints as one."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jpos._base.diagnostics import LOSSES, Diagnostics, Verdict
from jpos._base.scaling import Values, standardised
from jpos._base.state import Noises, States
from jpos._base.xla import materialised
from jpos._sampling.gates import Gate
from jpos._step.step import Step
from jpos._trace.autodiff import SAVED, derivatives_only, held

# From a step and its noise to the improved noise, and a report on the constraints.
NoiseTransform = Callable[[Step, Noises], tuple[Noises, Diagnostics]]


@dataclass(frozen=True)
class Gated:
    """A `transform` that is differentiated only where its `gate` allows."""

    transform: NoiseTransform
    gate: Gate

    def __call__(self, step: Step, noise: Noises) -> tuple[Noises, Diagnostics]:
        return self.gate(lambda: self.transform(step, noise), step.states, step.ensemble)


class Stage(abc.ABC):
    """One family of wide constraints, which is met by a regression of the noise.

    A subclass defines `__call__`, which changes the noise of a step so that it is
    uncorrelated with some functions of the state. `Wide` applies stages in turn.

    Attributes:
        is_linear: Whether the stage fits no power of the state beyond the first.
    """

    is_linear: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, step: Step, z: States, noise: Noises) -> tuple[Noises, Values]:
        """Return the noise that meets the constraints, and each trajectory's trust.

        The trust, from 0 to 1, is the fraction of its correction that a trajectory got: see
        `safeguards.trust`. `z` holds the standardised states, in the precision of `noise`.
        """


@dataclass(frozen=True)
class _Held(Stage):
    """A `stage` whose shift of the noise has no derivative."""

    stage: Stage

    def __call__(self, step: Step, z: States, noise: Noises) -> tuple[Noises, Values]:
        shifted, trust = held(lambda: self.stage(step, z, noise))
        return checkpoint_name(shifted, SAVED) + derivatives_only(noise), trust


@dataclass(frozen=True)
class Wide:
    """The transform of the noise that applies the stages of the wide constraints.

    Attributes:
        stages: The stages, in order.
        fall_short: Whether there are too few samples for the moments that the user named.
            Every step then reports a dropped constraint.
    """

    stages: Sequence[Stage]
    fall_short: bool = False

    def with_powers_held(self) -> Self:
        """Return this transform with no derivative through the stages that fit powers.

        A fit on powers is steep at the outermost trajectories, and would amplify their
        derivatives in every step.

        Holding them raises the net gain of a gradient 600-fold on a ring with a polynomial
        drift.
        """
        return replace(self, stages=[s if s.is_linear else _Held(s) for s in self.stages])

    def __call__(self, step: Step, noise: Noises) -> tuple[Noises, Diagnostics]:
        ensemble, dtype = step.ensemble, step.states.dtype
        z = materialised(standardised(step.states, ensemble).astype(noise.dtype))
        drawn, doubted = noise, jnp.array(False)
        for stage in self.stages:
            noise, trust = stage(step, z, noise)
            doubted |= jnp.sum(ensemble.mean(1 - trust)) > 0
        change = lax.stop_gradient(jnp.mean(ensemble.mean((noise - drawn) ** 2)))
        lost = {Verdict.tail: doubted, Verdict.degenerate: self.fall_short}
        losses = jnp.array([lost.get(loss, False) for loss in LOSSES], jnp.int32)
        return noise, Diagnostics.none(dtype)._replace(
            distance=jnp.sqrt(change).astype(dtype),
            unmatched=jnp.max(losses),
            losses=losses,
        )
