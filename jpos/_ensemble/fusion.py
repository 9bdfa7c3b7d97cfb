"""Control over what XLA's CPU back end fuses."""

from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree


def materialised(arrays: PyTree) -> PyTree:
    """The same arrays, computed once into memory before anything reads them.

    Left alone, XLA copies long elementwise chains into each consumer, and into
    reductions, where it does not vectorise them. This halves the time of a step.
    """
    return _materialised(arrays) if jax.default_backend() == "cpu" else arrays


@jax.jit
def _copy(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda array: array * 1, arrays)


@jax.custom_jvp
def _materialised(arrays: PyTree) -> PyTree:
    # `lax.optimization_barrier` is removed before fusion in JAX 0.10; a call is not.
    with set_xla_metadata(inlineable="false"):
        return _copy(arrays)


@_materialised.defjvp
def _materialised_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    return _materialised(*primals), tangents[0]
