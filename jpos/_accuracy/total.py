"""The total error of a solve whose sizes were given.

Smaller ensembles take the solve's own method on its grid and on another. The two differ by
the step error, and the first differs from the solve by the ensemble bias.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._ensemble.explicit import mesh_in_use
from .._ensemble.packing import joined
from .._plan.plan import Plan
from .._problem.initial import Ensembles
from .._problem.problem import Problem
from .._results.assembly import Assembled
from .._results.outcomes import RESULTS
from .._results.solution import Solution
from . import errors as account
from .comparison import Comparison, Lead, Sizes, compare
from .errors import ByReplica, Errors, Measured, Part, Tail
from .rare_jumps import RareJumps
from .roughness import assured_order
from .runs import like_measure

# The solve's own spread gives its sampling error from so many replicas.
_FEWEST_OWN = 4


def refuse_continuation(problem: Problem) -> None:
    if isinstance(problem.initial, Ensembles):
        raise ValueError(
            "`total_error` cannot go with a `Solution` as `initial`: the error that it "
            "brings along is not known. Solve from the start, with `ts` for earlier times."
        )


def with_total_error(
    problem: Problem, assembled: Assembled, key: PRNGKeyArray, mesh: Mesh | None
) -> Assembled:
    solution = assembled.solution
    sizes = Sizes.of(problem, len(jax.tree.leaves(solution.samples)[0]), mesh)
    with jax.sharding.use_abstract_mesh(mesh_in_use((problem, key))):
        lead = lead_of(problem, assembled)
        found = compare(problem, key, sizes, np.arange(sizes.most), lead, mesh)
        bound = total_error(problem, solution, found, sizes)
    return assembled._replace(solution=dataclasses.replace(solution, total_error=bound))


@eqx.filter_jit
def lead_of(problem: Problem, assembled: Assembled) -> Lead:
    means = _means(problem, assembled.solution).mean(axis=0)
    return Lead(means, assembled.choices, jnp.array(False))


@eqx.filter_jit
def total_error(
    problem: Problem, solution: Solution, found: Comparison, sizes: Sizes
) -> PyTree:
    """For a `solution` of `problem`, from all its comparisons."""
    plan, means = Plan.of(problem), _means(problem, solution)

    def from_first(count: int) -> Array:
        return _errors(
            plan, means, jax.tree.map(lambda leaf: leaf[:count], found), sizes.size
        ).total

    total = from_first(sizes.finer)
    if sizes.most != sizes.finer:
        total = jnp.where(found.is_finer[0], total, from_first(sizes.most))
    is_known = ~jnp.isnan(total) & (solution.result == RESULTS.successful)
    total = jnp.where(is_known, total, jnp.inf)[jnp.argsort(jnp.argsort(problem.ts))]
    return lax.stop_gradient(like_measure(total, plan.packing.example))


def _means(problem: Problem, solution: Solution) -> ByReplica:
    """From early to late, as a run records them."""
    leaves = jax.tree.leaves(lax.stop_gradient(solution.replica_means))
    means = joined([leaf.reshape(*leaf.shape[:2], -1).T for leaf in leaves]).T
    return means[jnp.argsort(problem.ts)].swapaxes(0, 1)


def _errors(plan: Plan, means: Array, found: Comparison, size: int) -> Errors:
    problem, own = plan.problem, found.own.summary
    count, ratio, num_replicas = len(own.mean), problem.num_samples / size, len(means)
    value, spread = means.mean(axis=0), own.spread.mean(axis=0)
    rounding = account.rounding_error(
        abs(value) + spread, problem.num_steps, plan.layout.dtype
    )

    # With a bias, the tail counts in one of the solve's ensembles, and otherwise in all.
    # If it has a variance, the effective paths grow at least as the root of all paths.
    paths = problem.num_samples * (1 if plan.is_biased else num_replicas)
    counted = min(paths, (paths * count * size) ** 0.5)
    shares = account.shares_of(spread, own.peak.max(axis=0))
    rare = own.rare.mean(axis=0) > 0.5
    tail = Tail.of(shares, counted, rare, own.reach.max(axis=0), spread > rounding)

    small, has_own = _measured(own.mean), num_replicas >= _FEWEST_OWN
    scaled = small.widened((count / num_replicas / ratio) ** 0.5)._replace(mean=value)
    mean = _measured(means) if has_own else scaled
    widened = tail.widened(mean, num_replicas * problem.num_samples / counted)
    # Smaller ensembles gain less from constraints, so their spread is on the safe side.
    sampling = (mean if plan.is_biased and not has_own else widened).noise

    unseen, bias = tail.unseen, Part(*[0 * spread] * 3)
    if problem.sde.jumps:
        unseen += RareJumps.of(problem, found.states[0].T).unseen(problem.num_samples)
    if plan.is_biased:
        bias = account.ensemble_bias(
            account.combined([1, -1], [small, mean]), max(ratio, 2)
        )
        unseen += tail.bias(mean.noise / 2 * num_replicas**0.5)
    return Errors(value, sampling, rounding, _step_error(problem, found), bias, unseen)


def _step_error(problem: Problem, found: Comparison) -> Part:
    # Those that have not surveyed add nothing.
    roughness = jax.tree.map(lambda leaf: leaf.sum(axis=0), found.own.roughness)
    order = roughness.order(assured_order(problem)).astype(found.own.extent.dtype)
    ratio = jnp.where(found.is_finer, 0.5, 2).astype(order.dtype)[:, None, None]
    differences = found.other.summary.mean - found.own.summary.mean
    step = account.grid_error(_measured(differences / (ratio**order - 1)), order, ratio)
    mismatch = jnp.median(account.mismatch_of(found.own, found.other), axis=0)
    return account.unless_trusted(step, (mismatch <= 1) & ~roughness.is_unresolved)


def _measured(rows: Array) -> Measured:
    return Measured.of(rows, np.ones(len(rows)), len(rows) - 1)
