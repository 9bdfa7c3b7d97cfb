"""Solving one case of a config, with its progress kept in a checkpoint."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from jpos._api.drivers import Solve
from jpos._api.estimate import estimate_problem
from jpos._api.results.estimate import Estimate
from jpos._api.results.solution import Solution
from jpos._base.xla import Packing
from jpos._run.loop.carry import Carry, Record
from jpos._run.loop.monitor import BAR, Monitor
from jpos._run.outcomes import name_of
from jpos._run.setup.problem import Problem
from jpos._sampling.methods import Independent

from .checkpoint import Checkpoint
from .config import Config

# The fraction of the progress bar for the chosen method. Plain Monte Carlo takes the rest.
_POS_DONE = 0.85


class Outcome(NamedTuple):
    """The results of one case.

    Attributes:
        result: The solution, or the estimate if the config gives a tolerance.
        plain: The solution by plain Monte Carlo with the same sizes. It is `None` beside an
            estimate, and if either run failed.
    """

    result: Solution | Estimate
    plain: Solution | None = None


def run_case(
    config: Config, problem: Problem, checkpoint: Checkpoint, prefix: str, progress: bool
) -> Outcome:
    """Solve `problem` as the config says, continuing from what `checkpoint` holds.

    With fixed sizes, plain Monte Carlo runs too, for comparison. The names of the case's
    entries in the checkpoint begin with `prefix`.
    """
    solver, key = config.solver, jax.random.key(config.seed)
    store, observables = _CaseStore(checkpoint, prefix, problem), solver.get("observables")
    if config.asks_for_accuracy:
        estimate = estimate_problem(
            problem,
            key,
            *map(solver.get, ("tol", "rtol", "max_seconds", "min_steps")),
            progress=progress,
            method=solver.get("method"),
            observables=observables,
            store=store,
            is_steady=config.is_steady,
            mesh=Mesh(jax.local_devices(), ("ensembles",)) if config.all_devices else None,
        )
        return Outcome(estimate)
    call = Solve(problem, key, solver["num_replicas"], observables, config.total_error)
    with BAR.shown(progress) as report:
        monitor = Monitor(report, store)
        plain = solution = call.in_blocks(monitor.part(0, _POS_DONE), "pos")
        if not (has_failed(solution) or problem.method.has_independent_paths):
            plain_problem = dataclasses.replace(problem, method=Independent())
            call = dataclasses.replace(call, problem=plain_problem)
            plain = call.in_blocks(monitor.part(_POS_DONE, 1), "plain")
    return Outcome(solution, None if has_failed(plain) else plain)


def has_failed(solution: Solution) -> bool:
    """Return whether a run failed. A solution that is only in doubt is still reported."""
    return name_of(solution.result) not in ("successful", "unreliable")


@dataclasses.dataclass(frozen=True)
class _CaseStore:
    """The `Store` of one case: the entries of a checkpoint that begin with `prefix`.

    A run packs the leaves of a replica's means into a few vectors, whereas a checkpoint
    holds each leaf under its own name. This class converts between the two.
    """

    checkpoint: Checkpoint
    prefix: str
    problem: Problem

    def get(self, name: str, fresh: PyTree) -> PyTree:
        stored = self.checkpoint.get(
            self.prefix + name, self._map_means(fresh, self._unpacked)
        )
        return self._map_means(stored, self._packed)

    def put(self, name: str, tree: PyTree) -> None:
        self.checkpoint.put(self.prefix + name, self._map_means(tree, self._unpacked))

    @staticmethod
    def _map_means(tree: PyTree, convert: Callable[[PyTree], PyTree]) -> PyTree:
        """Apply `convert` to the recorded means of a `Carry`; leave other trees alone."""
        if not (isinstance(tree, Carry) and isinstance(tree.records, Record)):
            return tree
        return tree._replace(records=tree.records._replace(mean=convert(tree.records.mean)))

    def _unpacked(self, vectors: dict[str, Any]) -> PyTree:
        return self._packing.unpack(vectors)

    def _packed(self, means: PyTree) -> dict[str, Any]:
        return jax.vmap(self._packing.pack)(self._packing.cast(means))

    @functools.cached_property
    def _packing(self) -> Packing:
        layout = self.problem.layout
        return Packing.of(
            eqx.filter_eval_shape(self.problem.measure, *layout.example()), layout.dtype
        )
