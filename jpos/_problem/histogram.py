"""A measure whose mean is a histogram of the probability density."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jpos._base import checks
from jpos._base.state import UserFunction, as_arrays

# For derivatives, an edge is a logistic curve whose scale is this fraction of a bin.
_BLUR = 1 / 8
_IS_BLURRED = contextvars.ContextVar("is_blurred", default=True)


class Histogram(eqx.Module):
    """A `measure` whose mean is the probability density in each bin.

    The density is the bin's probability over its width, so paths outside the `edges` count
    towards no bin. As in NumPy, a bin includes its left edge, and the last bin both edges.

    In `solve` the derivatives are those of the density, as for any measure with steps. If
    you call the histogram yourself, they are those of edges that are blurred over a quarter
    of a bin.

    Attributes:
        edges: The increasing edges of the bins, which are one more than the bins.
        of: A function `f(t, x, args)` that returns one real number. By default, the state.
    """

    edges: Float[Array, " edges"]
    of: UserFunction | None

    def __init__(self, edges: Any, of: UserFunction | None = None):
        array = checks.array(edges)
        is_list = checks.is_real_vector(array) and array.size > 1
        if not is_list or not (checks.is_traced(array) or _is_increasing(array)):
            raise ValueError(
                "`edges` must be two or more finite, increasing numbers, such as "
                f"`jnp.linspace(-3, 3, 31)`, not {edges!r}."
            )
        if of is not None:
            checks.function("of", of)
        self.edges, self.of = array, of

    def __call__(self, t: Any, x: PyTree, args: PyTree) -> Float[Array, " bins"]:
        chosen = x if self.of is None else checks.call("of", self.of, t, x, args)
        value = _one_number(chosen)
        edges = jnp.asarray(self.edges, value.dtype)
        widths = jnp.diff(edges)
        beyond = jnp.append(value >= edges[:-1], value > edges[-1])
        if _IS_BLURRED.get():
            steps = _blurred(beyond, value, edges, widths)
        else:
            steps = jnp.where(jnp.isnan(value), value, beyond.astype(value.dtype))
        return (steps[:-1] - steps[1:]) / jnp.where(widths > 0, widths, 0)


@contextlib.contextmanager
def sharp_histograms() -> Iterator[None]:
    """Trace histograms with unblurred edges within this context.

    The context is for a caller that supplies the derivatives of step functions itself.
    """
    token = _IS_BLURRED.set(False)
    try:
        yield
    finally:
        _IS_BLURRED.reset(token)


def _blurred(beyond: Array, value: Array, edges: Array, widths: Array) -> Array:
    """Return the indicators `beyond`, with the derivatives of logistic curves."""
    narrower = jnp.minimum(jnp.append(widths, widths[-1]), jnp.append(widths[0], widths))
    blurred = jax.nn.sigmoid((value - edges) / lax.stop_gradient(_BLUR * narrower))
    # The second term is zero. It carries the derivative, and a NaN that would be lost.
    return beyond.astype(value.dtype) + (blurred - lax.stop_gradient(blurred))


def _is_increasing(edges: np.ndarray) -> bool:
    return bool(np.all(np.isfinite(edges)) and np.all(np.diff(edges) > 0))


def _one_number(tree: PyTree) -> Float[Array, ""]:
    """Return the single real number in `tree` as a scalar, or raise an error."""
    leaves = jax.tree.leaves(as_arrays(tree))
    if [leaf.size for leaf in leaves] != [1] or jnp.iscomplexobj(leaves[0]):
        shapes = ", ".join(f"{leaf.dtype}{list(leaf.shape)}" for leaf in leaves)
        raise ValueError(
            f"`Histogram` needs one real number from each path, but got {shapes}. Choose "
            "it with `of`, as in `Histogram(edges, of=lambda t, x, args: x[0])`."
        )
    return leaves[0].reshape(()) * 1.0
