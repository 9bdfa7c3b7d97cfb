"""The boundary and the jumps of a problem, and the keys by which its paths are ranked."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jpos._base.programs import program
from jpos._base.random.ranks import MAX_KEYS
from jpos._base.state import State, Time
from jpos._base.types import Scalar
from jpos._problem.linear import LeafOperator
from jpos._problem.observables import Block, coordinates
from jpos._run.setup.problem import Problem
from jpos._step.dynamics import Dynamics
from jpos._step.events.channels import Channels
from jpos._step.events.domain import Domain
from jpos._step.events.events import Events, Ranking
from jpos._step.events.flow import GillespieAlongFlow
from jpos._step.events.gillespie import Gillespie
from jpos._step.schemes.spectrum import spectral_radius

from .boundary import depends_on_time, domain_of
from .equation import Equation, dynamics_of
from .facts import Facts
from .scheme import resolves_motion, support_of


def events_of(problem: Problem, dynamics: Dynamics) -> Events | None:
    """Return the events of `problem`, so far without a ranking, or `None`."""
    if not problem.has_events:
        return None
    sde, layout = problem.sde, dynamics.layout
    domain, jumps = domain_of(problem, dynamics), None
    if sde.jumps:
        # With a boundary, the steps must resolve any linear part, so no flow is needed.
        simulation = Gillespie if domain or resolves_motion(problem) else GillespieAlongFlow
        channels = Channels.of(sde.jumps, layout)
        jumps = simulation(channels, domain, dynamics.surface)
    rate = _linear_rate(dynamics) if domain else None
    return Events(domain, jumps, problem.has_stopped_paths, rate, support_of(problem))


@program
def linear_rate(problem: Problem) -> Scalar | None:
    """Return the fastest rate of the linear part, or `None` if there is no such part."""
    return _linear_rate(dynamics_of(problem))


def _linear_rate(dynamics: Dynamics) -> Scalar | None:
    def largest(block: LeafOperator) -> Scalar:
        values = lax.stop_gradient(block.values)
        return spectral_radius(values) if block.is_matrix else jnp.max(jnp.abs(values))

    return dynamics.linear and jnp.max(jnp.stack(dynamics.linear.map(largest)))


def ranking_for(facts: Facts, named: Sequence[Block], domain: Domain | None) -> Ranking:
    """Choose the keys by which paths are ranked.

    The keys are the user's functions among the `named` observables, if there are any.
    Otherwise they are the coordinates, if those are at most `MAX_KEYS`, or else the
    measure's indexes and the distance to the nearest wall.

    Ranks raise the net gain thirtyfold on a barrier option.
    """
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


def uses_time(problem: Problem, equation: Equation) -> bool:
    """Return whether a coefficient, the boundary or a jump may change with the time."""
    if problem.sde.mean_field is not None:
        return problem.reads_time  # The field's own change within a step is smooth.
    events, layout = events_of(problem, equation.dynamics), equation.dynamics.layout
    return equation.uses_time or bool(events and depends_on_time(events.signals, layout))
