"""The extra runs from which `solve` measures its step error and ensemble bias.

In a *comparison*, an ensemble that is smaller than the solve's runs twice along one
Brownian path: on the solve's grid, and on a grid with twice the steps.

With constraints, the two runs differ by about as much noise as each has. So a grid with
half the steps is tried first, which is cheap and magnifies the step error. The coarser grid
overstates a step error that stands out from the noise, and is then replaced by the finer
grid.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Inexact, PRNGKeyArray, UInt32

from jpos._base.ensemble import Ensemble
from jpos._base.host import is_tracing, namespace
from jpos._base.random.streams import replica_streams, substream
from jpos._base.state import States
from jpos._run.loop.carry import Carry
from jpos._run.loop.kernel import Kernel
from jpos._run.loop.mesh import sharded
from jpos._run.loop.monitor import Monitor
from jpos._run.loop.task import Inputs, SharedGrid
from jpos._run.plan.outline import Outline, outline_of
from jpos._run.setup.problem import Problem
from jpos._sampling.dense.generator_rule import Choices

from .account import mismatch_of
from .pairs import FEWEST_STEPS, Pairing
from .roughness import GOLDEN
from .runs import RunRecord, SummaryTask

# A coarser grid has gone astray if it moves the ensemble by this share of its width.
_ASTRAY = 0.5
# A step error stands out if doubling the steps changes so many times more than the noise.
_STANDS_OUT = 4
# The paths that a smaller ensemble should have, to meet the constraints of the solve.
_FEWEST_PATHS = 128
# The most paths that survey the roughness.
_NUM_PROBES = 64
# What the comparisons may cost, in solves, and the overhead of a step with constraints,
# in paths.
_BUDGET, _OVERHEAD = 1.6, 300
# The most comparisons with constraints, and without. Without constraints the two runs stay
# close, so that their difference is soon known.
_MOST_CONSTRAINED, _MOST_PLAIN = 256, 32
# The fewest comparisons of weighted paths, whose means are skewed.
_FEWEST_WEIGHTED = 8
# The second counter of the comparisons' random streams. No step uses this value.
_STREAM = np.uint32(2**32 - 2)

Means = Inexact[Any, "times entries"]


class Comparison(NamedTuple):
    """One ensemble's runs on two grids, or several such pairs along a leading axis.

    Attributes:
        base: The run on the solve's grid.
        other: The run on the other grid.
        is_finer: Whether the other grid has twice the steps, rather than half.
        states: The final states of a few paths on the solve's grid.
    """

    base: RunRecord
    other: RunRecord
    is_finer: Bool[Any, ""]
    states: States


class ComparisonSizes(NamedTuple):
    """The size and the number of the comparisons of a solve.

    Attributes:
        size: The paths in each ensemble.
        most: The number of comparisons if the first keeps the coarser grid.
        finer: The number if the first takes the finer grid, which is at most `most`.
    """

    size: int
    most: int
    finer: int

    @classmethod
    def of(
        cls, problem: Problem, num_replicas: int, mesh: Mesh | None = None
    ) -> "ComparisonSizes":
        """Choose sizes that cost less than twice the solve, unless the solve is small.

        `size` does not depend on `num_replicas`, so neither does the compiled program.
        """
        samples, devices = problem.num_samples, mesh.size if mesh else 1
        if problem.is_weighted:
            # A smaller ensemble would not resolve the tail that the solve does.
            count = min(max(num_replicas // 2, _FEWEST_WEIGHTED), _MOST_PLAIN)
            return cls(samples, count, count)
        if problem.has_independent_paths:
            size = min(max(samples // 32, 32), samples)
            count = min(8 * num_replicas, _MOST_PLAIN)
            return cls(size + -size % devices, count, count)
        # A much smaller ensemble gains less, and would overstate the errors.
        size = max(samples // 8, min(samples // 4, _FEWEST_PATHS), 1)
        overhead = _OVERHEAD * problem.method.has_constraints
        affordable = _BUDGET * num_replicas * (samples + overhead) / (size + overhead)
        # With the coarser grid an ensemble takes 1.5 runs, and with the finer one 3.
        most, finer = max(int(affordable / 1.5), 7), max(int(affordable / 3 - 0.5), 3)
        if not overhead or len(problem.ts) * FEWEST_STEPS > problem.num_steps:
            most = finer = max(int(affordable / 3), 4)
        limit = _MOST_CONSTRAINED if overhead else _MOST_PLAIN
        return cls(size + -size % devices, min(most, limit), min(finer, limit))


class Comparisons(eqx.Module):
    """The comparisons of one solve, ready to run on the host or inside of a trace.

    Attributes:
        task: What each of the smaller ensembles runs.
        pairing: The solve's grid, from which the other grids are made.
        streams: The random stream of each comparison.
        means: The solve's means, from the earliest save time to the latest.
        sizes: The size and the number of the comparisons.
        most_blocks: The most blocks of steps whose noise comes from a path's point, or zero
            if the noise does not come from points.
        uses_time: Whether the equation depends on the time.
    """

    task: SummaryTask
    pairing: Pairing
    streams: UInt32[Any, "most 2"]
    means: Means
    sizes: ComparisonSizes = eqx.field(static=True)
    most_blocks: int = eqx.field(static=True)
    uses_time: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        outline: Outline,
        key: PRNGKeyArray,
        sizes: ComparisonSizes,
        means: Means,
        choices: Choices | None,
    ) -> Self:
        """Prepare for a solve that has found `means`, with these `choices` of targets."""
        # The plan is that of the solve, if the paths suffice for it. Fewer constraints
        # would leave other errors.
        needed = max(_FEWEST_PATHS, 1.5 * (outline.size + outline.num_noises))
        planned = dataclasses.replace(
            problem,
            num_samples=problem.num_samples if sizes.size >= needed else sizes.size,
            save_paths=False,
            times_vary=False,
        )
        points = outline_of(planned, shares_noise=True).coordinates
        grid = problem.timeline if is_tracing(means) else jax.device_get(problem.timeline)
        streams = replica_streams(key, sizes.most, problem.branch).T
        zeros = np.zeros(sizes.most, np.uint32)
        return cls(
            SummaryTask(planned, sizes.size, _NUM_PROBES, choices=choices),
            Pairing.of(grid),
            substream(streams, zeros, zeros + _STREAM).T,
            means,
            sizes,
            0 if points is None else points.num_blocks,
            outline.uses_time,
        )

    def on_host(self, mesh: Mesh | None, monitor: Monitor, name: str) -> Comparison:
        """Run the comparisons from Python, and stack them along a leading axis.

        The first comparison decides which grid the others begin with. A checkpoint stores
        the runs under `name`.
        """
        kernel = Kernel(self.task, mesh, together=monitor.store is None)
        grids = functools.cache(self._grids)

        def attempt(numbers: Sequence[int], is_finer: bool, part: Monitor) -> list[Any]:
            inputs = {
                f"{name}/{number}-{'finer' if is_finer else 'coarser'}-{side}": run_inputs
                for number in numbers
                for side, run_inputs in enumerate(
                    self._inputs(number, grids(self._shift(number), is_finer))
                )
            }
            runs = kernel.on_host(map(_kept, kernel.runs(inputs, part)), len(inputs))
            pairs = (_rows(runs, slice(n, n + 2)) for n in range(0, len(inputs), 2))
            return [_compared(pair, np.bool_(is_finer)) for pair in pairs]

        def settled(numbers: Sequence[int], is_finer: bool, part: Monitor) -> list[Any]:
            """Run comparisons, and repeat on the finer grid those that need it."""
            done = dict(zip(numbers, attempt(numbers, is_finer, part), strict=True))
            if again := [n for n in numbers if self._gives_way(n, done[n])]:
                done.update(zip(again, attempt(again, True, part.part(1, 1)), strict=True))
            return list(done.values())

        share = 1 / self.sizes.most
        (first,) = settled([0], bool(self._begins_finer), monitor.part(0, share))
        count = self.sizes.finer if first.is_finer else self.sizes.most
        others = settled(range(1, count), bool(first.is_finer), monitor.part(share, 1))
        return jax.tree.map(lambda *leaves: np.stack(leaves), first, *others)

    def traced(self, mesh: Mesh | None) -> Comparison:
        """Run the comparisons inside of a trace. Rows that are not run hold zeros."""
        return sharded(lambda paths, this, _: this._loop(paths), self.task.size, mesh, self)

    def _loop(self, ensemble: Ensemble) -> Comparison:
        """Do the work of `on_host` in one `while_loop`, which compiles a single run."""

        @jax.jit  # Traced once, for its shapes and for the loop.
        def attempt(number: Array, is_finer: Array) -> Comparison:
            both = self._inputs(number, self._grids(self._shift(number), is_finer))
            both = jax.tree.map(lambda *leaves: jnp.stack(leaves), *both)
            runs = lax.map(lambda inputs: _kept(self.task.finished(ensemble, inputs)), both)
            return _compared(runs, is_finer)

        def goes_on(state: tuple[Array, Array, Comparison]) -> Array:
            number, _, table = state
            return number < jnp.where(table.is_finer[0], self.sizes.finer, self.sizes.most)

        def attempted(state: tuple[Array, Array, Comparison]) -> Any:
            number, is_finer, table = state
            new = attempt(number, is_finer)
            table = jax.tree.map(lambda rows, row: rows.at[number].set(row), table, new)
            gives_way = self._gives_way(number, new)
            return number + ~gives_way, gives_way | table.is_finer[0], table

        first = jnp.int32(0), jnp.asarray(self._begins_finer)
        empty = jax.tree.map(
            lambda leaf: jnp.zeros((self.sizes.most, *leaf.shape), leaf.dtype),
            attempt.eval_shape(*first),
        )
        return lax.while_loop(goes_on, attempted, (*first, empty))[2]

    @property
    def _begins_finer(self) -> Bool[Any, ""]:
        return ~self.pairing.can_coarsen | (not self.task.problem.method.has_constraints)

    def _shift(self, number: Any) -> Any:
        """Return the shift of the other grid in comparison `number`, as a share of a step.

        Nested grids can round a switch in time the same way, so each comparison has another
        shift. If the equation does not use the time, only a component of the state can act
        as a clock. A single shift then serves, and only a first-order scheme needs it,
        which looks at one end of a step.
        """
        if self.uses_time:
            return (number + 1) * GOLDEN % 1
        return GOLDEN * (self.task.problem.order == 1)

    def _grids(self, shift: Any, is_finer: Any) -> list[SharedGrid]:
        """Return the solve's grid and the other grid, along one Brownian path."""
        pair = self.pairing.with_other(shift, is_finer)
        return [SharedGrid.of(steps, pair[0], self.most_blocks) for steps in pair]

    def _inputs(self, number: Any, grids: list[SharedGrid]) -> list[Inputs]:
        """Return the inputs of the two runs of comparison `number`.

        Only the first comparison's run on the solve's grid surveys the roughness.
        """
        surveys = namespace(self.streams).asarray(number == 0), np.False_
        pairs = zip(grids, surveys, strict=True)
        return [Inputs(self.streams[number], grid=a, surveys=b) for a, b in pairs]

    def _gives_way(self, number: Any, comparison: Comparison) -> Bool[Any, ""]:
        """Return whether a comparison on the coarser grid must be repeated on the finer."""
        stands_out = (number == 0) & _stands_out(comparison, self.means)
        return ~comparison.is_finer & (_is_astray(comparison) | stands_out)


def _kept(carry: Carry) -> tuple[RunRecord, States]:
    return RunRecord.of(carry), carry.watched.states


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(operator.itemgetter(rows), tree)


def _compared(pair: tuple[RunRecord, States], is_finer: Any) -> Comparison:
    (on_solve_grid, states), (on_other_grid, _) = _rows(pair, 0), _rows(pair, 1)
    return Comparison(on_solve_grid, on_other_grid, is_finer, states)


def _is_astray(comparison: Comparison) -> Bool[Any, ""]:
    """Return whether the other grid displaces the ensemble too far, or blows up."""
    is_near = (mismatch_of(comparison.base.place, comparison.other.place) < _ASTRAY).all()
    return ~(is_near & namespace(is_near).isfinite(comparison.other.summary.mean).all())


def _stands_out(comparison: Comparison, means: Means) -> Bool[Any, ""]:
    """Return whether the step error stands out from the noise.

    The change of grid must move the means far more than the change from the solve's
    ensembles, which gave `means`, to the smaller ensemble.
    """
    small, xp = comparison.base.summary.mean, namespace(means)
    by_grid, limits = (abs(small - comparison.other.summary.mean), np.finfo(small.dtype))
    by_ensemble = _STANDS_OUT * abs(small - means) + float(limits.eps) * abs(small)
    # Each entry's ratio is capped, since in some entries the noise is small by chance.
    ratios = by_grid / xp.where(by_ensemble > float(limits.tiny), by_ensemble, xp.inf)
    return xp.log2(xp.clip(ratios, 1, 8)).mean() > 0.5
