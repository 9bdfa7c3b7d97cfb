"""Checks that the outputs of the user's functions fit the state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jpos._base import checks
from jpos._base.state import Layout, State, StateFunction, Time, as_arrays
from jpos._trace.interpreter import can_trace
from jpos._trace.trace import Traced, trace


def like_state(
    name: str, value: PyTree, layout: Layout, is_matrix: bool = False
) -> list[Array]:
    """Return `value` as one array for each leaf of the state, or raise if it does not fit.

    A scalar serves for any leaf, and is not broadcast. With `is_matrix`, each array must
    instead have the shape of its leaf plus a last axis for the noises.
    """
    if jax.tree_util.treedef_is_leaf(layout.structure) and isinstance(value, list | tuple):
        value = jnp.asarray(value)
    leaves, structure = jax.tree.flatten(as_arrays(value))
    if jax.tree_util.treedef_is_leaf(structure) and leaves and leaves[0].ndim == 0:
        leaves = leaves * len(layout.shapes)
    elif structure != layout.structure:
        raise ValueError(
            f"`{name}` must return the structure of the state, {layout.structure}, but "
            f"returned {structure}."
        )
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        if not is_matrix and leaf.shape not in ((), shape):
            hint = ' For a matrix, set noise="matrix".' if name == "diffusion" else ""
            raise ValueError(
                f"`{name}` must return a scalar or the shape of the state, {shape}, but "
                f"returned the shape {leaf.shape}.{hint}"
            )
        if is_matrix and (leaf.ndim == 0 or leaf.shape != shape + leaves[0].shape[-1:]):
            raise ValueError(
                f'With noise="matrix", `{name}` must return the shape {shape} + (k,), '
                f"with the same k throughout, but returned the shape {leaf.shape}. For "
                'one Wiener process per component, set noise="diagonal".'
            )
    complex_dtype = jnp.promote_types(layout.dtype, jnp.complex64)
    return [
        leaf.astype(complex_dtype if jnp.iscomplexobj(leaf) else layout.dtype)
        for leaf in leaves
    ]


def as_state(name: str, value: PyTree, layout: Layout) -> State:
    """Return `value` as a flat state, or raise if it is complex where the state is real."""
    leaves = like_state(name, value, layout)
    if layout.widened(list(map(jnp.iscomplexobj, leaves))) != layout:
        raise ValueError(
            f"`{name}` returns complex values for a real state. Make `initial` complex, as "
            "in `jpos.Point(0j)`."
        )
    return layout.flatten(leaves)


def state_map(apply: StateFunction, layout: Layout) -> Traced:
    """Trace the `apply` of an update or a reset, as a map between flat states."""

    def flat(t: Time, x: State) -> State:
        return as_state("apply", apply(t, x), layout)

    return trace(flat, *layout.example())


def level_function(name: str, function: StateFunction, layout: Layout) -> Traced:
    """Trace a function whose zero set is a wall or a manifold.

    The result maps a time and a flat state to a real vector. A function without a
    reverse-mode derivative is refused.
    """

    def flat(t: Time, x: State) -> Array:
        value = function(t, x)
        return checks.real_output(name, value, max_ndim=1).astype(layout.dtype).reshape(-1)

    traced = trace(flat, *layout.example())
    if not can_trace(jax.jacrev(traced.function, (0, 1)), *layout.example()):
        raise ValueError(
            f"`{name}` needs a gradient, which a callback or a `while_loop` does not have. "
            "Give it a `custom_jvp`."
        )
    return traced
