"""A part of a result that is traced only if it is used."""

from collections.abc import Callable
from typing import Any, Self

import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree


@jax.tree_util.register_pytree_node_class
class Deferred:
    """A pytree that holds one `value`, or computes it when it is first read or flattened.

    The compiler would drop an unused value too, but only after its computation was traced.
    `grad` and `vmap` without `jit` would even run that computation.
    """

    def __init__(self, value: PyTree = None):
        self._value, self._compute, self._trace = value, None, None

    def defer(self, compute: Callable[[], PyTree]) -> None:
        """Take the value from `compute()`, which is called only when it is needed."""
        self._compute, self._trace = compute, get_opaque_trace_state()

    @property
    def value(self) -> PyTree:
        if self._compute is None:
            return self._value
        value = self._compute()
        # A value that is computed in an inner trace, such as a branch, must not outlive it.
        if get_opaque_trace_state() == self._trace:
            self._value, self._compute, self._trace = value, None, None
        return value

    def tree_flatten(self) -> tuple[tuple[PyTree], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        return cls(*children)

    def __repr__(self) -> str:
        return repr(self._value) if self._compute is None else "<not yet computed>"
