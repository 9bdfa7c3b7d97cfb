"""The compiled programs of `estimate`. Grids and points are their arguments."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._ensemble.sums import Ensemble
from .._events.history import Fault
from .._noise.shared import SharedPaths, Subintervals
from .._noise.sobol import Coordinates, Points
from .._plan.axes import turned
from .._plan.constraints import is_constrained
from .._plan.cost import Cost
from .._plan.description import describe_parts
from .._plan.events import uses_time
from .._plan.plan import Plan
from .._problem.problem import Problem
from .._step import Seeds
from .knots import Times
from .runs import Run, SummaryLoop

# Grids are padded to so many times, or to a power of two if they have more.
_CAPACITY = 2**13
# A replica takes so many points of one Sobol sequence, and then scrambles it anew.
MAX_POINTS = 2**20
# One ensemble of independent paths gives so many means, and thus its own error.
NUM_GROUPS = 8
# At most so many paths of an ensemble survey the roughness.
_NUM_PROBES = 256


@dataclasses.dataclass(frozen=True)
class Outline:
    """What is to be known of a plan outside of its program."""

    size: int
    num_noises: int
    dtype: Any
    uses_time: bool
    is_biased: bool
    cost: Cost
    words: dict[str, str]
    coordinates: Coordinates | None
    example: PyTree


# Outside of a trace, JAX would compile each operation on the equation's constants.
@eqx.filter_jit
def outline_of(problem: Problem) -> Outline:
    one_step = np.arange(2.0)
    plan = Plan.of(problem, functools.partial(Subintervals.of, one_step, one_step, 1))
    return Outline(
        plan.layout.size,
        plan.dynamics.num_noises,
        plan.layout.dtype,
        uses_time(problem),
        plan.is_biased,
        Cost.of(plan),
        describe_parts(plan),
        plan.source.coordinates if isinstance(plan.source, SharedPaths) else None,
        plan.packing.example,
    )


class Grid(NamedTuple):
    """The `ends` of so many steps, and the `shared` subintervals that give their noise."""

    num_steps: Any
    ends: Any
    shared: Subintervals

    @classmethod
    def of(cls, ends: Times, frame: Times, most_blocks: int, is_opposite: bool) -> "Grid":
        cuts = np.union1d(ends, frame)
        capacity = max(_CAPACITY, 1 << len(cuts).bit_length())

        def padded(times: Times) -> Times:
            return np.pad(times, (0, capacity - len(times)), "edge")

        shared = Subintervals.of(padded(cuts), frame, len(frame) - 1, most_blocks)
        shared = shared._replace(is_opposite=np.bool_(is_opposite))
        return cls(np.int32(len(ends) - 1), padded(ends), shared)


class Given(NamedTuple):
    """An ensemble's `seeds`, the `period` of its paths, and whether it `surveys`."""

    seeds: Seeds
    period: Any
    surveys: Any


class Ends(NamedTuple):
    """The `first` and the `last` states of a run, and what its events came to."""

    first: Any
    last: Any
    fault: Any
    pushed: Any


@eqx.filter_jit
def run_ensemble(problem: Problem, own: Grid, given: Given) -> tuple[Run, Ends]:
    plan, seeds = Plan.of(problem, lambda _: own.shared), given.seeds
    ensemble = Ensemble(problem.num_samples, period=given.period)
    if seeds.points is None:
        seeds = plan.source.seeds(seeds.stream, ensemble)
    loop = SummaryLoop(
        plan,
        ensemble,
        seeds,
        problem.timeline.padded(own.num_steps, own.ends),
        num_probes=min(ensemble.size // 2, _NUM_PROBES),
        surveys=given.surveys & ~own.shared.is_opposite,
        num_groups=1 if is_constrained(problem.method) else NUM_GROUPS,
    )
    run, first, last = loop.finished()
    fault, pushed = (last.history.fault, last.history.pushed) if last.history else (0, None)
    if plan.dynamics.surface is not None:
        is_off = jnp.any(jnp.isnan(first.states))
        fault = jnp.where(is_off, int(Fault.start_off_manifold), fault)
    return run, Ends(first.states, last.states, fault, pushed)


@functools.partial(jax.jit, static_argnums=(0, 1))
def sobol_points(
    own: Coordinates, size: int, stream: Any, first: Any, mirrors: Any, *blocks: Any
) -> Points:
    """So many from the `first` on, along the axes that the `mirrors` give."""
    points = own.sobol(stream, first + Ensemble(size).indices(), MAX_POINTS, *blocks)
    return points._replace(blocks=turned(points.blocks, mirrors))
