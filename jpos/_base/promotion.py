"""Independence from the user's setting of JAX's dtype promotion."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with JAX's standard promotion, even if the user's is `"strict"`.

    Entry points need this decorator. So do custom derivative rules, which JAX may call
    after the entry point has returned.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped
