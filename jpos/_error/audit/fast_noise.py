"""Tests for the noise that a stiff scheme loses in a mode too fast for the step."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jpos._base.ensemble import finite, matmul
from jpos._base.random.streams import normals, signs
from jpos._base.state import Noise, State, Time
from jpos._base.types import Flag, Scalar
from jpos._step.dynamics import Dynamics
from jpos._step.schemes.covariance import joint_root
from jpos._step.schemes.exponential import Exponential
from jpos._step.schemes.implicit import jacobian

from .probes import MAX_ERROR, Measure, Probes, entries, entry_margins, margins
from .rotation import memory_of_turns

# `damps_variance` tries this many states, each of which costs a matrix exponential, with
# this many draws at each.
_NUM_STATES, _NUM_DRAWS = 8, 512
# `distorts_covariance` uses this many quadrature nodes, and this many draws at each probe.
_NUM_NODES, _NUM_REPEATS = 16, 4
# The fraction of an increment over which second differences of the measure are taken.
_REACH = 0.2


def root_of_increment(
    dynamics: Dynamics, t: Time, dt: Time, x: State
) -> Float[Array, "dim columns"]:
    """Return a root of the covariance of a step's noise, with the drift linearised at `x`.

    The first columns multiply the Wiener increments. `Implicit` leaves out the others.
    """
    spread = jnp.sqrt(dt) * dynamics.diffusion.as_matrix(dynamics.diffusion(t, x))
    return joint_root(dt * jacobian(dynamics, t, x), spread)


def damps_variance(dynamics: Dynamics, measure: Measure, probes: Probes, dt: Time) -> Flag:
    """Return whether the measure depends on variance that `Implicit` damps.

    `Implicit` leaves out the part of a step's noise that the Wiener increment does not
    determine. The test linearises the drift at a few final states, draws increments with
    and without that part, and compares the means of the measure after each.
    """
    t, num_noises = probes.times[-1], dynamics.num_noises

    def sums(x: State, number: Array) -> Array:
        """Return the mean change of the measure at `x`, its scatter, and the mean size."""
        root = root_of_increment(dynamics, t, dt, x)
        draws = normals(jnp.full(2, number), jnp.arange(_NUM_DRAWS), root.shape[1], x.dtype)
        increments = jnp.stack(
            [matmul(root, draws).T, matmul(root[:, :num_noises], draws[:num_noises]).T]
        )
        states = x[None, None, None] + finite(jnp.stack([increments, -increments]))
        values = jax.vmap(jax.vmap(functools.partial(entries, measure, t)))(states)
        exact, damped = jnp.mean(values, axis=0)
        changes = finite(exact - damped)
        sizes = finite(jnp.mean(jnp.abs(values), axis=(0, 1)))
        scatter = jnp.abs(changes - jnp.mean(changes, axis=0, keepdims=True))
        return jnp.mean(jnp.stack([changes, scatter, sizes]), axis=1)

    rows = probes.last[:_NUM_STATES], jnp.arange(_NUM_STATES, dtype=jnp.uint32)
    change, scatter, size = jnp.abs(jnp.mean(lax.map(lambda r: sums(*r), rows), axis=0))
    chance = 6 * scatter / (_NUM_STATES * _NUM_DRAWS) ** 0.5
    # The final states already contain one such increment, which doubles `size`.
    return jnp.any(change > jnp.maximum(MAX_ERROR / 2 * size, chance))


def distorts_covariance(
    scheme: Exponential, dynamics: Dynamics, measure: Measure, probes: Probes, dt: Time
) -> Flag:
    """Return whether the measure depends on covariance that `Exponential` gets wrong."""
    t = probes.times[-1]
    changes, values = covariance_changes(scheme, dynamics, measure, probes, dt, t)
    if scheme.linear.has_matrix and not scheme.linear.has_grid:
        # The modes of a matrix are not the far tail of a spectrum, so each entry is judged
        # alone.
        return jnp.any(entry_margins(changes, values) > 0)
    return jnp.any(margins(jax.eval_shape(measure, t, probes.last[0]), changes, values) > 0)


def covariance_changes(
    scheme: Exponential,
    dynamics: Dynamics,
    measure: Measure,
    probes: Probes,
    dt: Time,
    t: Time,
) -> tuple[Inexact[Array, "draws entries"], Inexact[Array, "draws entries"]]:
    """Return samples of the measure's error under `Exponential`, and of the measure.

    A step should add the covariance `integral of exp(L s) b b' exp(L' s) ds`, for the
    linear part `L` and the diffusion `b`. Where the scheme does not compute that in full, a
    factor for each mode stands in for it. The test takes the integral by quadrature, and
    weighs the difference by the curvature of the measure.
    """
    prepared = scheme.prepared(dynamics, t, dt)
    nodes, weights = _graded_rule(dt * scheme.fastest_rate(dynamics, t, probes.last[0]))

    def error(x: State, noise: Noise) -> tuple[Inexact[Array, " entries"], Array]:
        """Return a one-draw estimate of the measure's error in a step, and the measure."""
        increment = dynamics.diffusion.increment(t, dt, x)(noise)
        if scheme.mode_noise is not None:
            on_points = functools.partial(scheme.linear.white, scheme.mode_noise)
            (noise,) = jax.linear_transpose(on_points, noise)(noise)
        approximate = prepared.increment(
            dynamics, prepared.response(dynamics, t, dt, x), noise
        )
        carried = jax.vmap(lambda s: scheme.flow(dynamics, t, dt, s, increment, 0 * x))(
            nodes
        )
        moves = _REACH * jnp.vstack(
            [0 * x, approximate, jnp.sqrt(weights)[:, None] * carried]
        )
        values = entries(measure, t, x[None] + jnp.vstack([moves, -moves]))
        means = jnp.mean(jnp.stack(jnp.split(values, 2)), axis=0)
        curvatures = (means[1:] - means[:1]) / _REACH**2
        change = finite(jnp.sum(curvatures[1:], axis=0) - curvatures[0])
        return jnp.where(scheme.passage.is_exact_at(t, x), 0, change), finite(values[0])

    states = jnp.tile(probes.last, (_NUM_REPEATS, 1))
    paths = jnp.arange(len(states))
    noises = signs(jnp.zeros(2, jnp.uint32), paths, dynamics.num_noises, dt.dtype)
    changes, values = lax.map(lambda row: error(*row), (states, noises.T))
    if scheme.linear.has_matrix and not scheme.linear.has_grid:
        # The error accumulates over the lifetime of a mode that turns.
        duration = probes.times[-1] - probes.times[0]
        changes *= jnp.maximum(memory_of_turns(scheme.linear, dt, duration), 1)
    return changes, values


def _graded_rule(fastest: Scalar) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Return the nodes and weights of a geometrically graded quadrature rule on [0, 1].

    The rule suits `exp(-z s)` for `z` up to twice `fastest`.
    """
    shortest = 1 / (16 * jnp.maximum(lax.stop_gradient(fastest), 1))
    edges = shortest ** jnp.linspace(1, 0, _NUM_NODES + 1, dtype=shortest.dtype)
    return jnp.sqrt(edges[1:] * edges[:-1]), jnp.diff(edges.at[0].set(0))
