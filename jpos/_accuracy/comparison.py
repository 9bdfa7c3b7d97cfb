"""Smaller ensembles of a solve, each on its grid and on another, along one Brownian path.

The other grid has twice the steps. With constraints the two runs differ by about as much
noise as each has, so a grid with half the steps is tried first: that is cheap, and
magnifies the step error. It overstates an error that stands out, and then gives way to the
finer one.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Inexact, Int, PRNGKeyArray

from .._ensemble.random import replica_streams, substream
from .._ensemble.scaling import reciprocal
from .._ensemble.sums import Ensemble
from .._loop.mesh import sharded
from .._methods.choices import Choices
from .._noise.shared import Subintervals
from .._plan.constraints import is_constrained
from .._plan.equation import dynamics_of
from .._plan.events import uses_time
from .._plan.plan import Plan
from .._plan.targets import following
from .._problem.initial import resampled
from .._problem.methods import Independent
from .._problem.problem import Problem
from .._state import States
from .._types import Flag
from .errors import mismatch_of
from .pairs import FEWEST_STEPS, Pair, Steps
from .roughness import GOLDEN
from .runs import Run, SummaryLoop

# A coarser grid has gone astray if it moves the ensemble by this share of its width.
_ASTRAY = 0.5
# A step error stands out if doubling the steps changes so many times more than the noise.
_STANDS_OUT = 4
_FEWEST_PATHS = 128
# At most so many paths survey the roughness.
_NUM_PROBES = 64
# The comparisons may cost so many solves. The overhead of a step with constraints is
# that of so many paths.
_BUDGET, _OVERHEAD = 1.6, 300
# The second counter of the streams, which no step uses.
_STREAM = np.uint32(2**32 - 2)


class Comparison(NamedTuple):
    """The runs on the solve's `own` grid and on the `other`, whether that `is_finer`, and a
    few of the last `states`."""

    own: Run
    other: Run
    is_finer: Bool[Array, ""]
    states: States


class _Survey(NamedTuple):
    num_probes: int
    is_on: Flag | bool


class Sizes(NamedTuple):
    """The `size` of the smaller ensembles, the `most` that are run, and how many if
    the first takes the `finer` grid."""

    size: int
    most: int
    finer: int

    @classmethod
    def of(cls, problem: Problem, num_replicas: int, mesh: Mesh | None = None) -> "Sizes":
        """They cost less than twice as much as the solve, unless that is small."""
        samples, devices = problem.num_samples, mesh.size if mesh else 1
        if isinstance(problem.method, Independent):
            size = min(max(samples * num_replicas // 64, 32), samples)
            return cls(size + -size % devices, 12, 12)
        # A much smaller ensemble gains less, and would overstate the errors.
        size = max(samples // (8 if num_replicas == 1 else 4), 1)
        overhead = _OVERHEAD * is_constrained(problem.method)
        runs = _BUDGET * num_replicas * (samples + overhead) / (size + overhead)
        # With the coarser grid an ensemble takes 1.5 runs, and with the finer one 3.
        most, finer = max(int(runs / 1.5), 7), max(int(runs / 3 - 0.5), 3)
        if not overhead or len(problem.ts) * FEWEST_STEPS > problem.num_steps:
            most = finer = max(int(runs / 3), 4)
        return cls(size + -size % devices, most, finer)


class Lead(NamedTuple):
    """The solve's `means` by save time and entry, its `choices` of targets, and whether the
    first comparison, if it has been made, `is_finer`."""

    means: Inexact[Array, "times entries"]
    choices: Choices | None
    is_finer: Any


@eqx.filter_jit
def compare(
    problem: Problem,
    key: PRNGKeyArray,
    sizes: Sizes,
    numbers: Int[Any, " count"],
    lead: Lead,
    mesh: Mesh | None,
) -> Comparison:
    """Those with these `numbers`, along a leading axis. Those that are not needed are
    zero."""

    def all_of(
        smaller: Problem, given: tuple[Array, Array, Lead], ensemble: Ensemble
    ) -> Comparison:
        streams, numbers, lead = given
        planned = _planned(smaller, problem.num_samples)
        ensembles = _Ensembles(planned, ensemble, sizes, lead.choices)
        if not is_constrained(problem.method):
            # Their steps are so quick that they should share the overhead of each.
            return jax.vmap(ensembles.finer)(streams, numbers)
        return lax.scan(
            lambda lead, row: ensembles.next(lead, *row), lead, (streams, numbers)
        )[1]

    smaller = dataclasses.replace(
        problem,
        initial=resampled(problem.initial),
        num_samples=sizes.size,
        save_paths=False,
        times_vary=False,
    )
    arrays, rest = eqx.partition(smaller, eqx.is_inexact_array)
    smaller = eqx.combine(lax.stop_gradient(arrays), rest)
    streams = replica_streams(key, sizes.most, problem.branch)[numbers]
    return lax.stop_gradient(sharded(all_of, smaller, (streams, numbers, lead), mesh))


def _planned(smaller: Problem, num_samples: int) -> Problem:
    """With the constraints of `num_samples`, if it has the paths for them. Fewer
    constraints would leave other errors."""
    dynamics = dynamics_of(smaller)
    has_room = smaller.num_samples >= max(
        _FEWEST_PATHS, 1.5 * (dynamics.layout.size + dynamics.num_noises)
    )
    return dataclasses.replace(smaller, num_samples=num_samples) if has_room else smaller


@dataclasses.dataclass(frozen=True)
class _Ensembles:
    problem: Problem
    ensemble: Ensemble
    sizes: Sizes
    choices: Choices | None

    def finer(self, stream: Array, number: Array) -> Comparison:
        """All survey the roughness, with a few paths each."""
        survey = _Survey(self._probes(-(-_NUM_PROBES // self.sizes.most)), True)
        return self._attempt(stream, number, jnp.array(True), survey)

    def next(self, lead: Lead, stream: Array, number: Array) -> tuple[Lead, Comparison]:
        survey = _Survey(self._probes(_NUM_PROBES), number == 0)
        attempt = functools.partial(self._attempt, stream, number, survey=survey)

        def attempted(
            state: tuple[Array, Array, Comparison],
        ) -> tuple[Array, Array, Comparison]:
            found = attempt(state[1])
            gives_way = _is_astray(found) | ((number == 0) & _stands_out(found, lead.means))
            return gives_way & ~found.is_finer, jnp.array(True), found

        # One loop makes both attempts, so that they are compiled once.
        is_finer = lead.is_finer | ~Steps.of(self.problem).can_coarsen
        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, is_finer))
        first = ~lead.is_finer | (number < self.sizes.finer), is_finer, empty
        found = lax.while_loop(lambda state: state[0], attempted, first)[2]
        return lead._replace(
            is_finer=jnp.where(number == 0, found.is_finer, lead.is_finer)
        ), found

    def _attempt(
        self, stream: Array, number: Array, is_finer: Array, survey: _Survey
    ) -> Comparison:
        pair = Steps.of(self.problem).with_other(self._shift(number), is_finer)
        runs, states = self._runs(substream(stream, 0, _STREAM), pair, survey)
        own, other = (jax.tree.map(lambda leaf, n=n: leaf[n], runs) for n in (0, 1))
        return Comparison(own, other, is_finer, states[0])

    def _runs(self, stream: Array, pair: Pair, survey: _Survey) -> tuple[Run, States]:
        problem, ensemble = self.problem, self.ensemble
        frame = pair.ends[0], pair.counts[0]
        plan = Plan.of(
            problem, functools.partial(Subintervals.of, pair.cuts, *frame, xp=jnp)
        )
        projection = following(plan.projection, self.choices, problem.timeline)
        plan = dataclasses.replace(plan, projection=projection)
        seeds = plan.source.seeds(stream, ensemble)

        def run(row: tuple[Array, Array, Array]) -> tuple[Run, States]:
            count, own, is_own = row
            grid = problem.timeline.padded(count, own)
            loop = SummaryLoop(
                plan, ensemble, seeds, grid, survey.num_probes, is_own & survey.is_on
            )
            found, _, last = loop.finished()
            return found, last.states[:, : survey.num_probes]

        return lax.map(run, (*pair, jnp.array([True, False])))

    def _shift(self, number: Array) -> Array:
        """Nested grids can round a switch in time the same way. So each ensemble has
        another shift. One serves if only a component can act as a clock, and that deceives
        only a scheme that looks at one end of a step."""
        problem, dtype = self.problem, self.problem.t0.dtype
        if uses_time(problem):
            return (number + 1).astype(dtype) * GOLDEN % 1
        return jnp.asarray(GOLDEN * (problem.order == 1), dtype)

    def _probes(self, most: int) -> int:
        return min(most, self.ensemble.size // self.ensemble.num_devices)


def _is_astray(found: Comparison) -> Bool[Array, ""]:
    is_near = jnp.all(mismatch_of(found.own, found.other) < _ASTRAY)
    return ~(is_near & jnp.all(jnp.isfinite(found.other.summary.mean)))


def _stands_out(found: Comparison, means: Array) -> Bool[Array, ""]:
    """Whether the grid changes the means by far more than the ensemble does."""
    own = found.own.summary.mean
    by_grid, by_ensemble = abs(own - found.other.summary.mean), abs(own - means)
    # Each entry has a limited say, since in some the noise is small by chance.
    ratios = by_grid * reciprocal(
        _STANDS_OUT * by_ensemble + jnp.finfo(own.dtype).eps * abs(own)
    )
    return jnp.mean(jnp.log2(jnp.clip(ratios, 1, 8))) > 0.5
