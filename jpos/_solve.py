"""`solve`: the replicas of one problem, on one device or a mesh."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from . import _checks
from ._accuracy import total
from ._ensemble.explicit import mesh_in_use
from ._ensemble.random import replica_streams
from ._ensemble.sums import Ensemble
from ._loop.carry import Carry
from ._loop.mesh import check_mesh, on_mesh
from ._loop.progress import BAR
from ._loop.replica import run_replica
from ._observables.argument import Observables
from ._plan.derivatives import differentiable
from ._plan.ignored import warn_of_ignored_options
from ._plan.memory import check_memory
from ._plan.plan import Plan
from ._problem.arguments import make_problem
from ._problem.initial import AbstractDistribution
from ._problem.methods import AbstractMethod
from ._problem.problem import Problem
from ._problem.sde import SDE
from ._promotion import standard_promotion
from ._results.assembly import Assembled, assemble, finish
from ._results.continuation import Beginning, warn_of_seam
from ._results.solution import Solution
from ._schemes.base import AbstractScheme
from ._state import UserFunction


@standard_promotion
def solve(
    sde: SDE,
    initial: AbstractDistribution | Solution,
    *,
    t1: ArrayLike,
    num_steps: int | None = None,
    num_samples: int | None = None,
    key: PRNGKeyArray,
    t0: ArrayLike | None = None,
    args: PyTree = None,
    observables: Observables | None = None,
    method: AbstractMethod | None = None,
    scheme: AbstractScheme | None = None,
    measure: UserFunction | None = None,
    ts: Any = None,
    step_ts: Any = None,
    num_replicas: int | None = None,
    save_paths: bool = False,
    total_error: bool = False,
    throw: bool = True,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Solution:
    """Compute the expectation of `measure` under a stochastic differential equation.

    The call is compiled, and composes with `jit`, `vmap`, `grad`, `jvp` and `hessian`.
    New functions or sizes compile again; new arrays, floats and keys do not. A derivative
    estimates the true one, and need not be that of the computed number.

    Args:
        sde: The equation.
        initial: The distribution of the state at `t0`, or an earlier `Solution`. That
            continues each of its replicas from its `samples`, with fresh noise even under
            the same key. It supplies `t0`, `num_samples` and `num_replicas`, and nothing
            else.
        t1: The final time.
        num_steps: The number of equal steps.
        num_samples: The number of trajectories in one ensemble.
        key: A JAX random key.
        t0: The initial time. By default 0, or the end of the solution that is continued.
        args: Any pytree, passed to every function `f(t, x, args)`.
        observables: What is constrained: `Moments`, `Spectral`, a function that returns
            a scalar or a 1-D array, or a list of these, most important first. By
            default they are chosen to suit the problem. With a boundary or jumps, the
            first four numbers that its functions return rank the paths.
        method: `Combined()` (the default), `Individual()`, `Sobol()` or `Independent()`.
        scheme: `WeakOrder2()` (the default), `Euler()` or `Implicit()`.
        measure: What is reported; any pytree. By default, the state.
        ts: Save times in `[t0, t1]`, in any order, on the step grid or not. By default,
            `t1` alone.
        step_ts: In place of `num_steps`, the ends of the steps: increasing from `t0` to
            `t1`, both included.
        num_replicas: The number of independent ensembles; by default one. `stderr` needs
            at least two.
        save_paths: Whether to keep all states at `ts`.
        total_error: Whether to bound the sampling error, the step error and the ensemble
            bias together, in `Solution.total_error`. That takes further runs, and leaves
            `mean` as it is.
        throw: Whether a failure raises an exception, rather than only setting `result`.
            Under `jit`, the warning for an `unreliable` result needs it too.
        progress: Whether to show a progress bar.
        mesh: A mesh with one axis, over which the trajectories are split.
    """
    start = Beginning(initial, t0, num_samples, num_replicas).completed()
    problem = make_problem(
        sde,
        start.initial,
        t0=start.t0,
        t1=t1,
        num_steps=num_steps,
        num_samples=start.num_samples,
        args=args,
        observables=observables,
        method=method,
        scheme=scheme,
        measure=measure,
        ts=ts,
        step_ts=step_ts,
        save_paths=save_paths,
    )
    key = _checks.key(key)
    num_replicas = _checks.count("num_replicas", start.num_replicas)
    mesh = check_mesh(mesh, problem.num_samples)
    warn_of_ignored_options(problem)
    warn_of_seam(problem)
    if total_error:
        total.refuse_continuation(problem)
    assembled = _solve(problem, key, num_replicas, bool(progress), mesh)
    if total_error:
        assembled = total.with_total_error(problem, assembled, key, mesh)
    return finish(assembled, throw)


@eqx.filter_jit
def _solve(
    problem: Problem,
    key: PRNGKeyArray,
    num_replicas: int,
    progress: bool,
    mesh: Mesh | None,
) -> Assembled:
    check_memory(problem, num_replicas, mesh)
    # A CPU is fastest with one ensemble in its cache; an accelerator wants them all.
    together = jax.default_backend() != "cpu"

    def run(plan: Plan, streams: Array, ensemble: Ensemble) -> Carry:
        plans = differentiable(plan)

        def replica(stream: Array, index: Any) -> Carry:
            number, count = (0, 1) if together else (index, num_replicas)
            report = _reporter(ensemble, number, count) if progress else None
            return run_replica(plans, ensemble, stream, index, report)

        if num_replicas == 1:
            return jax.tree.map(lambda leaf: leaf[None], replica(streams[0], 0))
        if together:
            return jax.vmap(replica)(streams, jnp.arange(num_replicas))
        # Without the checkpoint, reverse mode would hold the states of all replicas.
        one = jax.checkpoint(lambda pair: replica(*pair), prevent_cse=False)
        return lax.map(one, (streams, jnp.arange(num_replicas)))

    with jax.sharding.use_abstract_mesh(mesh_in_use((problem, key))):
        streams = replica_streams(key, num_replicas, problem.branch)
        plan = Plan.of(problem)
        return assemble(plan, on_mesh(run, plan, streams, mesh), key)


def _reporter(ensemble: Ensemble, index: Any, count: int) -> Callable[[Array], None]:
    """Shows the progress of replica `index` of `count`, from the first device only."""

    @_checks.on_host
    def show(fraction: Any, first_trajectory: Any) -> None:
        if first_trajectory == 0:
            BAR.report(fraction)

    return lambda fraction: jax.debug.callback(
        show, (index + fraction) / count, ensemble.indices()[0]
    )
