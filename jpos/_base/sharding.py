"""Support for JAX's explicit mesh axes, which make sharding part of an array's type."""

from typing import Any

import jax
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import PyTree


def gathered(tree: PyTree) -> PyTree:
    """Replicate every array in `tree` that is sharded over explicit mesh axes.

    Otherwise all code, the user's too, would have to name a sharding to index or multiply
    such arrays.
    """

    def replicated(leaf: Any) -> Any:
        if not (isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)):
            return leaf
        sharding: Any = getattr(leaf, "sharding", jax.typeof(leaf).sharding)
        return jax.reshard(leaf, jax.NamedSharding(sharding.mesh, jax.P()))

    return jax.tree.map(replicated, tree)


def concrete_mesh_in_use(tree: PyTree) -> Mesh:
    """Return the mesh that `mesh_in_use` chooses, together with its devices.

    Outside of a trace each operation needs the devices, which an abstract mesh lacks.
    """
    context = jax.sharding.get_mesh()
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    explicit = (a for a in arrays if jax.typeof(a).sharding.mesh.explicit_axes)
    shardings: list[Any] = [array.sharding for array in explicit]
    return shardings[0].mesh if context.empty and shardings else context


def mesh_in_use(tree: PyTree) -> AbstractMesh:
    """Return the context's mesh or, if none is set, the explicit mesh of a leaf."""
    context = jax.sharding.get_abstract_mesh()
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if context.empty and mesh.explicit_axes), context)
