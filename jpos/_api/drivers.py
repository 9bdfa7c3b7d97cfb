"""The two ways to run a solve: in blocks from Python, or as one traced program.

Both take the same steps with the same noise, so they agree to within rounding.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jpos._api.results.deferred import Deferred
from jpos._api.results.settings import Settings
from jpos._api.results.solution import Solution
from jpos._base.ensemble import Ensemble
from jpos._base.programs import program
from jpos._base.random.streams import replica_streams
from jpos._base.sharding import concrete_mesh_in_use, mesh_in_use
from jpos._error.total import total_error_on_host, traced_total_error
from jpos._run.loop.carry import Carry
from jpos._run.loop.kernel import Kernel
from jpos._run.loop.mesh import replica_specs, sharded
from jpos._run.loop.monitor import Monitor
from jpos._run.loop.replica import run_replicas
from jpos._run.loop.task import Inputs, Replicas
from jpos._run.plan.checks import can_spare_points, check_memory
from jpos._run.plan.derivatives import with_refusals
from jpos._run.plan.plan import Plan
from jpos._run.setup.problem import Problem

from .assembly import Assembled, assemble, assemble_on_host, finish, unless_failed

# The fraction of the progress bar that the replicas fill, if the total error follows.
_SOLVE_SHARE = 0.4


@dataclasses.dataclass(frozen=True)
class Solve:
    """A call of `solve` whose arguments have been checked.

    Attributes:
        problem: The equation, the start, the times and the method.
        key: The random key.
        num_replicas: The number of independent ensembles.
        observables: The observables as the user gave them, to be named in the settings.
        total_error: Whether to bound the total error.
        mesh: The devices over which the paths are split, if any.
    """

    problem: Problem
    key: PRNGKeyArray
    num_replicas: int
    observables: Any
    total_error: bool
    mesh: Mesh | None = None

    def in_blocks(self, monitor: Monitor, name: str = "") -> Solution:
        """Solve outside of a trace, in compiled blocks that Python drives.

        If the `monitor` has a store, the names of the checkpoints begin with `name`.
        """
        problem, key, mesh = self.problem, self.key, self.mesh
        check_memory(problem, self.num_replicas, mesh)
        if can_spare_points(problem):
            problem = dataclasses.replace(problem, num_steps=np.int32(problem.num_steps))
        middle = _SOLVE_SHARE if self.total_error else 1
        with jax.set_mesh(concrete_mesh_in_use((problem, key))):
            assembled = self._replicas(problem, monitor.part(0, middle), name)
            solution = finish(assembled, self._settings)
            if self.total_error:
                rest = monitor.part(middle, 1), f"{name}/pairs"
                outcome = solution.replica_means, solution.result, assembled.choices
                bound = total_error_on_host(
                    problem, assembled.outline, *outcome, key, mesh, *rest
                )
                solution = dataclasses.replace(solution, _total_error=Deferred(bound))
        on_host, rest = eqx.partition(solution, lambda a: not isinstance(a, jax.Array))
        device = None if mesh else _device_of((problem, key))
        return eqx.combine(jax.device_put(on_host, device), rest)

    def traced(self, progress: bool, throw: bool) -> Solution:
        """Solve under `jit`, `grad` or `vmap`. The total error is traced only if read."""
        problem, key, mesh = with_refusals(self.problem), self.key, self.mesh
        assembled = _traced_solve(problem, key, self.num_replicas, progress, throw, mesh)
        if throw:
            assembled = assembled._replace(solution=unless_failed(assembled.solution))
        solution = finish(assembled, self._settings)
        if not self.total_error:
            return solution
        outcome = solution.replica_means, solution.result, assembled.choices
        bound = functools.partial(traced_total_error, problem, *outcome, key, mesh)
        # A module's constructor flattens its fields, which would compute the bound at once.
        deferred = Deferred()
        solution = dataclasses.replace(solution, _total_error=deferred)
        deferred.defer(bound)
        return solution

    @property
    def _settings(self) -> Settings:
        problem = self.problem
        return Settings.of(
            problem,
            self.key,
            self.observables,
            num_steps=problem.num_steps,
            num_samples=problem.num_samples,
            num_replicas=self.num_replicas,
        )

    def _replicas(self, problem: Problem, monitor: Monitor, name: str) -> Assembled:
        """Run all replicas in blocks, and combine them."""
        task, count = Replicas(problem, problem.num_samples), self.num_replicas
        kernel = Kernel(task, self.mesh, together=monitor.store is None)
        streams = replica_streams(self.key, count, problem.branch)
        inputs = {f"{name}/{n}": Inputs(streams[n], np.int32(n)) for n in range(count)}
        batches = kernel.runs(inputs, monitor)
        if self.mesh is None:
            return assemble_on_host(problem, kernel.on_host(batches, count))
        return _assemble_on_mesh(problem, list(batches), count, self.mesh)


@program
def _traced_solve(
    problem: Problem,
    key: PRNGKeyArray,
    num_replicas: int,
    progress: bool,
    throw: bool,
    mesh: Mesh | None,
) -> Assembled:
    """Run and combine all replicas in one program, which can be differentiated."""

    def run(ensemble: Ensemble, shared: tuple[Problem, Any], _: None) -> Carry:
        device_plan = plan if mesh is None else Plan.of(shared[0])
        return run_replicas(device_plan, ensemble, shared[1], progress)

    check_memory(problem, num_replicas, mesh)
    with jax.sharding.use_abstract_mesh(mesh_in_use((problem, key))):
        plan, streams = Plan.of(problem), replica_streams(key, num_replicas, problem.branch)
        specs = mesh and replica_specs(problem, mesh)
        runs = sharded(run, problem.num_samples, mesh, (problem, streams), specs=specs)
        return assemble(plan, runs, throw)


@program
def _assemble_on_mesh(
    problem: Problem, batches: list[Carry], count: int, mesh: Mesh
) -> Assembled:
    """Combine the first `count` runs in `batches`, in a compiled program.

    The samples stay on their devices, so they cannot be combined on the host.
    """

    def joined(_: Ensemble, __: None, local_batches: list[Carry]) -> Carry:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *local_batches)

    specs = replica_specs(problem, mesh)
    runs = sharded(joined, problem.num_samples, mesh, None, batches, specs)
    return assemble(Plan.of(problem), runs)


def _device_of(tree: Any) -> Any:
    """Return the one device that the arrays in `tree` are committed to, if any."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    devices = set().union(*(array.devices() for array in arrays if array.committed))
    return devices.pop() if len(devices) == 1 else None
