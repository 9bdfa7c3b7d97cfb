"""The plan of a run: the scheme, noise source, constraints and events of one problem.

`Plan.of` reads the equation, finds its events, fits the scheme to it, and chooses the
constraints and then the source of the noise. The other modules of this folder hold the
rules for those choices.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from jax import lax
from jaxtyping import Array, Float, PyTree

from jpos._base.ensemble import each
from jpos._base.state import Layout, State, States, Time
from jpos._base.xla import Packing
from jpos._problem.initial import AbstractTransformed, layout_of
from jpos._run.setup.fields import in_field_of
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import Sobol
from jpos._sampling.sources.base import NoiseSource, Ranked
from jpos._sampling.sources.points import MAX_BLOCKS, Coordinates, PointPaths
from jpos._sampling.sources.shared import MAX_SHARED_BLOCKS, SharedPaths, Subintervals
from jpos._sampling.splitting.noise import AlongScore
from jpos._sampling.splitting.splitter import Splitter
from jpos._sampling.start import Start
from jpos._sampling.wide.transform import NoiseTransform
from jpos._step.dynamics import Dynamics
from jpos._step.events.events import Events, NoEvents
from jpos._step.schemes.base import AbstractScheme
from jpos._step.schemes.exponential import Exponential
from jpos._step.thresholds.probing import Discontinuities
from jpos._trace.batching import Batching
from jpos._trace.interpreter import nested
from jpos._trace.structure.degrees import Structure
from jpos._trace.trace import Traced, trace

from .boundary import extended_beyond
from .constraints import Chosen, constraints_for
from .equation import Equation, equation_of
from .events import events_of
from .facts import Facts
from .scheme import batching_for, fitted
from .splitting import splitter_for
from .targets import Projection, projection_for, unprojected

# For grids that share their noise: maps the most blocks that Sobol points may decide to the
# subintervals of the common Brownian path.
Shared = Callable[[int], Subintervals]


class Softening(NamedTuple):
    """The thresholds that a run softens, so that derivatives see them.

    Attributes:
        drift: Where the drift jumps, or `None` if it has no step.
        updates: The same for each update.
    """

    drift: Discontinuities | None = None
    updates: tuple[Discontinuities | None, ...] = ()


_SHARP = Softening()


@dataclass(frozen=True)
class Plan:
    """All the parts that the loop needs to run a problem.

    A step draws its noise from the `source`, passes it through the `transforms`, and hands
    it to the `projection`. The `events` act before and after that.

    Attributes:
        problem: The checked arguments.
        equation: The equation in real Itô form, and the structure of its coefficients.
        dynamics: The equation as the scheme sees it.
        scheme: The scheme, fitted to any linear part.
        each: Applies a function of the equation's coefficients to all trajectories.
        measure: The traced measure.
        start: Draws and improves the first ensemble.
        source: Draws the noise of the start and of each step.
        transforms: The antithetic pairs and wide constraints, in order.
        projection: Takes the scheme's step, and meets any dense constraints.
        events: The boundary and the jumps.
        splitter: Splits and merges the paths between steps, if the method does that.
        follows_switches: Whether derivatives see the measure's steps and kinks.
        follows_times: Whether derivatives see the times at which the drift jumps.
        softening: The thresholds in the state that derivatives see. Softening them changes
            the paths.
    """

    problem: Problem
    equation: Equation
    dynamics: Dynamics
    scheme: AbstractScheme
    each: Batching
    measure: Traced
    start: Start
    source: NoiseSource
    transforms: Sequence[NoiseTransform]
    projection: Projection
    events: Events | NoEvents
    splitter: Splitter | None
    follows_switches: bool = False
    follows_times: bool = False
    softening: Softening = _SHARP

    @classmethod
    def of(cls, problem: Problem, shared: Shared | None = None) -> Self:
        """Make the plan for `problem`.

        `shared` is given if the run is on one of several grids that share their noise.
        """
        equation = equation_of(problem)
        dynamics, layout = equation.dynamics, equation.dynamics.layout
        events = events_of(problem, dynamics)
        if events is not None and events.domain is not None:
            dynamics = extended_beyond(events.domain, problem, dynamics)
        scheme, dynamics = fitted(problem, equation._replace(dynamics=dynamics))
        measure = trace(problem.measure, *layout.example())
        facts = Facts(problem, equation, dynamics, measure)
        chosen = constraints_for(facts, events)
        return cls(
            problem,
            equation,
            dynamics,
            scheme,
            batching_for(dynamics, scheme),
            measure,
            chosen.start,
            _source(facts, events, chosen, shared),
            chosen.transforms,
            projection_for(facts, chosen.dense),
            NoEvents() if events is None else replace(events, ranking=chosen.ranking),
            splitter_for(facts, events),
        )

    @classmethod
    def at_end(cls, problem: Problem, states: Float[Array, "count dim"]) -> Self:
        """Make the plan for tests at some final `states`, which give any mean field."""
        return cls.of(in_field_of(problem, problem.t1, lax.stop_gradient(states).T))

    @property
    def layout(self) -> Layout:
        return self.dynamics.layout

    @property
    def is_biased(self) -> bool:
        """Whether constraints or a mean field change the law of a path.

        The resulting bias falls with the number of paths.
        """
        is_projected = self.projection is not unprojected
        is_coupled = self.problem.sde.mean_field is not None
        return self.start.moves or bool(self.transforms) or is_projected or is_coupled

    @property
    def measure_switches(self) -> bool:
        """Whether the measure may have a step or a kink."""
        return not Structure.of(self.measure).smooth

    @property
    def motion_switches(self) -> bool:
        """Whether the drift, the diffusion or a jump may have a step or a kink."""
        if (jumps := self.events.jumps) is None:
            return not self.equation.is_kinkless
        by_jumps = Structure.of(trace(jumps.channels.mean_change, *self.layout.example()))
        return not (self.equation.is_kinkless and by_jumps.kinkless)

    @property
    def turns_by_matrix(self) -> bool:
        """Whether a drift acts beside a matrix in `linear`, whose modes may turn fast."""
        linear = self.dynamics.linear
        is_matrix = linear is not None and linear.has_matrix and not linear.has_grid
        return is_matrix and self.equation.drift.uses_state

    @property
    def loses_fast_modes(self) -> bool:
        """Whether the scheme may lose the same part of a fast mode on several grids."""
        if isinstance(self.scheme, Exponential):
            return not self.scheme.passage.is_exact or self.turns_by_matrix
        return self.scheme.is_implicit

    @property
    def clips_root(self) -> bool:
        """Whether the diffusion has a root and a kink, but the equation has no support."""
        if self.problem.sde.support is not None or self.equation.is_kinkless:
            return False
        traced = trace(self.equation.dynamics.diffusion, *self.layout.example())
        names = {eqn.primitive.name for eqn in nested(traced.closed.eqns)}
        return bool(names & {"sqrt", "pow"})

    @property
    def compensates(self) -> bool:
        """Whether steps are added up by compensated summation."""
        return self.layout.dtype == "float32" and self.scheme.can_compensate

    @property
    def packing(self) -> Packing:
        """The packed form in which a run holds the values of the measure."""
        return Packing.of(self.measure.output, self.layout.dtype)

    def packed_measure(self, t: Time, x: State) -> dict[str, Array]:
        return self.packing.pack(self.packing.cast(self.measure.function(t, x)))

    def values(self, t: Time, states: States) -> PyTree:
        """Return the measure on each trajectory, as floating-point numbers."""
        return self.packing.cast(each(functools.partial(self.measure.function, t))(states))


def _source(
    facts: Facts, events: Events | None, chosen: Chosen, shared: Shared | None
) -> NoiseSource:
    """Choose the source of the noise.

    Grids that share their noise get one Brownian path, unless the paths are ranked.
    Otherwise the noise comes from points if the method or the constraints ask for them,
    from `Ranked` if there are events, and else from plain pseudo-random numbers.
    """
    dtype = chosen.dtype
    has_points = facts.problem.method.point_set is not None or chosen.on_sobol_points
    is_ranked = chosen.ranking is not None or facts.problem.method.splits_paths
    if shared is not None and not is_ranked:
        coordinates = _coordinates(facts, events).with_blocks(
            MAX_SHARED_BLOCKS * has_points
        )
        subintervals = shared(coordinates.num_blocks)
        return SharedPaths(dtype, coordinates, _wall_words(events), subintervals)
    if has_points:
        return point_paths(facts, events)
    if events is None:
        return NoiseSource(dtype)
    can_stop = events.domain is not None and events.domain.stops
    balances_start = is_ranked and not chosen.start.moves
    if facts.problem.method.splits_paths:
        # Sorting by the score already keeps most stopped paths together.
        return AlongScore(dtype, _wall_words(events), False, balances_start)
    return Ranked(dtype, _wall_words(events), can_stop, balances_start)


def point_paths(facts: Facts, events: Events | None = None) -> PointPaths:
    """Return a source that builds each Brownian path from a quasi-random point."""
    coordinates = _coordinates(facts, events).with_blocks(MAX_BLOCKS)
    grid = facts.problem.timeline, facts.problem.splits_steps
    return PointPaths(facts.layout.dtype, coordinates, _wall_words(events), *grid)


def _coordinates(facts: Facts, events: Events | None) -> Coordinates:
    """Return the layout of a path's point, so far without any blocks of noise."""
    initial, jumps = facts.problem.initial, events and events.jumps
    return Coordinates(
        point_set=facts.problem.method.point_set or Sobol(),
        num_latent=layout_of(initial).size * isinstance(initial, AbstractTransformed),
        num_noises=facts.dynamics.num_noises,
        num_jump_words=1 + jumps.channels.num_words if jumps else 0,
    )


def _wall_words(events: Events | None) -> int:
    """Return how many random 32-bit words the boundary needs for a path's step."""
    return events.domain.num_words if events and events.domain else 0
