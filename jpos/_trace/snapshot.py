"""A user's function, frozen as a pytree at the moment when it is handed to jpos."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import equinox as eqx
import jax
import jax.extend.core as core
import jax.numpy as jnp
from jaxtyping import PyTree

from jpos._base import checks

from .form import Form, form_of
from .interpreter import nested

# Under a new value of this context, JAX reuses no earlier trace.
_UNCACHED = jax.make_user_context()
# The source folders of JAX and of jpos.
_LIBRARIES = Path(jax.__file__).parent, Path(__file__).parents[1]


class Snapshot(eqx.Module):
    """A function as the operations of its jaxpr, and the numbers that it read.

    The numbers are leaves of this pytree, wherever they came from: `args`, a closure, a
    global, an attribute or the source. So a program that is compiled for one snapshot
    serves all others of the same form, and a later edit of the function's data changes
    neither the snapshot nor the program.

    Attributes:
        numbers: The arrays that fill the slots of `form`.
        form: The operations of the function.
        types: The dtypes that the leaves of the arguments are cast to.
        structure: The pytree structure of the result.
        offset: If not `None`, a shift that is added to the first argument, which is then a
            time.
    """

    numbers: list[Any]
    form: Form = eqx.field(static=True)
    types: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    offset: Any = None

    @classmethod
    def of(cls, function: Callable[..., PyTree], data: PyTree, *example: PyTree) -> Self:
        """Trace `function(data, *arguments)` for arguments shaped like `example`.

        The function sees the floats and arrays in `data` as JAX arrays.
        """
        arrays, static = eqx.partition(checks.dynamic(data), eqx.is_array)
        shapes, data_leaves = jax.tree.map(_unsharded, arrays), jax.tree.leaves(arrays)
        precision = jax.config.values["jax_default_matmul_precision"] or "highest"

        def traced() -> tuple[Any, PyTree, Form, list[Any]]:
            # By default, accelerators round the factors of a product to a few digits.
            with jax.default_matmul_precision(precision):
                closed, output = jax.make_jaxpr(
                    lambda arrays, *arguments: function(
                        eqx.combine(arrays, static), *arguments
                    ),
                    return_shape=True,
                )(shapes, *example)
                return closed, output, *form_of(closed, data_leaves)

        closed, output, form, numbers = traced()
        if _may_be_stale(closed):
            with _UNCACHED(object()):
                _, output, fresh, numbers = traced()
            # A new trace has new callbacks, which alone are no reason to compile again.
            form = form if repr(fresh.key) == repr(form.key) else fresh
        types = tuple(leaf.dtype for leaf in jax.tree.leaves(example))
        return cls(numbers, form, types, jax.tree.structure(output))

    @property
    def reads_time(self) -> bool:
        """Whether the first argument is a real number that the function uses."""
        return self.types[0].kind == "f" and self.form.reads(0)

    def __call__(self, *arguments: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(arguments), self.types, strict=True)
        leaves = [a if a.dtype == dtype else a.astype(dtype) for a, dtype in pairs]
        if self.offset is not None:
            leaves[0] += self.offset
        return self.structure.unflatten(map(jnp.asarray, self.form(leaves, self.numbers)))


def _may_be_stale(closed: Any) -> bool:
    """Return whether a jaxpr has a `cond`, or an inner jaxpr of a user's function.

    JAX caches the trace of a function that was handed to `jit`, `cond`, `scan` and their
    like, with the globals that it read at first. So such a jaxpr may be out of date. Inner
    jaxprs from JAX or jpos read no globals of the user. They are exempt, because tracing
    past the cache has a price: JAX keeps every such trace of its own functions in memory.
    """

    def is_of_a_library(inner: Any) -> bool:
        source = Path(inner.debug_info.func_filename or "")
        return any(map(source.is_relative_to, _LIBRARIES))

    # The branches of `jnp.piecewise` are wrappers of JAX's own around the user's.
    return any(
        eqn.primitive.name == "cond"
        or not all(map(is_of_a_library, core.jaxprs_in_params(eqn.params)))
        for eqn in nested(closed.eqns)
    )


def _unsharded(array: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(array)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
