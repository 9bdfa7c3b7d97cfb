"""Which stages an equation, a measure and an ensemble get, and in which order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
from jax import lax

from ... import _safeguards
from ..._ensemble.fusion import stored
from ..._equation.dynamics import Dynamics
from ..._equation.feeds import feeds_of
from ..._equation.state import Time
from ..._equation.tracing import Traced
from ..._projection.diagnostics import LOSSES, Diagnostics
from ..._safeguards import Verdict
from ..._schemes.base import AbstractScheme
from ..base import Noises, Step
from .aimed import Aimed
from .by_mode import ByMode
from .joint import Joint
from .local import Local
from .pairs import Pairs
from .scaling import Bulk
from .stage import AbstractStage

# With more noises than this the stages are most of a step's cost, and float32 halves it.
_MAX_FULL_PRECISION = 16


@dataclass(frozen=True)
class Wide:
    """The stages in order, the precision that they work in, the antithetic pairs that may
    go first, whether there are too few samples for what the user named, whether the start
    is optimized for each mode of a grid, and the exact stage if it is to run `again`."""

    stages: Sequence[AbstractStage]
    dtype: Any
    pairs: Pairs | None = None
    falls_short: bool = False
    by_mode: bool = False
    again: Sequence[AbstractStage] = ()

    @classmethod
    def for_measure(
        cls,
        scheme: AbstractScheme,
        dynamics: Dynamics,
        measure: Traced,
        t1: Time,
        num_samples: int,
    ) -> Self:
        is_quadratic = measure.structure.degree <= 2
        is_exact = dynamics.affine and is_quadratic
        if dynamics.has_grid:
            # The joint stage's matrices have an entry for each pair of points.
            local, joint = _local_stage(dynamics, num_samples, alone=True), []
        else:
            local, joint = _general_stages(dynamics, num_samples, is_exact, eager=is_exact)
        _, powers = _safeguards.wide_powers(num_samples)
        feeds = feeds_of(measure, dynamics.layout) if local else []
        aimed = [Aimed(feed, powers) for feed in feeds]
        # Each stage disturbs the earlier ones a little, so the one goes last that would
        # suffice in a linear equation.
        stages = local + (aimed + joint if is_quadratic else joint + aimed)
        # In a linear equation these leave the second moments exact, which must last.
        exact = joint or [stage for stage in local if isinstance(stage, ByMode)]
        again = exact if dynamics.affine and exact and stages[-1] is not exact[0] else []
        is_costly = dynamics.num_noises > _MAX_FULL_PRECISION and not dynamics.affine
        dtype = jnp.float32 if is_costly else dynamics.layout.dtype
        may_pair = is_quadratic and scheme.is_explicit and _may_pair(dynamics, num_samples)
        pairs = Pairs(measure, t1) if may_pair else None
        return cls(stages, dtype, pairs, by_mode=dynamics.has_grid, again=again)

    @classmethod
    def for_moments(cls, dynamics: Dynamics, degree: int, num_samples: int) -> Self:
        local, joint = _general_stages(dynamics, num_samples, dynamics.affine, eager=True)
        suffices = joint or (local and degree == 1)
        return cls(local + joint, dynamics.layout.dtype, falls_short=not suffices)

    @classmethod
    def after_ranks(cls, dynamics: Dynamics, measure: Traced, num_samples: int) -> Self:
        """For noise that ranks have balanced, in few dimensions. They leave the error of
        the outermost paths, which have no close neighbours."""
        powers = min(2, _safeguards.wide_powers(num_samples)[1])
        feeds = feeds_of(measure, dynamics.layout) if powers else []
        return cls([Aimed(feed, powers) for feed in feeds], dynamics.layout.dtype)

    def optimized(self, step: Step) -> tuple[Noises, Diagnostics]:
        """The noise of `step` after all stages."""
        ensemble, dtype = step.ensemble, step.noise.dtype
        bulk = Bulk.of(step.states, ensemble)
        z = stored(bulk.standardised(step.states).astype(self.dtype))
        noise = step.noise.astype(self.dtype)
        if self.pairs is not None:
            noise = self.pairs(noise, step.dynamics, step.t, bulk, ensemble)
        drawn, doubted = noise, jnp.array(False)
        for stage in (*self.stages, *self.again):
            noise, trust = stage(step, z, noise)
            doubted |= jnp.sum(ensemble.mean(1 - trust)) > 0
        change = lax.stop_gradient(jnp.mean(ensemble.mean((noise - drawn) ** 2)))
        lost = {Verdict.tail: doubted, Verdict.degenerate: self.falls_short}
        losses = jnp.array([lost.get(loss, False) for loss in LOSSES], jnp.int32)
        return noise.astype(dtype), Diagnostics.none(dtype)._replace(
            distance=jnp.sqrt(change).astype(dtype),
            unmatched=jnp.max(losses),
            losses=losses,
        )


def _may_pair(dynamics: Dynamics, num_samples: int) -> bool:
    # Pairs halve the number of independent samples.
    has_room = _safeguards.affords_joint(_size(dynamics), num_samples // 2, eager=False)
    # They probe the drift where no path may go, and a check in it might then raise.
    return has_room and dynamics.kinkless and not dynamics.affine


def _size(dynamics: Dynamics) -> int:
    """How many rows the joint stage makes orthogonal."""
    return 1 + dynamics.layout.size + dynamics.num_noises


def _general_stages(
    dynamics: Dynamics, num_samples: int, is_exact: bool, eager: bool
) -> tuple[list[AbstractStage], list[AbstractStage]]:
    """The local and the joint stage, each if it pays. `is_exact`: the latter suffices."""
    has_joint = _safeguards.affords_joint(_size(dynamics), num_samples, eager)
    if has_joint and is_exact:
        return [], [Joint()]
    return _local_stage(dynamics, num_samples, alone=not has_joint), [Joint()] * has_joint


def _local_stage(dynamics: Dynamics, num_samples: int, alone: bool) -> list[AbstractStage]:
    powers, _ = _safeguards.wide_powers(num_samples)
    if powers and dynamics.has_noise_by_mode:
        return [ByMode(_safeguards.joint_modes(dynamics.num_noises, num_samples))]
    return [Local(powers, alone)] if powers else []
