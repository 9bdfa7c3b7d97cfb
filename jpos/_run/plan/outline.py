"""The static summary of a plan, for the Python code around a compiled run."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from jpos._base.programs import program
from jpos._base.xla import Packing
from jpos._run.setup.problem import Problem
from jpos._sampling.sources.points import Coordinates, FromPoints
from jpos._sampling.sources.shared import Subintervals

from .description import Description
from .events import uses_time
from .plan import Plan
from .work import work_of


@dataclass(frozen=True)
class Outline:
    """The facts of a plan that hold no array, and do not depend on the number of steps.

    Attributes:
        size: The number of real coordinates of the state.
        num_noises: The number of noises that a step draws for each path.
        dtype: The precision of the state.
        packing: The packed form of the measure's values.
        uses_time: Whether a coefficient, the boundary or a jump may change with the time.
        is_biased: Whether constraints or a mean field change the law of a path.
        is_ranked: Whether the paths are ranked in each step.
        can_stop: Whether paths can stop at a boundary, or have done so earlier.
        has_goals: Whether splitting has a goal: a wall that stops or resets paths, or a
            step or a kink in the measure or in an update.
        measure_switches: Whether the measure may have a step or a kink.
        equation_switches: Whether an event, an update or a coefficient may have one.
        loses_fast_modes: Whether several grids may share an error in a fast mode.
        clips_root: Whether the noise may be clipped at a root, for lack of a support.
        work: The operations of one path's step, without constraints or ranks.
        description: The plan in words.
        coordinates: What the point of a path holds, if the noise comes from points.
    """

    size: int
    num_noises: int
    dtype: np.dtype
    packing: Packing
    uses_time: bool
    is_biased: bool
    is_ranked: bool
    can_stop: bool
    has_goals: bool
    measure_switches: bool
    equation_switches: bool
    loses_fast_modes: bool
    clips_root: bool
    work: float
    description: Description
    coordinates: Coordinates | None

    @classmethod
    def of(cls, plan: Plan) -> Self:
        problem, domain, source = plan.problem, plan.events.domain, plan.source
        has_maps = problem.has_events or bool(problem.sde.updates)
        has_walls = bool(domain and (domain.stops or domain.resets))
        return cls(
            size=plan.layout.size,
            num_noises=plan.dynamics.num_noises,
            dtype=plan.layout.dtype,
            packing=plan.packing,
            uses_time=uses_time(problem, plan.equation),
            is_biased=plan.is_biased,
            is_ranked=plan.events.ranking is not None,
            can_stop=bool(domain and domain.stops) or problem.has_stopped_paths,
            has_goals=has_walls or plan.measure_switches or plan.equation.updates_switch,
            measure_switches=plan.measure_switches,
            equation_switches=has_maps or not plan.equation.is_kinkless,
            loses_fast_modes=plan.loses_fast_modes,
            clips_root=plan.clips_root,
            work=work_of(plan),
            description=Description.of(plan),
            coordinates=source.coordinates if isinstance(source, FromPoints) else None,
        )


# Outside of a trace, JAX would compile each operation on the equation's constants.
@program
def outline_of(problem: Problem, shares_noise: bool = False) -> Outline:
    """Return the outline of the plan for `problem`.

    With `shares_noise`, the plan is that of a run on one of several grids that share a
    Brownian path.
    """
    one_step = np.arange(2.0)
    shared = functools.partial(Subintervals.of, one_step, one_step, 1)
    return Outline.of(Plan.of(problem, shared if shares_noise else None))
