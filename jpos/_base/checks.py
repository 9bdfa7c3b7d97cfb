"""Checks and conversions of the arguments that several entry points share.

Most functions take the `name` of the user's argument, for the error message.
"""

import inspect
import math
import sys
import warnings
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

# What JAX raises when a tracer is used where a concrete value is needed.
_NEEDS_A_NUMBER = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf of `tree` is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a callback so that it receives NumPy arrays.

    A JAX operation inside a callback deadlocks if the caller has meanwhile filled the
    device's queue.
    """
    return lambda *args: function(*jax.tree.map(np.asarray, args))


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` that points at the line which called the package."""
    package, frame, level = str(Path(__file__).parents[1] / "_"), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def count(name: str, value: Any) -> int:
    """Return `value` as a positive integer. A whole float, such as `1e5`, is accepted."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` sets the size of arrays, so it cannot be traced. Pass a Python "
            "integer, or mark it as static in `jit`."
        )
    number = np.asarray(value)
    if not (
        number.shape == ()
        and number.dtype.kind in "iuf"
        and 1 <= number < 2**31
        and number % 1 == 0
    ):
        raise ValueError(
            f"`{name}` must be a positive integer below 2**31, but is {value!r}."
        )
    return int(number)


def positive(name: str, value: Any) -> float:
    """Return `value` as a positive float, which may be infinite."""
    if isinstance(value, jax.Array) and not is_traced(value) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise ValueError(f"`{name}` must be a positive number, but is {value!r}.")
    return float(value)


def finite(name: str, value: Any) -> float:
    """Return `value` as a positive, finite float."""
    if (number := positive(name, value)) == math.inf:
        raise ValueError(f"`{name}` must be finite, but is {value!r}.")
    return number


def array(value: Any) -> Any:
    """Return `value` as an array, with integers converted to floats."""
    # NumPy keeps all digits, whether or not float64 is switched on yet.
    result: Any = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    return result.astype(float) if result.dtype.kind in "iu" else result


def may_be_finite(values: Any) -> bool:
    """Return whether an array is real or complex, and either traced or all finite."""
    return values.dtype.kind in "fc" and (is_traced(values) or np.isfinite(values).all())


def is_real_vector(values: Any) -> bool:
    return values.ndim == 1 and values.dtype.kind == "f"


def numbers(name: str, value: Any) -> Any:
    """Return `value` as an array of finite real or complex numbers."""
    if not may_be_finite(result := array(value)):
        raise ValueError(f"`{name}` must hold finite numbers, but is {value!r}.")
    return result


def choice(name: str, value: Any, options: tuple[str, ...]) -> None:
    if value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"`{name}` must be one of {listed}, but is {value!r}.")


def instance(name: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be an object like `{example}`, not {value!r}.")


def several(name: str, value: Any, kind: Any, example: str) -> tuple[Any, ...]:
    """Return a tuple from `None`, one object of type `kind`, or a list of such objects."""
    items = () if value is None else value if isinstance(value, list | tuple) else (value,)
    for item in items:
        instance(name, item, kind, example)
    return tuple(items)


def function(name: str, value: Any, arguments: str = "t, x, args") -> None:
    if not callable(value):
        raise TypeError(
            f"`{name}` must be a function `f({arguments})`, not {value!r}. For a "
            f"constant, write `lambda {arguments}: 1.0`."
        )


def real_output(name: str, value: Any, max_ndim: int) -> Array:
    """Return the output of a user's function as a real array of at most `max_ndim` axes."""
    is_array = not isinstance(value, dict | type(None))
    result = jnp.asarray(value) if is_array else jnp.zeros(0)
    if result.ndim > max_ndim or not result.size or result.dtype.kind not in "iuf":
        shapes = jax.tree.map(jax.typeof, value)
        wanted = "a real scalar or 1-D array" if max_ndim else "one real number"
        raise ValueError(f"`{name}` must return {wanted}, but returned {shapes}.")
    return result


def call(
    name: str, function: Callable[..., Any], *args: Any, arguments: str = "t, x, args"
) -> Any:
    """Call a user's `function`, with a plain error if it cannot be called or traced."""
    try:
        return function(*args)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` tests a traced value with Python's `if`, `and`, `or`, `min` or "
            "`max`. Write `jnp.where(condition, a, b)`, `&`, `|`, `jnp.minimum` or "
            "`jnp.maximum`."
        ) from error
    except _NEEDS_A_NUMBER as error:
        raise TypeError(
            f"`{name}` hands a traced value to NumPy, `math` or a Python number or list. "
            "Use `jax.numpy` instead, as in `jnp.interp`, `jnp.exp` and "
            "`jnp.asarray(table)[i]`."
        ) from error
    except TypeError as error:
        if _may_take(function, args):
            raise
        raise TypeError(
            f"`{name}` has the wrong parameters. Write it as `f({arguments})`, also if it "
            "does not use them all."
        ) from error


def _may_take(function: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    """Return whether `args` fit the signature of `function`, or it has no signature."""
    try:
        inspect.signature(function).bind(*args)
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True


def key(value: Any) -> PRNGKeyArray:
    """Return a typed JAX random key, from a typed key or a legacy `uint32` one."""
    dtype, shape = getattr(value, "dtype", None), getattr(value, "shape", None)
    if dtype is not None:
        if jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
            return value
        if dtype == np.uint32 and shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(value), impl="threefry2x32")
    raise TypeError(
        f"`key` must be one JAX random key, such as `jax.random.key(0)`, not {value!r}."
    )


def interval(t0: Any, t1: Any) -> tuple[Array, Array]:
    """Check `t0` and `t1`, and return them as arrays.

    The values of traced times are checked later, when the solver runs.
    """
    for name, value in (("t0", t0), ("t1", t1)):
        number = value if is_traced(value) else np.asarray(value)
        if np.shape(number) != () or np.dtype(number.dtype).kind not in "iuf":
            raise ValueError(f"`{name}` must be one real number, but is {value!r}.")
    start, end = jnp.asarray(t0, float), jnp.asarray(t1, float)
    if not is_traced((t0, t1)) and not -math.inf < float(t0) < float(t1) < math.inf:
        raise ValueError(
            f"`t1` must be finite and later than `t0`, but t0 = {t0} and t1 = {t1}."
            + " For a steady state, use `estimate`." * (float(t1) == math.inf)
        )
    return start, end


def dynamic(tree: PyTree) -> PyTree:
    """Turn Python floats into arrays, so that a new value causes no recompilation."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float | complex) else leaf,
        tree,
    )
