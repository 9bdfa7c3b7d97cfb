"""Running one case in pieces, between which it can be interrupted."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._accuracy.comparison import Sizes, compare
from .._accuracy.estimate import estimate_problem
from .._accuracy.total import lead_of, total_error
from .._ensemble.packing import Packing
from .._ensemble.random import replica_streams
from .._loop.carry import Carry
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

# The share of the progress bar that the given method takes, before plain Monte Carlo. Of
# each method's, this much goes to its solve if the total error follows.
_POS_DONE, _SOLVE_SHARE = 0.85, 0.4


class Outcome(NamedTuple):
    """A result. If sizes were given, also plain Monte Carlo's with the same sizes, unless
    that blew up."""

    result: Solution | Estimate
    plain: Solution | None = None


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
                problem,
                self._key,
                *limits,
                progress=self.progress,
                method=solver.get("method"),
                memory=self,
            )
            return Outcome(found)
        plain = solution = self._solve("pos", problem, 0, _POS_DONE)
        if has_failed(solution):
            BAR.close()
            return Outcome(solution)
        if not isinstance(problem.method, Independent):
            problem = dataclasses.replace(problem, method=Independent())
            plain = self._solve("plain", problem, _POS_DONE, 0.99)
        self._report(1.0)
        return Outcome(solution, None if has_failed(plain) else plain)

    def get(self, name: str, fresh: PyTree) -> PyTree:
        return self.checkpoint.get(self.prefix + name, fresh)

    def put(self, name: str, tree: PyTree) -> None:
        self.checkpoint.put(self.prefix + name, tree)

    @property
    def _key(self) -> Any:
        return jax.random.key(self.config.seed)

    @property
    def _counts(self) -> tuple[int, int]:
        return self.config.solver["num_steps"], self.config.solver["num_replicas"]

    def _solve(self, name: str, problem: Problem, start: float, end: float) -> Solution:
        """Its progress goes from `start` to `end`."""
        middle = start + _SOLVE_SHARE * (end - start) if self.config.total_error else end
        assembled = self._means(name, problem, start, middle)
        solution = finish(assembled, throw=False)
        if has_failed(solution) or not self.config.total_error:
            return solution
        found, sizes = [], Sizes.of(problem, self._counts[1])
        lead = lead_of(problem, assembled)
        for number in range(sizes.most):
            label = f"{name}/comparisons/{number}"
            arguments = problem, self._key, sizes, np.array([number]), lead, None
            if self.checkpoint.holds(f"{self.prefix}{label}.states"):
                found.append(self.get(label, eqx.filter_eval_shape(compare, *arguments)))
            else:
                found.append(jax.device_get(compare(*arguments)))
                self.put(label, found[-1])
            lead = lead._replace(is_finer=found[0].is_finer[0])
            self._report(middle + (end - middle) * (number + 1) / sizes.most)
        stacked = jax.tree.map(lambda *leaves: np.concatenate(leaves), *found)
        bound = total_error(problem, solution, stacked, sizes)
        return dataclasses.replace(solution, total_error=bound)

    def _means(self, name: str, problem: Problem, start: float, end: float) -> Assembled:
        (num_steps, num_replicas), runs = self._counts, []
        packing = packing_of(problem, dynamics_of(problem).layout)
        streams = replica_streams(self._key, num_replicas, problem.branch)
        for replica, stream in enumerate(np.asarray(streams)):
            label = f"{self.prefix}{name}/{replica}"
            seeds, carry = begin(problem, stream)
            if self.checkpoint.holds(f"{label}.num_done"):
                carry = _packed(
                    self.checkpoint.get(label, _unpacked(carry, packing)), packing
                )
            for piece in pieces(problem, seeds, carry):
                self.checkpoint.put(label, _unpacked(carry := piece, packing))
                done = (replica + int(carry.num_done) / num_steps) / num_replicas
                self._report(start + (end - start) * done)
            runs.append(carry)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
        return _assemble(problem, stacked, self._key)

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
