"""The domain that the user's boundaries enclose, and the equation extended beyond it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array

from jpos._base.state import Layout, State, Time
from jpos._base.xla import joined
from jpos._problem.boundaries import Absorbing, Reflecting, Resetting
from jpos._problem.initial import ContinuedEnsembles
from jpos._problem.shapes import level_function, state_map
from jpos._run.setup.problem import Problem
from jpos._step.dynamics import Dynamics
from jpos._step.events.absorbing import Region
from jpos._step.events.domain import Domain
from jpos._step.events.enclosed import Enclosed
from jpos._step.events.reflecting import Box
from jpos._step.events.resetting import Reset, ResettingRegion
from jpos._trace.structure.degrees import Structure
from jpos._trace.trace import trace

from .scheme import support_of


def domain_of(problem: Problem, dynamics: Dynamics) -> Domain | None:
    """Combine all boundaries of the problem into one domain, or return `None`."""
    boundaries = problem.sde._boundaries
    boxes = [boundary for boundary in boundaries if isinstance(boundary, Reflecting)]
    walls = [
        boundary for boundary in boundaries if isinstance(boundary, Absorbing | Resetting)
    ]
    box = Box.of(boxes, dynamics.layout) if boxes else None
    region = _region(walls, box or Domain(), problem, dynamics) if walls else None
    return Enclosed(box, region) if box and region else box or region


def _region(
    walls: Sequence[Any],
    box: Domain,
    problem: Problem,
    dynamics: Dynamics,
) -> Region:
    """Return the region inside of the `Absorbing` and `Resetting` walls.

    The walls' functions are snapshots. `box` is the domain of any reflecting walls.
    """
    layout = dynamics.layout
    parts = [level_function("distance", wall.distance, layout) for wall in walls]
    owners = np.repeat(np.arange(len(walls)), [part.output.size for part in parts])

    def distance(t: Time, x: State) -> Array:
        return joined([part.function(t, x) for part in parts])

    is_lenient = [isinstance(w, Absorbing) and w.start_outside == "stop" for w in walls]
    lenient = np.array(is_lenient)[owners]
    resets = [
        Reset(owners == number, state_map(walls[number].apply, layout).function)
        for number, wall in enumerate(walls)
        if isinstance(wall, Resetting)
    ]
    if not resets:
        return Region(distance, lenient, support=support_of(problem))
    return ResettingRegion(distance, lenient, resets, dynamics, problem.scheme, box)


def extended_beyond(domain: Domain, problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Return the equation with coefficients that can be evaluated outside of the domain.

    The stages of a scheme may land there. This also refuses what cannot go with a boundary.
    """
    if problem.scheme.is_implicit:
        raise ValueError(
            "`boundary` cannot go with `Implicit`: crossings are found only in steps that "
            "resolve all motion. Leave `scheme` out, and take shorter steps."
        )
    if domain.pushes and dynamics.surface is not None:
        raise ValueError(
            "`boundary=Reflecting(...)` cannot go with `manifold`: its walls push along "
            "the axes, and so off the surface. Put a steep repulsive force into `drift` "
            "instead."
        )
    initial = problem.initial
    lacks_stops = isinstance(initial, ContinuedEnsembles) and not initial.knows_stops
    if lacks_stops and depends_on_time(domain.gaps, dynamics.layout):
        raise ValueError(
            "`initial` was saved by a release that did not record which paths have "
            "stopped, and its samples do not tell if `distance` depends on the time. "
            "Solve from the start again."
        )
    diffusion = dynamics.diffusion.extended(domain.extended)
    return replace(dynamics, drift=domain.extended(dynamics.drift), diffusion=diffusion)


def depends_on_time(function: Callable[[Time, State], Array], layout: Layout) -> bool:
    return Structure.of(trace(function, *layout.example())).uses_time
