"""The total error of a solve whose sizes were given.

Smaller ensembles take the solve's own method on its grid and on another. The two differ by
the step error, and the first differs from the solve by the ensemble bias.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jpos._base.host import namespace
from jpos._base.programs import program
from jpos._base.promotion import standard_promotion
from jpos._base.sharding import mesh_in_use
from jpos._run.loop.monitor import Monitor
from jpos._run.outcomes import RESULTS, name_of
from jpos._run.plan.outline import Outline, outline_of
from jpos._run.setup.problem import Problem
from jpos._sampling.dense.choices import Choices

from . import account as account
from .account import ByReplica, Entries, Errors, Measured, Part, Tail
from .comparison import Comparison, Comparisons, Sizes
from .rare_jumps import RareJumps
from .runs import like_measure

# The solve's own spread gives its sampling error from so many replicas.
_FEWEST_OWN = 4


def total_error_on_host(
    problem: Problem,
    outline: Outline,
    replica_means: PyTree,
    result: RESULTS,
    choices: Choices | None,
    key: PRNGKeyArray,
    mesh: Mesh | None,
    monitor: Monitor,
    name: str,
) -> PyTree:
    """The total error of a finished solve. Its runs are stored under `name`."""
    replica_means, choices = jax.device_get((replica_means, choices))
    means = _by_replica(problem, replica_means)
    if name_of(result) != "successful":
        return _like_mean(problem, outline, np.full_like(means[0].real, np.inf))
    sizes = Sizes.of(problem, len(means), mesh)
    with np.errstate(all="ignore"):
        comparisons = Comparisons.of(problem, outline, key, sizes, means.mean(0), choices)
        found = comparisons.on_host(mesh, monitor, name)
        return _like_mean(problem, outline, _bound(problem, outline, means, found, sizes))


@standard_promotion
@program
def traced_total_error(
    problem: Problem,
    replica_means: PyTree,
    result: RESULTS,
    choices: Choices | None,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> PyTree:
    """The total error of a solve inside of a trace. It has no derivative."""
    arrays, rest = eqx.partition((problem, replica_means), eqx.is_inexact_array)
    problem, replica_means = eqx.combine(lax.stop_gradient(arrays), rest)
    with jax.sharding.use_abstract_mesh(mesh_in_use((problem, key))):
        outline, means = outline_of(problem), _by_replica(problem, replica_means)
        sizes = Sizes.of(problem, len(means), mesh)
        comparisons = Comparisons.of(problem, outline, key, sizes, means.mean(0), choices)
        found = comparisons.traced(mesh)

        def from_first(count: int) -> Entries:
            first = jax.tree.map(lambda leaf: leaf[:count], found)
            return _bound(problem, outline, means, first, sizes)

        total = from_first(sizes.finer)
        if sizes.most != sizes.finer:
            total = jnp.where(found.is_finer[0], total, from_first(sizes.most))
        total = jnp.where(result == RESULTS.successful, total, jnp.inf)
        return _like_mean(problem, outline, total)


def _by_replica(problem: Problem, replica_means: PyTree) -> ByReplica:
    """From early to late, as a run records them."""
    leaves = jax.tree.leaves(replica_means)
    xp = namespace(leaves[0])
    means = xp.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves], axis=2)
    return means[xp.argsort(xp.asarray(problem.ts), stable=True)].swapaxes(0, 1)


def _like_mean(problem: Problem, outline: Outline, total: Entries) -> PyTree:
    xp = namespace(total)
    order = xp.argsort(xp.argsort(xp.asarray(problem.ts), stable=True))
    return like_measure(total[order], outline.packing.example)


def _bound(
    problem: Problem, outline: Outline, means: ByReplica, found: Comparison, sizes: Sizes
) -> Entries:
    xp, own = namespace(means), found.own.summary
    total = _errors(problem, outline, means, found, sizes.size).total
    # An entry that is the same on all paths may be constant, or lie behind a switch that no
    # path and no stretch of the ensemble has reached.
    is_later = (xp.sort(xp.asarray(problem.ts)) > xp.asarray(problem.t0))[:, None]
    may_switch = (is_later & outline.equation_switches) | outline.measure_switches
    may_switch &= (own.width > 0).any(axis=(0, 2))[:, None]
    is_unfelt = may_switch & (own.rare & (own.reach == 0)).all(axis=0)
    is_unfelt &= (means == means[:1]).all(axis=0) & (found.other.summary.reach == 0).all(0)
    is_unfelt &= total <= 4 * _rounding(problem, outline, abs(means[0]))
    size = _largest_in_leaf(own.reach.max(axis=0), outline.packing.example)
    unseen = xp.where(
        size > 0, account.missed(size, len(means) * problem.num_samples), xp.inf
    )
    total += xp.where(is_unfelt, unseen, 0)
    return xp.where(xp.isnan(total), xp.inf, total).astype(means.real.dtype)


def _largest_in_leaf(sizes: Entries, example: PyTree) -> Entries:
    """For each entry, the largest of all `sizes` in its leaf of the measure."""
    xp, counts = namespace(sizes), [leaf.size for leaf in jax.tree.leaves(example)]
    parts = xp.split(sizes, np.cumsum(counts)[:-1].tolist(), axis=1)
    return xp.concatenate([0 * part + part.max(initial=0) for part in parts], axis=1)


def _rounding(problem: Problem, outline: Outline, magnitude: Entries) -> Entries:
    return account.rounding_error(magnitude, int(problem.num_steps), outline.dtype)


def _errors(
    problem: Problem, outline: Outline, means: ByReplica, found: Comparison, size: int
) -> Errors:
    own = found.own.summary
    count, ratio, num_replicas = len(own.mean), problem.num_samples / size, len(means)
    value, spread = means.mean(axis=0), own.spread.mean(axis=0)
    rounding = _rounding(problem, outline, abs(value) + spread)
    rounding += 0 if own.grain is None else own.grain.max(axis=0)

    # With a bias, the tail counts in one of the solve's ensembles, and otherwise in all.
    # If it has a variance, the effective paths grow at least as the root of all paths.
    paths = problem.num_samples * (1 if outline.is_biased else num_replicas)
    counted = min(paths, (paths * count * size) ** 0.5)
    shares = account.shares_of(spread, own.peak.max(axis=0))
    rare = own.rare.mean(axis=0) > 0.5
    tail = Tail.of(shares, counted, rare, own.reach.max(axis=0), spread > rounding)

    small, has_own = _measured(own.mean), num_replicas >= _FEWEST_OWN
    scaled = small.widened((count / num_replicas / ratio) ** 0.5)._replace(mean=value)
    mean = _measured(means) if has_own else scaled
    widened = tail.widened(mean, num_replicas * problem.num_samples / counted)
    # Smaller ensembles gain less from constraints, so their spread is on the safe side.
    sampling = (mean if outline.is_biased and not has_own else widened).noise

    unseen, bias = tail.unseen, Part(*[0 * spread] * 3)
    if own.unflipped is not None:
        unseen += account.missed(
            own.unflipped.max(axis=0), num_replicas * problem.num_samples
        )
    if problem.sde.jumps:
        jumps = RareJumps.of(problem, found.states[0].T)
        jumps = jax.tree.map(namespace(means).asarray, jumps)
        unseen += jumps.unseen(problem.num_samples)
    if outline.is_biased:
        bias = account.ensemble_bias(
            account.combined([1, -1], [small, mean]), max(ratio, 2)
        )
        unseen += tail.bias(mean.noise / 2 * num_replicas**0.5)
    return Errors(value, sampling, rounding, _step_error(problem, found), bias, unseen)


def _step_error(problem: Problem, found: Comparison) -> Part:
    xp, dtype = namespace(found.states), found.own.extent.dtype
    # Those that have not surveyed add nothing.
    roughness = jax.tree.map(lambda leaf: leaf.sum(axis=0), found.own.roughness)
    order = roughness.order(problem).astype(dtype)
    ratio = xp.where(found.is_finer, 0.5, 2).astype(dtype)[:, None, None]
    differences = found.other.summary.mean - found.own.summary.mean
    step = account.grid_error(_measured(differences / (ratio**order - 1)), order, ratio)
    mismatch = xp.median(account.mismatch_of(found.own, found.other), axis=0)
    # Two grids cannot tell an error that stalls from one that has gone.
    is_long = roughness.is_unresolved | roughness.may_stall(problem)
    return account.unless_trusted(step, (mismatch <= 1) & ~is_long)


def _measured(rows: Any) -> Measured:
    return Measured.of(rows, np.ones(len(rows)), len(rows) - 1)
