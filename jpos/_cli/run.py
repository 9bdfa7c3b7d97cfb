"""Running a config in pieces, between which it can be interrupted."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._accuracy.estimate import estimate_problem, resampled
from .._accuracy.plan import FIRST_SAMPLES
from .._ensemble.random import replica_streams
from .._methods.independent import Independent
from .._results.estimate import Estimate
from .._results.solution import Solution, assemble, finish
from .._run import segments
from .._run.arguments import make_problem
from .._run.continuity import warn_of_jumps
from .._run.problem import Problem, dynamics_of
from .._run.progress import BAR
from .._run.stepper import Carry
from ..models import Model
from .checkpoint import Checkpoint
from .config import Config

# The share of the progress bar for POS; plain Monte Carlo takes the rest.
_POS_SHARE = 0.85


def run(
    config: Config, model: Model, checkpoint: Checkpoint, progress: bool
) -> tuple[Solution | Estimate, Solution | None]:
    """The result, and plain Monte Carlo's with the same sizes if sizes were given."""
    solver, key = config.solver, jax.random.key(config.seed)
    problem = make_problem(
        model.sde,
        resampled(model.initial) if config.asks_for_accuracy else model.initial,
        t1=solver["t1"],
        num_samples=solver.get("num_samples", FIRST_SAMPLES),
        args=model.args,
        measure=model.measure,
        observables=solver.get("observables"),
        method=solver.get("method"),
        scheme=solver.get("scheme"),
        ts=np.linspace(0, solver["t1"], solver["num_saves"] + 1)
        if "num_saves" in solver
        else None,
    )
    checkpoint.write()
    if config.asks_for_accuracy:
        limits = (solver.get(name) for name in ("tol", "rtol", "max_seconds", "min_steps"))
        found = estimate_problem(
            problem, key, *limits, progress=progress, memory=checkpoint.remember
        )
        return found, None

    def solve(name: str, problem: Problem, start: float, share: float) -> Solution:
        def report(fraction: float) -> None:
            if progress:
                BAR.report(start + share * fraction)

        return _solve(name, problem, key, solver, checkpoint, report)

    plain = dataclasses.replace(problem, method=Independent())
    solution = solve("pos", problem, 0, _POS_SHARE)
    warn_of_jumps(problem, solution.samples)
    return solution, solve("plain", plain, _POS_SHARE, 1 - _POS_SHARE)


def _solve(
    name: str,
    problem: Problem,
    key: Any,
    solver: dict[str, Any],
    checkpoint: Checkpoint,
    report: Callable[[float], None],
) -> Solution:
    num_steps, num_replicas = solver["num_steps"], solver["num_replicas"]
    runs = []
    for replica, stream in enumerate(np.asarray(replica_streams(key, num_replicas))):
        label = f"{name}/{replica}"
        carry = checkpoint.get(label, segments.begin(problem, stream))
        for piece in segments.pieces(problem, carry, stream, num_steps):
            checkpoint.put(label, carry := piece)
            report((replica + int(carry.num_done) / num_steps) / num_replicas)
        runs.append(carry)
    return finish(_assemble(problem, runs, num_steps, key), throw=True)


@eqx.filter_jit
def _assemble(problem: Problem, runs: list[Carry], num_steps: int, key: Any) -> Solution:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *runs)
    return assemble(problem, dynamics_of(problem).layout, stacked, num_steps, key)
