"""Running one case in pieces, between which it can be interrupted."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._accuracy.estimate import estimate_problem
from .._accuracy.reference import Reference, reference_for
from .._accuracy.sizes import PILOT_REPLICAS
from .._ensemble.packing import Packing
from .._ensemble.random import replica_streams
from .._loop.carry import Carry
from .._loop.loop import Loop
from .._loop.pieces import begin, pieces
from .._loop.progress import BAR
from .._plan.equation import dynamics_of
from .._plan.plan import Plan
from .._problem.methods import Independent
from .._problem.problem import Problem, packing_of
from .._results.assembly import Assembled, assemble, finish
from .._results.estimate import Estimate
from .._results.outcomes import name_of
from .._results.solution import Solution
from .checkpoint import Checkpoint
from .config import Config

# The shares of the progress bar at which POS, and then plain Monte Carlo, are done.
_POS_DONE, _PLAIN_DONE = 0.3, 0.35


class Outcome(NamedTuple):
    """A result. If sizes were given, also plain Monte Carlo's with the same sizes, unless
    that blew up, and what measures the total error of both, if that is wanted."""

    result: Solution | Estimate
    plain: Solution | None = None
    reference: Reference | None = None


@dataclasses.dataclass(frozen=True)
class Job:
    """The names of its entries in the `checkpoint` begin with `prefix`."""

    config: Config
    problem: Problem
    checkpoint: Checkpoint
    prefix: str
    progress: bool

    def run(self) -> Outcome:
        problem, solver = self.problem, self.config.solver
        if self.config.asks_for_accuracy:
            limits = map(solver.get, ("tol", "rtol", "max_seconds", "min_steps"))
            found = estimate_problem(
                problem, self._key, *limits, progress=self.progress, memory=self._remember
            )
            return Outcome(found)
        plain = solution = self._solve("pos", problem, 0, _POS_DONE)
        if has_failed(solution):
            BAR.close()
            return Outcome(solution)
        if not isinstance(problem.method, Independent):
            problem = dataclasses.replace(problem, method=Independent())
            plain = self._solve("plain", problem, _POS_DONE, _PLAIN_DONE)
        reference = self._reference(solution) if self.config.total_error else None
        self._report(1.0)
        return Outcome(solution, None if has_failed(plain) else plain, reference)

    @property
    def _key(self) -> Any:
        return jax.random.key(self.config.seed)

    @property
    def _counts(self) -> tuple[int, int]:
        return self.config.solver["num_steps"], self.config.solver["num_replicas"]

    def _solve(self, name: str, problem: Problem, start: float, end: float) -> Solution:
        (num_steps, num_replicas), runs = self._counts, []
        packing = packing_of(problem, dynamics_of(problem).layout)
        streams = replica_streams(self._key, num_replicas, problem.branch)
        for replica, stream in enumerate(np.asarray(streams)):
            label = f"{self.prefix}{name}/{replica}"
            seeds, carry = begin(Loop, problem, stream)
            if self.checkpoint.holds(f"{label}.num_done"):
                carry = _packed(
                    self.checkpoint.get(label, _unpacked(carry, packing)), packing
                )
            for piece in pieces(Loop, problem, seeds, carry, problem.timeline):
                self.checkpoint.put(label, _unpacked(carry := piece, packing))
                done = (replica + int(carry.num_done) / num_steps) / num_replicas
                self._report(start + (end - start) * done)
            runs.append(carry)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
        return finish(_assemble(problem, stacked, self._key), throw=False)

    def _reference(self, solution: Solution) -> Reference:
        counter, planned = itertools.count(), max(self._counts[1], PILOT_REPLICAS)

        def memory(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
            self._report(
                _PLAIN_DONE + (0.99 - _PLAIN_DONE) * min(next(counter) / planned, 1)
            )
            return self._remember(name, compute)

        return reference_for(self.problem, solution, self._key, memory)

    def _remember(self, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        return self.checkpoint.remember(self.prefix + name, compute)

    def _report(self, fraction: float) -> None:
        if self.progress:
            BAR.report(fraction)


def _unpacked(carry: Carry, packing: Packing) -> Carry:
    """A checkpoint holds each leaf of the measure under its own name."""
    mean = packing.unpack(jax.device_get(carry.records.mean))
    return carry._replace(records=carry.records._replace(mean=mean))


def _packed(carry: Carry, packing: Packing) -> Carry:
    mean = jax.vmap(packing.pack)(packing.cast(carry.records.mean))
    return carry._replace(records=carry.records._replace(mean=mean))


def has_failed(solution: Solution) -> bool:
    """One that is only in doubt is still reported, beside its warning."""
    return name_of(solution.result) not in ("successful", "unreliable")


@eqx.filter_jit
def _assemble(problem: Problem, runs: Carry, key: Any) -> Assembled:
    return assemble(Plan.of(problem), runs, key)
