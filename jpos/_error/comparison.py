"""Smaller ensembles of a solve, each on its grid and on another, along one Brownian path.

The other grid has twice the steps. With constraints the two runs differ by about as much
noise as each has, so a grid with half the steps is tried first: that is cheap, and
magnifies the step error. It overstates an error that stands out, and then gives way to the
finer one.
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
from jpos._sampling.dense.choices import Choices

from .account import mismatch_of
from .pairs import FEWEST_STEPS, Pairing
from .roughness import GOLDEN
from .runs import Run, Summaries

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
# There are at most so many comparisons with constraints, and so many without. Without them
# the two runs stay close, so that their difference is soon known.
_MOST_CONSTRAINED, _MOST_PLAIN = 256, 32
# The second counter of the streams, which no step uses.
_STREAM = np.uint32(2**32 - 2)

Means = Inexact[Any, "times entries"]


class Comparison(NamedTuple):
    """The runs on the solve's `own` grid and on the `other`, whether that `is_finer`, and a
    few of the last `states`."""

    own: Run
    other: Run
    is_finer: Bool[Any, ""]
    states: States


class Sizes(NamedTuple):
    """The `size` of the smaller ensembles, the `most` that are run, and how many if
    the first takes the `finer` grid."""

    size: int
    most: int
    finer: int

    @classmethod
    def of(cls, problem: Problem, num_replicas: int, mesh: Mesh | None = None) -> "Sizes":
        """The comparisons cost less than twice as much as the solve, unless that is small.
        Their size does not depend on `num_replicas`, so neither does their program."""
        samples, devices = problem.num_samples, mesh.size if mesh else 1
        if problem.method.has_independent_paths:
            size = min(max(samples // 32, 32), samples)
            count = min(8 * num_replicas, _MOST_PLAIN)
            return cls(size + -size % devices, count, count)
        # A much smaller ensemble gains less, and would overstate the errors.
        size = max(samples // 8, min(samples // 4, _FEWEST_PATHS), 1)
        overhead = _OVERHEAD * problem.method.has_constraints
        runs = _BUDGET * num_replicas * (samples + overhead) / (size + overhead)
        # With the coarser grid an ensemble takes 1.5 runs, and with the finer one 3.
        most, finer = max(int(runs / 1.5), 7), max(int(runs / 3 - 0.5), 3)
        if not overhead or len(problem.ts) * FEWEST_STEPS > problem.num_steps:
            most = finer = max(int(runs / 3), 4)
        limit = _MOST_CONSTRAINED if overhead else _MOST_PLAIN
        return cls(size + -size % devices, min(most, limit), min(finer, limit))


class Comparisons(eqx.Module):
    """The `task` of the smaller ensembles, their grids and their `streams`, and the solve's
    `means` from early to late."""

    task: Summaries
    pairing: Pairing
    streams: UInt32[Any, "most 2"]
    means: Means
    sizes: Sizes = eqx.field(static=True)
    most_blocks: int = eqx.field(static=True)
    uses_time: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        outline: Outline,
        key: PRNGKeyArray,
        sizes: Sizes,
        means: Means,
        choices: Choices | None,
    ) -> Self:
        """For a solve that has found these `means`, with these `choices` of targets."""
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
            Summaries(planned, sizes.size, _NUM_PROBES, choices=choices),
            Pairing.of(grid),
            substream(streams, zeros, zeros + _STREAM).T,
            means,
            sizes,
            0 if points is None else points.num_blocks,
            outline.uses_time,
        )

    def on_host(self, mesh: Mesh | None, monitor: Monitor, name: str) -> Comparison:
        """The comparisons along a leading axis. Their runs are stored under `name`."""
        kernel = Kernel(self.task, mesh, together=monitor.store is None)
        grids = functools.cache(self._grids)

        def attempt(numbers: Sequence[int], is_finer: bool, part: Monitor) -> list[Any]:
            inputs = {
                f"{name}/{number}-{'finer' if is_finer else 'coarser'}-{side}": own
                for number in numbers
                for side, own in enumerate(
                    self._inputs(number, grids(self._shift(number), is_finer))
                )
            }
            runs = kernel.on_host(map(_kept, kernel.runs(inputs, part)), len(inputs))
            pairs = (_rows(runs, slice(n, n + 2)) for n in range(0, len(inputs), 2))
            return [_compared(pair, np.bool_(is_finer)) for pair in pairs]

        def settled(numbers: Sequence[int], is_finer: bool, part: Monitor) -> list[Any]:
            found = dict(zip(numbers, attempt(numbers, is_finer, part), strict=True))
            if again := [n for n in numbers if self._gives_way(n, found[n])]:
                found.update(zip(again, attempt(again, True, part.part(1, 1)), strict=True))
            return list(found.values())

        share = 1 / self.sizes.most
        (first,) = settled([0], bool(self._begins_finer), monitor.part(0, share))
        count = self.sizes.finer if first.is_finer else self.sizes.most
        others = settled(range(1, count), bool(first.is_finer), monitor.part(share, 1))
        return jax.tree.map(lambda *leaves: np.stack(leaves), first, *others)

    def traced(self, mesh: Mesh | None) -> Comparison:
        """The comparisons inside of a trace, with zeros in the rows that are not run."""
        return sharded(lambda paths, own, _: own._loop(paths), self.task.size, mesh, self)

    def _loop(self, ensemble: Ensemble) -> Comparison:
        @jax.jit  # Traced once, for its shapes and for the loop.
        def attempt(number: Array, is_finer: Array) -> Comparison:
            both = self._inputs(number, self._grids(self._shift(number), is_finer))
            both = jax.tree.map(lambda *leaves: jnp.stack(leaves), *both)
            runs = lax.map(lambda inputs: _kept(self.task.finished(ensemble, inputs)), both)
            return _compared(runs, is_finer)

        def goes_on(state: tuple[Array, Array, Comparison]) -> Array:
            number, _, found = state
            return number < jnp.where(found.is_finer[0], self.sizes.finer, self.sizes.most)

        def attempted(state: tuple[Array, Array, Comparison]) -> Any:
            number, is_finer, found = state
            new = attempt(number, is_finer)
            found = jax.tree.map(lambda rows, row: rows.at[number].set(row), found, new)
            gives_way = self._gives_way(number, new)
            return number + ~gives_way, gives_way | found.is_finer[0], found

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
        """Nested grids can round a switch in time the same way. So each ensemble has
        another shift. One serves if only a component can act as a clock, and that deceives
        only a scheme that looks at one end of a step."""
        if self.uses_time:
            return (number + 1) * GOLDEN % 1
        return GOLDEN * (self.task.problem.order == 1)

    def _grids(self, shift: Any, is_finer: Any) -> list[SharedGrid]:
        pair = self.pairing.with_other(shift, is_finer)
        return [SharedGrid.of(steps, pair[0], self.most_blocks) for steps in pair]

    def _inputs(self, number: Any, grids: list[SharedGrid]) -> list[Inputs]:
        """The first run on the solve's own grid surveys the roughness."""
        surveys = namespace(self.streams).asarray(number == 0), np.False_
        pairs = zip(grids, surveys, strict=True)
        return [Inputs(self.streams[number], grid=a, surveys=b) for a, b in pairs]

    def _gives_way(self, number: Any, found: Comparison) -> Bool[Any, ""]:
        """Whether a comparison with the coarser grid must be repeated with the finer."""
        stands_out = (number == 0) & _stands_out(found, self.means)
        return ~found.is_finer & (_is_astray(found) | stands_out)


def _kept(carry: Carry) -> tuple[Run, States]:
    return Run.of(carry), carry.watched.states


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(operator.itemgetter(rows), tree)


def _compared(pair: tuple[Run, States], is_finer: Any) -> Comparison:
    (own, states), (other, _) = _rows(pair, 0), _rows(pair, 1)
    return Comparison(own, other, is_finer, states)


def _is_astray(found: Comparison) -> Bool[Any, ""]:
    is_near = (mismatch_of(found.own, found.other) < _ASTRAY).all()
    return ~(is_near & namespace(is_near).isfinite(found.other.summary.mean).all())


def _stands_out(found: Comparison, means: Means) -> Bool[Any, ""]:
    """Whether the grid changes the means by far more than the ensemble does."""
    own, xp = found.own.summary.mean, namespace(means)
    by_grid, limits = abs(own - found.other.summary.mean), np.finfo(own.dtype)
    by_ensemble = _STANDS_OUT * abs(own - means) + float(limits.eps) * abs(own)
    # Each entry has a limited say, since in some the noise is small by chance.
    ratios = by_grid / xp.where(by_ensemble > float(limits.tiny), by_ensemble, xp.inf)
    return xp.log2(xp.clip(ratios, 1, 8)).mean() > 0.5
