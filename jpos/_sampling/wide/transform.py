"""What a transform of the noise provides, and the wide constraints as one."""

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

NoiseTransform = Callable[[Step, Noises], tuple[Noises, Diagnostics]]


@dataclass(frozen=True)
class Gated:
    """A `transform` that derivatives pass only as its `gate` lets them."""

    transform: NoiseTransform
    gate: Gate

    def __call__(self, step: Step, noise: Noises) -> tuple[Noises, Diagnostics]:
        return self.gate(lambda: self.transform(step, noise), step.states, step.ensemble)


class Stage(abc.ABC):
    """One family of wide constraints. It `is_linear` if it fits no power of the state."""

    is_linear: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, step: Step, z: States, noise: Noises) -> tuple[Noises, Values]:
        """The noise that meets them, and how far each trajectory was trusted to.

        `z` holds the standardised states, in the precision of `noise`.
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
    """The `stages` in order. They `fall_short` if there are too few samples for what the
    user named."""

    stages: Sequence[Stage]
    fall_short: bool = False

    def with_powers_held(self) -> Self:
        """A fit on powers is steep at the outermost trajectories, and would amplify their
        derivatives in every step."""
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
