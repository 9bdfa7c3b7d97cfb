"""The `total_error` of a solve, whose numbers of steps and samples the user chose.

Smaller ensembles run with the solve's method, on the solve's grid and on another grid (see
`comparison`). The difference between the two grids gives the step error. The difference
between the smaller ensembles and the solve, on the same grid, gives the ensemble bias.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jpos._base import checks
from jpos._base.host import namespace
from jpos._base.programs import program
from jpos._base.promotion import standard_promotion
from jpos._base.sharding import mesh_in_use
from jpos._run.loop.monitor import Monitor
from jpos._run.outcomes import RESULTS, name_of
from jpos._run.plan.outline import Outline, outline_of
from jpos._run.setup.problem import Problem
from jpos._sampling.dense.generator_rule import Choices

from . import account
from .account import ByReplica, Entries, Errors, Measured, SystematicError, Tail
from .comparison import Comparison, Comparisons, ComparisonSizes
from .faces import NEEDS_SUPPORT
from .rare_jumps import RareJumps
from .roughness import Roughness
from .runs import like_measure
from .stalled import stalled_error

# With fewer replicas than this, the sampling error comes from the spread of the smaller
# ensembles instead of the solve's.
_FEWEST_REPLICAS = 4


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
    """Return the total error of a finished solve, driving the extra runs from Python.

    A checkpoint stores those runs under `name`.
    """
    replica_means, choices = jax.device_get((replica_means, choices))
    means = _by_replica(problem, replica_means)
    if name_of(result) != "successful":
        return _like_mean(problem, outline, np.full_like(means[0].real, np.inf))
    sizes = ComparisonSizes.of(problem, len(means), mesh)
    with np.errstate(all="ignore"):
        comparisons = Comparisons.of(problem, outline, key, sizes, means.mean(0), choices)
        pairs = comparisons.on_host(mesh, monitor, name)
        total = _bound(problem, outline, means, pairs, sizes)
        is_clipped = outline.clips_root and _roughness(pairs).is_clipped(problem)
        if is_clipped and np.any(_step_error(problem, outline, pairs).least > total / 2):
            checks.warn(NEEDS_SUPPORT)
        return _like_mean(problem, outline, total)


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
    """Return the total error of a solve inside of a trace. The bound has no derivative."""
    arrays, rest = eqx.partition((problem, replica_means), eqx.is_inexact_array)
    problem, replica_means = eqx.combine(lax.stop_gradient(arrays), rest)
    with jax.sharding.use_abstract_mesh(mesh_in_use((problem, key))):
        outline, means = outline_of(problem), _by_replica(problem, replica_means)
        sizes = ComparisonSizes.of(problem, len(means), mesh)
        comparisons = Comparisons.of(problem, outline, key, sizes, means.mean(0), choices)
        pairs = comparisons.traced(mesh)

        def from_first(count: int) -> Entries:
            first = jax.tree.map(lambda leaf: leaf[:count], pairs)
            return _bound(problem, outline, means, first, sizes)

        total = from_first(sizes.finer)
        if sizes.most != sizes.finer:
            total = jnp.where(pairs.is_finer[0], total, from_first(sizes.most))
        total = jnp.where(result == RESULTS.successful, total, jnp.inf)
        return _like_mean(problem, outline, total)


def _by_replica(problem: Problem, replica_means: PyTree) -> ByReplica:
    """Flatten the means into entries, with the times sorted as a run records them."""
    leaves = jax.tree.leaves(replica_means)
    xp = namespace(leaves[0])
    means = xp.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves], axis=2)
    return means[xp.argsort(xp.asarray(problem.ts), stable=True)].swapaxes(0, 1)


def _like_mean(problem: Problem, outline: Outline, total: Entries) -> PyTree:
    """Return `total` in the pytree of the measure, with the times in the user's order."""
    xp = namespace(total)
    order = xp.argsort(xp.argsort(xp.asarray(problem.ts), stable=True))
    return like_measure(total[order], outline.packing.example)


def _bound(
    problem: Problem,
    outline: Outline,
    means: ByReplica,
    pairs: Comparison,
    sizes: ComparisonSizes,
) -> Entries:
    """Return the sum of `_errors`, plus an allowance for entries that never varied."""
    xp, summary = namespace(means), pairs.base.summary
    total = _errors(problem, outline, means, pairs, sizes.size).total
    # An entry that is the same on all paths may be constant, or lie behind a switch that no
    # path and no stretch of the ensemble has reached.
    is_later = (xp.sort(xp.asarray(problem.ts)) > xp.asarray(problem.t0))[:, None]
    may_switch = (is_later & outline.equation_switches) | outline.measure_switches
    may_switch &= (summary.width > 0).any(axis=(0, 2))[:, None]
    is_unfelt = may_switch & (summary.rare & (summary.reach == 0)).all(axis=0)
    is_unfelt &= (means == means[:1]).all(axis=0) & (pairs.other.summary.reach == 0).all(0)
    is_unfelt &= total <= 4 * _rounding(problem, outline, abs(means[0]))
    size = _largest_in_leaf(summary.reach.max(axis=0), outline.packing.example)
    unseen = xp.where(
        size > 0, account.missed(size, len(means) * problem.num_samples), xp.inf
    )
    total += xp.where(is_unfelt, unseen, 0)
    return xp.where(xp.isnan(total), xp.inf, total).astype(means.real.dtype)


def _largest_in_leaf(sizes: Entries, example: PyTree) -> Entries:
    """Return, for each entry, the largest of `sizes` in its leaf and at any time."""
    xp, counts = namespace(sizes), [leaf.size for leaf in jax.tree.leaves(example)]
    parts = xp.split(sizes, np.cumsum(counts)[:-1].tolist(), axis=1)
    return xp.concatenate([0 * part + part.max(initial=0) for part in parts], axis=1)


def _rounding(problem: Problem, outline: Outline, magnitude: Entries) -> Entries:
    return account.rounding_error(magnitude, int(problem.num_steps), outline.dtype)


def _errors(
    problem: Problem, outline: Outline, means: ByReplica, pairs: Comparison, size: int
) -> Errors:
    """Bound each error from the solve's `means`, and comparisons with `size` paths each."""
    summary = pairs.base.summary
    count, ratio, num_replicas = len(summary.mean), problem.num_samples / size, len(means)
    value, spread = means.mean(axis=0), summary.spread.mean(axis=0)
    rounding = _rounding(problem, outline, abs(value) + spread)
    rounding += 0 if summary.grain is None else summary.grain.max(axis=0)

    # With a bias, each of the solve's ensembles must cover the tail, and otherwise all of
    # them together. If the measure has a variance, the effective paths grow at least as
    # the square root of all paths.
    paths = problem.num_samples * (1 if outline.is_biased else num_replicas)
    counted = min(paths, (paths * count * size) ** 0.5)
    if problem.is_weighted:
        counted = count * size  # The comparisons are as large as the solve's ensembles.
    shares = account.shares_of(spread, summary.peak.max(axis=0))
    rare = summary.rare.mean(axis=0) > 0.5
    tail = Tail.of(shares, counted, rare, summary.reach.max(axis=0), spread > rounding)

    small, has_replicas = _measured(summary.mean), num_replicas >= _FEWEST_REPLICAS
    scaled = small.widened((count / num_replicas / ratio) ** 0.5)._replace(mean=value)
    mean = _measured(means) if has_replicas else scaled
    widened = tail.widened(mean, num_replicas * problem.num_samples / counted)
    # Smaller ensembles gain less from constraints, so their spread is on the safe side.
    sampling = (mean if outline.is_biased and not has_replicas else widened).noise

    unseen, bias = tail.unseen, SystematicError(*[0 * spread] * 3)
    plain, states = problem.without_sampling(), pairs.states[0].T
    if summary.unflipped is not None:
        unseen += account.missed(
            summary.unflipped.max(axis=0), num_replicas * problem.num_samples
        )
    if summary.stages is not None:
        unseen += summary.stages.pooled().unseen(count, size)
    if problem.inherits_weights and not has_replicas:
        # Split paths have few ancestors, whose error no resampling of the paths would show.
        unseen += np.inf
    if problem.sde.jumps:
        unseen += RareJumps(plain, states, problem.num_steps).unseen(problem.num_samples)
    if outline.is_biased:
        growth = account.bias_growth(max(ratio, 2), problem.sde.mean_field is not None)
        bias = account.ensemble_bias(account.combined([1, -1], [small, mean]), growth)
        unseen += tail.bias(mean.noise / 2 * num_replicas**0.5)
    step, xp = _step_error(problem, outline, pairs), namespace(means)
    if summary.layer is not None:
        step = step.plus(summary.layer.mean(axis=0))
    if outline.loses_fast_modes:
        dt = xp.asarray(problem.timeline.longest_dt(near_saves=True))
        step = step.plus(
            xp.asarray(stalled_error(plain, states, dt, xp.int32(problem.num_steps)))
        )
    return Errors(value, sampling, rounding, step, bias, unseen)


def _step_error(problem: Problem, outline: Outline, pairs: Comparison) -> SystematicError:
    """Bound the step error from the differences between the grids of the comparisons.

    The bound is infinite if the grids put the ensemble in different places, or if the steps
    are too long for a feature of the coefficients.
    """
    xp, dtype = namespace(pairs.states), pairs.base.extent.dtype
    roughness = _roughness(pairs)
    order = roughness.order(problem, outline.clips_root).astype(dtype)
    ratio = xp.where(pairs.is_finer, 0.5, 2).astype(dtype)[:, None, None]
    differences = pairs.other.summary.mean - pairs.base.summary.mean
    step = account.grid_error(_measured(differences / (ratio**order - 1)), order, ratio)
    mismatch = xp.median(account.mismatch_of(pairs.base.place, pairs.other.place), axis=0)
    # Two grids cannot tell an error that stalls from one that has gone.
    is_long = roughness.is_unresolved | roughness.may_stall(problem)
    return account.unless_trusted(step, (mismatch <= 1) & ~is_long)


def _roughness(pairs: Comparison) -> Roughness:
    # Only one run has surveyed the roughness, and the others hold zeros.
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), pairs.base.roughness)


def _measured(rows: Any) -> Measured:
    return Measured.of(rows, np.ones(len(rows)), len(rows) - 1)
