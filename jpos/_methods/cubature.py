"""Targets from the scheme's own step, averaged over the noise by a random cubature.

Each trajectory has its own degree-3 spherical-radial rule (Genz and Monahan, 1998): the
origin, and both ends of `k` random orthogonal axes of a random length. The rule is exact
for cubics and unbiased for every function, so a kink adds no bias.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._ensemble import Rows, dot, each
from .._fusion import stored
from .._noise import substream
from .._sde import Noise, State
from .base import TARGETS, Noises, Step


def conditional_means(step: Step, function: Callable[[State], Rows]) -> Rows:
    """For each trajectory, an estimate of the mean of `function` after the step."""
    count, dtype = step.dynamics.num_noises, step.states.dtype
    draws = step.normals(TARGETS, count + 2)
    square = dot(draws, draws)
    mirror = draws[:count] * lax.rsqrt(dot(draws[:count], draws[:count]))[None]

    # In one or two dimensions a random mirror alone makes each axis uniform.
    axes = jnp.eye(count, dtype=dtype)
    if count > 2:
        words = substream(step.stream, TARGETS, 1)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        with jax.default_matmul_precision("highest"):
            axes = jax.random.orthogonal(key, count, dtype=dtype)

    def values(noise: Noises) -> Rows:
        return each(function)(stored(step.take(stored(noise))))

    centre = values(jnp.zeros_like(step.noise))

    @each
    def add_node(total: Rows, node: Rows, centre: Rows, square: jax.Array) -> Rows:
        return jax.tree.map(lambda s, a, b: s + (a - b) / (2 * square), total, node, centre)

    @jax.checkpoint
    def visit(total: Rows, axis: Noise) -> tuple[Rows, None]:
        reflected = axis[:, None] - 2 * mirror * dot(axis[:, None], mirror)[None]
        return add_node(
            total, values(jnp.sqrt(square)[None] * reflected), centre, square
        ), None

    return lax.scan(visit, centre, jnp.concatenate([axes, -axes]))[0]
