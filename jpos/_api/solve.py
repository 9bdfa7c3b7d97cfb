"""`solve`: the expectation of a measure, for given steps, ensemble size and replicas.

This module checks the arguments, and `drivers` runs the replicas on one device or a mesh.
"""

from typing import Any

from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jpos._api.results.continuation import Beginning, warn_of_repeated_update
from jpos._api.results.solution import Solution
from jpos._base import checks
from jpos._base.host import is_tracing
from jpos._base.promotion import standard_promotion
from jpos._base.state import UserFunction
from jpos._problem.initial import AbstractDistribution
from jpos._problem.observables import Observables
from jpos._problem.sde import SDE
from jpos._run.loop.mesh import check_mesh
from jpos._run.loop.monitor import BAR, Monitor
from jpos._run.plan.checks import warn_of_ignored_options
from jpos._run.setup.arguments import make_problem
from jpos._sampling.methods import AbstractMethod
from jpos._step.schemes.base import AbstractScheme

from .assembly import unless_failed
from .drivers import Solve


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
    total_error: bool = True,
    throw: bool = True,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Solution:
    """Compute the expectation of `measure` under a stochastic differential equation.

    The call is compiled, and composes with `jit`, `vmap`, `grad`, `jvp` and `hessian`.
    Each call traces the functions afresh, so it sees the globals and arrays that they read
    now. It compiles again only for other operations, shapes or options. Outside of `jit`,
    another `num_steps` or `num_replicas` compiles nothing. A derivative estimates the true
    one, and need not be that of the computed number.

    Args:
        sde: The equation.
        initial: The distribution of the state at `t0`, or an earlier `Solution`. Each
            replica of a solution is continued from its `samples`, with fresh noise even
            under the same key. The solution supplies `t0`, `num_samples` and
            `num_replicas`, and nothing else.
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
        method: `Combined()` (the default), `Individual()`, `Sobol()`, `Independent()`,
            or `Splitting()` for a rare event.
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
            bias together, in `Solution.total_error`. That takes further runs, which cost
            up to twice as much as the solve unless that is small, and leaves `mean` as it
            is. For a continued run it leaves out the earlier run's step error and bias.
        throw: Whether a failure raises an exception, rather than only setting `result`.
            An `unreliable` result is a failure. Outside of `jit`, the exception holds the
            solution as its `result`.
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
    key = checks.key(key)
    num_replicas = checks.count("num_replicas", start.num_replicas)
    mesh = check_mesh(mesh, problem.num_samples)
    warn_of_ignored_options(problem)
    warn_of_repeated_update(problem)
    call = Solve(problem, key, num_replicas, observables, bool(total_error), mesh)
    if is_tracing((problem, key)):
        return call.traced(bool(progress), throw)
    with BAR.shown(progress) as report:
        solution = call.in_blocks(Monitor(report))
    return unless_failed(solution) if throw else solution
