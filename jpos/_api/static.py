"""`match` and `sample`, which solve the static problem of Parallel Optimized Sampling.

The static problem is to move an ensemble as little as possible until the means of some
observables equal their targets. `match` moves given samples to given targets. `sample`
draws from a distribution, and takes the exact means under it as the targets.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jpos._api.results.continuation import refuse_solution
from jpos._base import checks, memory
from jpos._base.ensemble import Ensemble, each, matmul, or_one
from jpos._base.linalg import norm
from jpos._base.programs import program
from jpos._base.promotion import standard_promotion
from jpos._base.random.streams import normals, replica_streams
from jpos._base.sharding import gathered
from jpos._base.state import Layout, States, as_arrays, real_dtype
from jpos._base.types import Vector
from jpos._base.xla import sliced
from jpos._problem.initial import (
    AbstractDistribution,
    AbstractTransformed,
    Point,
    layout_of,
    leading_axis,
)
from jpos._problem.observables import (
    AbstractObservables,
    Block,
    Moments,
    Spectral,
    as_list,
    highest_degree,
)
from jpos._problem.snapshots import distribution_snapshot, observables_snapshot
from jpos._run.outcomes import RESULTS, throw_if_failed
from jpos._run.plan.observables import make_blocks
from jpos._run.setup.arguments import check_initial
from jpos._sampling.dense.basis import Basis, Constraints
from jpos._sampling.projection.least_move import Options, Points, least_move
from jpos._sampling.start import (
    MAX_QUADRATURE_DIM,
    draw,
    exact_means,
    integrable,
    transform_of,
)

# By default `sample` matches moments up to the highest even degree that needs at most
# `_DEFAULT_BUDGET` constraints, and for which it has `_SAMPLES_FOR_DEGREE` samples.
_DEFAULT_BUDGET = 70
_SAMPLES_FOR_DEGREE = {2: 4, 4: 200, 6: 1000}


class Matched(eqx.Module):
    """The result of `match` or `sample`.

    Attributes:
        samples: The moved samples, with the trajectories on the leading axis.
        num_iterations: The number of Newton iterations.
        residual: The largest relative miss of a centred and scaled observable.
        distance: The norm of the move relative to that of the samples: the paper's `D`.
        result: `RESULTS.successful` or `RESULTS.not_converged`.
    """

    samples: PyTree[Array]
    num_iterations: Int[Array, ""]
    residual: Float[Array, ""]
    distance: Float[Array, ""]
    result: RESULTS


@standard_promotion
def match(
    samples: PyTree,
    observables: Any,
    targets: Any,
    *,
    throw: bool = True,
    solver: Literal["gram", "pinv"] = "gram",
    rtol: float | None = None,
    max_iterations: int = 50,
) -> Matched:
    """Move `samples` as little as possible until the means of `observables` are `targets`.

    Each Newton step is the shortest that meets the linearised constraints, and is
    halved until it reduces the residual.

    Args:
        samples: An array or pytree with the trajectories on its leading axis.
        observables: `Moments`, a function `f(x)`, or a list of these.
        targets: One number for each observable. For `Moments`, the raw moments in
            graded lexicographic order.
        throw: Whether a failure raises an exception, rather than only setting `result`.
        solver: `"gram"` solves with the small Gram matrix; `"pinv"` takes the
            pseudo-inverse of the Jacobian, which is slower.
        rtol: Stop once a step is this small beside the centred samples: the paper's
            `eta`. By default, the root of the machine precision.
        max_iterations: The iteration limit.
    """
    samples = gathered(as_arrays(samples))
    leading_axis("samples", samples)
    checks.choice("solver", solver, ("gram", "pinv"))
    if any(isinstance(item, Spectral) for item in as_list(observables)):
        raise ValueError(
            "`observables` cannot be `Spectral` in `match`: that basis follows the "
            "ensemble, so it has no fixed `targets`. Use `Moments` or a function."
        )
    options = _options(real_dtype(samples), solver, rtol, max_iterations)
    if not isinstance(targets, list | tuple):
        targets = [targets]
    targets = jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in targets or [[]]])
    state = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), samples)
    layout = Layout.of(state, real_dtype(samples))
    matched = _match(samples, layout, _snapshots(observables, layout), targets, options)
    return _throw(matched) if throw else matched


@standard_promotion
def sample(
    initial: AbstractDistribution,
    num_samples: int,
    *,
    key: PRNGKeyArray,
    observables: Any = None,
    throw: bool = True,
) -> Matched:
    """Draw samples whose `observables` have their exact means under `initial`.

    Args:
        initial: `Normal`, `MultivariateNormal` or `Uniform`. Other distributions are drawn
            from unchanged.
        num_samples: The number of samples.
        key: A JAX random key.
        observables: `Moments`, `Spectral`, a function `f(x)`, or a list of these. In more
            than four real dimensions, only `Moments`. By default, moments up to a
            degree of at most 6 that suits the dimension and `num_samples`.
        throw: Whether a failure raises an exception, rather than only setting `result`.
    """
    refuse_solution(initial, "sample")
    num_samples = check_initial(initial, num_samples)
    drawn = distribution_snapshot(initial)
    layout = layout_of(drawn)
    needed = 3 * num_samples * layout.size * layout.dtype.itemsize
    what = f"`num_samples` = {num_samples:,}"
    memory.require(needed, what, "Lower it.", memory.device_capacity())
    if observables is None and isinstance(initial, AbstractTransformed):
        limit = max([1] + [d for d, n in _SAMPLES_FOR_DEGREE.items() if num_samples >= n])
        budget = min(_DEFAULT_BUDGET, num_samples / 2 if limit <= 2 else num_samples / 20)
        degree = highest_degree(layout.size, budget, limit)
        observables = Moments(degree - degree % 2 or 1) if degree else None
    if observables is not None and not isinstance(initial, AbstractTransformed | Point):
        raise ValueError(
            f"The exact means of `observables` under {type(initial).__name__} are unknown. "
            "Leave `observables=None`, and pass the samples and your targets to `match`."
        )
    observables = None if observables is None else _snapshots(observables, layout)
    matched = _sample(drawn, num_samples, checks.key(key), observables)
    return _throw(matched) if throw else matched


class _Timeless(eqx.Module):
    """A function of the state alone, adapted to the signature `f(t, x, args)`."""

    function: Callable[[Any], Any]

    def __call__(self, t: Any, x: Any, args: Any) -> Any:
        return self.function(x)


def _snapshots(observables: Any, layout: Layout) -> list[Any]:
    """Return snapshots of the `observables`, whose functions take the state alone."""
    timed = [
        item if isinstance(item, AbstractObservables) else _Timeless(item)
        for item in as_list(observables)
    ]
    return observables_snapshot(timed, layout, None)


def _options(
    dtype: np.dtype, solver: str = "gram", rtol: Any = None, max_iterations: Any = 50
) -> Options:
    rtol = float(np.finfo(dtype).eps) ** 0.5 if rtol is None else rtol
    return Options(
        solver,
        checks.positive("rtol", rtol),
        checks.count("max_iterations", max_iterations),
    )


def _throw(matched: Matched) -> Matched:
    """Return `matched`, or raise with its residual if it did not converge."""
    return throw_if_failed(
        matched,
        matched.result,
        matched.residual,
        lambda r: f"The residual is {float(r):.1e}. ",
    )


@program
def _match(
    samples: PyTree, layout: Layout, observables: Any, targets: Array, options: Options
) -> Matched:
    states = jax.vmap(layout.flatten, out_axes=-1)(samples)
    basis = Basis(make_blocks(observables, layout))
    constraints = _fitted_constraints(basis, states)
    scaled = _scale_targets(targets, basis, constraints)
    # The iteration works in units of the largest value, so that no square underflows.
    unit = _unit(states)
    return _move_to_targets(
        layout, constraints, scaled, states / unit, lambda x: x * unit, options
    )


@program
def _sample(
    initial: AbstractDistribution, num_samples: int, key: PRNGKeyArray, observables: Any
) -> Matched:
    """Draw samples, and move their latent normal numbers until the means are exact.

    Moving the latent numbers, not the states, keeps the samples in the support.
    """
    layout, ensemble = layout_of(initial), Ensemble(num_samples)
    (stream,) = replica_streams(key, 1)
    if observables is None or not isinstance(initial, AbstractTransformed):
        samples = jax.vmap(layout.unflatten, -1)(draw(initial, layout, stream, ensemble))
        zero = jnp.zeros((), layout.dtype)
        return Matched(samples, jnp.zeros((), jnp.int32), zero, zero, RESULTS.successful)
    basis = Basis(make_blocks(observables, layout))
    if layout.size > MAX_QUADRATURE_DIM and [b.is_moments for b in basis.blocks] != [True]:
        raise ValueError(
            f"In more than {MAX_QUADRATURE_DIM} real dimensions, `observables` must be one "
            "`Moments`: other exact means are unknown. Pass your own targets to `match`."
        )
    source = integrable(initial)
    transform = transform_of(source, layout)
    latent = normals(stream, ensemble.indices(), layout.size, layout.dtype)
    constraints = _fitted_constraints(basis, each(transform)(latent))
    targets, known = exact_means(source, transform, basis, constraints, num_samples)
    options, final = _options(layout.dtype), transform_of(initial, layout)
    matched = _move_to_targets(
        layout, constraints, targets, latent, transform, options, final
    )
    result = RESULTS.where(jnp.all(known), matched.result, RESULTS.not_converged)
    return eqx.tree_at(lambda matched: matched.result, matched, result)


def _fitted_constraints(basis: Basis, states: States) -> Constraints:
    """Return the constraints of `basis`, centred and scaled for the ensemble `states`."""
    # Only a bounded basis spans other functions when its centre and scale change.
    if not any(block.bounded for block in basis.blocks):
        states = lax.stop_gradient(states)
    return basis.fit(jnp.zeros((), states.dtype), states, Ensemble(states.shape[1]))


def _unit(states: States) -> Array:
    """Return a power of two near the largest magnitude in `states`."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(states)))
    return 2 ** jnp.round(jnp.log2(or_one(largest)))


def _move_to_targets(
    layout: Layout,
    constraints: Constraints,
    targets: Vector,
    points: Points,
    transform: Callable[[Array], Array],
    options: Options,
    final: Callable[[Array], Array] | None = None,
) -> Matched:
    """Move `points` until the `constraints` meet their `targets`, and judge the outcome.

    `transform` turns a point into the state that is constrained. The returned samples are
    those states, or what `final` makes of the points if it is given.
    """

    def misses(point: Array) -> Vector:
        return jnp.asarray(constraints.values(transform(point))) - targets

    moved, num_iterations = least_move(misses, points, options)
    residual = jnp.abs(jnp.mean(each(misses)(moved), axis=1)) / (1 + jnp.abs(targets))
    residual = lax.stop_gradient(jnp.max(residual))
    before, after = map(each(final or transform), (points, moved))
    start, move = lax.stop_gradient(
        (before / _unit(before), (after - before) / _unit(before))
    )
    return Matched(
        samples=jax.vmap(layout.unflatten, -1)(after),
        num_iterations=num_iterations,
        residual=residual,
        distance=norm(move.ravel()) / jnp.where(jnp.any(start), norm(start.ravel()), 1),
        result=RESULTS.where(
            residual <= options.rtol, RESULTS.successful, RESULTS.not_converged
        ),
    )


def _scale_targets(targets: Array, basis: Basis, constraints: Constraints) -> Vector:
    """Convert the user's raw targets to targets of the centred and scaled constraints."""
    counts = [
        block.count if block.output is None else sum(map(math.prod, block.output.shapes))
        for block in basis.blocks
    ]
    if len(targets) != sum(counts):
        raise ValueError(
            f"`targets` must hold one number for each of the {sum(counts)} "
            f"observables, but holds {len(targets)}."
        )
    split = functools.partial(sliced, sizes=[block.size for block in basis.blocks])
    parts = zip(
        basis.blocks,
        sliced(targets, counts),
        split(constraints.centre),
        split(constraints.scale),
        strict=True,
    )
    return jnp.concatenate([_scale_block(*part) for part in parts])


def _scale_block(block: Block, targets: Array, centre: Array, scale: Array) -> Vector:
    """Convert the raw targets of one block of observables.

    A function's targets are centred and scaled directly. Raw moments become the moments of
    the standardised state `(x - centre) / scale`.
    """
    if (output := block.output) is not None:
        leaves = sliced(targets, list(map(math.prod, output.shapes)))
        pairs = zip(leaves, output.shapes, output.is_complex, strict=True)
        flat = output.flatten([(v if c else v.real).reshape(s) for v, s, c in pairs])
        return (flat - centre) / scale
    # The binomial theorem, in each coordinate at once.
    exponents = block.exponents()
    raw = np.concatenate([np.zeros_like(exponents[:1]), exponents])
    binomials = np.prod(scipy.special.comb(exponents[:, None], raw[None]), axis=2)
    powers = jnp.stack([(-centre / scale) ** n for n in range(block.degree + 1)])
    left_over = np.maximum(exponents[:, None] - raw[None], 0)
    shifts = jnp.prod(powers[left_over, np.arange(block.size)[None, None]], axis=2)
    moments = jnp.concatenate(
        [jnp.ones(1, centre.dtype), targets.real.astype(centre.dtype)]
    )
    for n in range(block.degree):  # One factor at a time, so that no power underflows.
        moments /= jnp.prod(jnp.where(raw > n, scale[None], 1), axis=1)
    return matmul(binomials.astype(centre.dtype) * shifts, moments)
