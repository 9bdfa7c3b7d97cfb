"""What a function computes at the moment of a call."""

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
_LIBRARIES = Path(jax.__file__).parent, Path(__file__).parents[1]


class Snapshot(eqx.Module):
    """A function as the `form` of its trace, and the `numbers` that it read.

    The numbers are the leaves of this pytree, wherever they came from: `args`, a closure, a
    global, an attribute or the source. So a program that is compiled for one snapshot
    serves all others of its form, and a later edit of the function's data changes neither.
    Any `offset` is added to the first argument, which is then a time.
    """

    numbers: list[Any]
    form: Form = eqx.field(static=True)
    types: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    offset: Any = None

    @classmethod
    def of(cls, function: Callable[..., PyTree], data: PyTree, *example: PyTree) -> Self:
        """Trace `function(data, *arguments)` for arguments like the `example`. It sees the
        floats and arrays in `data` as JAX arrays."""
        arrays, rest = eqx.partition(checks.dynamic(data), eqx.is_array)
        shapes, given = jax.tree.map(_unsharded, arrays), jax.tree.leaves(arrays)
        precision = jax.config.values["jax_default_matmul_precision"] or "highest"

        def traced() -> tuple[Any, PyTree, Form, list[Any]]:
            # By default, accelerators round the factors of a product to a few digits.
            with jax.default_matmul_precision(precision):
                closed, output = jax.make_jaxpr(
                    lambda arrays, *others: function(eqx.combine(arrays, rest), *others),
                    return_shape=True,
                )(shapes, *example)
                return closed, output, *form_of(closed, given)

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
    """Whether JAX may have taken a part of the trace from its cache, with the globals that
    the part read when it was first traced.

    JAX caches a function that was handed to `jit`, `cond`, `scan` and their like. Only
    such a trace is made again, because JAX keeps every uncached trace of its own functions.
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
