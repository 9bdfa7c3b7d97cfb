"""Whether what a user's function returns fits the state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._state import Layout, as_arrays


def like_state(
    name: str, value: PyTree, layout: Layout, is_matrix: bool = False
) -> list[Array]:
    """One array for each leaf of the state, or an error if `value` does not fit."""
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
