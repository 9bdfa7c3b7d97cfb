"""What a function computes at the moment of a call."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .. import _checks
from .form import Form, form_of


class Snapshot(eqx.Module):
    """A function as the `form` of its trace, and the `numbers` that it read.

    The numbers are the leaves of this pytree, wherever they came from: `args`, a closure, a
    global, an attribute or the source. So a program that is compiled for one snapshot
    serves all others of its form, and a later edit of the function's data changes neither.
    """

    numbers: list[Any]
    form: Form = eqx.field(static=True)
    types: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., PyTree], data: PyTree, *example: PyTree) -> Self:
        """Trace `function(data, *arguments)` for arguments like the `example`. It sees the
        floats and arrays in `data` as JAX arrays."""
        arrays, rest = eqx.partition(_checks.dynamic(data), eqx.is_array)
        closed, output = jax.make_jaxpr(
            lambda arrays, *arguments: function(eqx.combine(arrays, rest), *arguments),
            return_shape=True,
        )(jax.tree.map(_unsharded, arrays), *example)
        form, numbers = form_of(closed, jax.tree.leaves(arrays))
        types = tuple(leaf.dtype for leaf in jax.tree.leaves(example))
        return cls(numbers, form, types, jax.tree.structure(output))

    def __call__(self, *arguments: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(arguments), self.types, strict=True)
        leaves = [a if a.dtype == dtype else a.astype(dtype) for a, dtype in pairs]
        return self.structure.unflatten(map(jnp.asarray, self.form(leaves, self.numbers)))


def _unsharded(array: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(array)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
