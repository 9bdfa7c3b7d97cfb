"""Helpers for custom derivative rules, which see only a function's explicit arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree


def expose_closure(
    function: Callable[[Any], Any], example: PyTree
) -> tuple[Callable[[Any, list[Array]], Any], list[Array]]:
    """Turn the arrays that `function` closes over into a second argument.

    Return the converted function, traced for inputs like `example`, and those arrays.
    """
    closed, output = jax.make_jaxpr(function, return_shape=True)(example)
    structure = jax.tree.structure(output)

    def explicit(value: PyTree, arrays: list[Array]) -> PyTree:
        results = jax.core.eval_jaxpr(closed.jaxpr, arrays, *jax.tree.leaves(value))
        return jax.tree.unflatten(structure, results)

    return explicit, [jnp.asarray(array) for array in closed.consts]


def jvp_of_varied(function: Callable[[Any], Any], primals: PyTree, tangents: PyTree) -> Any:
    """Apply `jax.jvp` with respect to the leaves whose tangents are not symbolic zeros."""
    leaves, structure = jax.tree.flatten(primals)
    changes = enumerate(jax.tree.leaves(tangents))
    varied = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}

    def of_varied(values: dict[int, Array]) -> Any:
        return function(
            structure.unflatten(values.get(*pair) for pair in enumerate(leaves))
        )

    return jax.jvp(of_varied, ({i: leaves[i] for i in varied},), (varied,))
