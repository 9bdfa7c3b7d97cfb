"""The boundary and the jumps of a problem, and by what its paths are ranked."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from .._analysis.structure import Structure
from .._dynamics import Dynamics
from .._ensemble.ranks import MAX_KEYS
from .._events.absorbing import Region
from .._events.channels import Channels
from .._events.domain import Domain
from .._events.events import Events
from .._events.flow import GillespieAlongFlow
from .._events.gillespie import Gillespie
from .._events.ranking import Ranking
from .._events.reflecting import Box
from .._observables.base import Block, coordinates
from .._problem.boundaries import Absorbing, Reflecting
from .._problem.initial import Ensembles
from .._problem.problem import Problem
from .._state import Layout, State, Time
from .._tracing.trace import trace
from .equation import equation_of
from .facts import Facts
from .scheme import resolves_motion

_DOMAINS = {Absorbing: Region.of, Reflecting: Box.of}


def events_of(problem: Problem, layout: Layout) -> Events | None:
    """Plain ones, without ranks."""
    if not problem.has_events:
        return None
    sde, domain, jumps = problem.sde, None, None
    for kind, make in _DOMAINS.items():
        if isinstance(sde.boundary, kind):
            domain = make(sde.boundary, layout, problem.args)
    if sde.jumps:
        simulation = Gillespie if resolves_motion(problem) else GillespieAlongFlow
        jumps = simulation(Channels.of(sde.jumps, layout, problem.args), domain)
    return Events(domain, jumps, problem.has_stopped_paths)


def beyond(domain: Domain, problem: Problem, dynamics: Dynamics) -> Dynamics:
    """The equation with coefficients that a scheme can evaluate outside of the domain."""
    if not resolves_motion(problem):
        raise ValueError(
            "`boundary` cannot go with `linear` or `Implicit`: crossings are found "
            "only in steps that resolve all motion. Move `linear` into `drift`, leave "
            "`scheme` out, and take shorter steps."
        )
    initial = problem.initial
    lacks_stops = isinstance(initial, Ensembles) and not initial.knows_stops
    if lacks_stops and _uses_time(domain.gaps, dynamics.layout):
        raise ValueError(
            "`initial` was saved by a release that did not record which paths have "
            "stopped, and its samples do not tell if `distance` depends on the time. "
            "Solve from the start again."
        )
    diffusion = dynamics.diffusion.extended(domain.extended)
    return replace(dynamics, drift=domain.extended(dynamics.drift), diffusion=diffusion)


def ranking_for(facts: Facts, named: Sequence[Block], domain: Domain | None) -> Ranking:
    """By the functions among the `named` observables, or else by a few coordinates, or else
    by the measure's indexes and the nearness of the boundary."""
    if functions := [block for block in named if block.output is not None]:
        return Ranking(functions)
    if facts.layout.size <= MAX_KEYS:
        return Ranking([Block(coordinates, facts.layout.size)])
    indexes, t1 = facts.indexes, facts.t1

    def keys(t: Time, x: State) -> Array:
        gaps = jnp.zeros(0, x.dtype) if domain is None else domain.gaps(t, x)
        nearest = jnp.min(gaps, keepdims=True) if len(gaps) else gaps
        return jnp.concatenate([*(f.function(t1, x)[None] for f in indexes), nearest])

    return Ranking([Block(lambda t, *_: functools.partial(keys, t), MAX_KEYS)])


def uses_time(problem: Problem) -> bool:
    """Whether a coefficient, the boundary or a jump may change with the time."""
    equation = equation_of(problem)
    layout = equation.dynamics.layout
    events = events_of(problem, layout)
    return equation.uses_time or (events is not None and _uses_time(events.signals, layout))


def _uses_time(function: Callable[[Time, State], Array], layout: Layout) -> bool:
    return Structure.of(trace(function, *layout.example())).uses_time
