"""Targets from the scheme's own step, averaged over the noise by a random cubature.

Each trajectory has its own degree-3 spherical-radial rule (Genz and Monahan, 1998): the
origin, and both ends of `k` random orthogonal axes of a random length. The rule is exact
for cubics and unbiased for every function, so a kink adds no bias.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jpos._base.ensemble import dot, each
from jpos._base.random.streams import exponentials
from jpos._base.state import Noise, Noises, States
from jpos._base.types import Vector
from jpos._base.xla import materialised
from jpos._step.step import TARGETS, Step

from .basis import Constraints

Weights = Float[Array, " samples"]


def cubature_targets(step: Step, noise: Noises, constraints: Constraints) -> Vector:
    """Return an unbiased estimate of the constraints' expected means after the step."""

    def term(states: States, weights: Weights) -> Vector:
        z = materialised(each(constraints.features)(states))
        return constraints.space.means(z, step.ensemble, weights)

    return sum_over_nodes(step, noise, term)


def sum_over_nodes(
    step: Step, noise: Noises, term: Callable[[States, Weights], PyTree]
) -> PyTree:
    """Return the sum of `term(states, weights)` over the nodes of the cubature.

    `states` are the ends of the step with a node as its noise, and `weights` holds that
    node's weight for each trajectory.
    """
    num_noises, dtype = step.dynamics.num_noises, step.states.dtype
    # The squared length must be chi-squared with k + 2 degrees of freedom. The step's
    # own noise supplies k of them and a direction, which saves drawing more.
    noise_square = dot(noise, noise)
    radius_square = materialised(noise_square + 2 * step.draw(exponentials, TARGETS, 1)[0])
    mirror = noise * lax.rsqrt(jnp.maximum(noise_square, jnp.finfo(dtype).tiny))[None]

    # Each path reflects these axes across the plane normal to its own noise. In one or two
    # dimensions that alone makes each axis uniform, and in more they are rotated first.
    axes = jnp.eye(num_noises, dtype=dtype)
    if num_noises > 2:
        words = step.stream(TARGETS, 1)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        with jax.default_matmul_precision("highest"):
            axes = jax.random.orthogonal(key, num_noises, dtype=dtype)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def at_node(axis: Noise) -> PyTree:
        direction = axis[:, None]
        if num_noises > 1:
            direction -= 2 * mirror * dot(direction, mirror)[None]
        weights = jnp.where(
            jnp.any(axis != 0), 1 / (2 * radius_square), 1 - num_noises / radius_square
        )
        return term(
            *materialised((step.take(jnp.sqrt(radius_square)[None] * direction), weights))
        )

    @jax.checkpoint
    def visit(total: PyTree, axis: Noise) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, at_node(axis)), None

    nodes = jnp.concatenate([jnp.zeros_like(axes[:1]), axes, -axes])
    zero = jax.tree.map(jnp.zeros_like, at_node.eval_shape(nodes[0]))
    return lax.scan(visit, zero, nodes)[0]
