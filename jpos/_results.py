"""Outcomes, and how a failure becomes an exception, also under `jit`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from . import _checks


class RESULTS(eqx.Enumeration):
    """Outcomes. Compare with `==`; `RESULTS[result]` is the message."""

    successful = ""
    nonfinite = (
        "A state or a measured value is not finite. Try more steps, and keep roots and "
        "logarithms inside their domain, as in `sqrt(maximum(x, 0))`."
    )
    invalid_times = "`t1` must be later than `t0`, and all of `ts` between them."
    not_converged = (
        "The `targets` were not met. Check that some distribution has them, or use more "
        "samples, fewer observables or a larger `max_iterations`."
    )
    max_seconds_reached = (
        "`max_seconds` ran out before the tolerance was met. `error` is what was reached."
    )
    precision_limit = (
        "The tolerance is below the rounding error. `error` is what was reached; float32 "
        'users can set `jax.config.update("jax_enable_x64", True)`.'
    )


NAMES = (
    "successful",
    "nonfinite",
    "invalid_times",
    "not_converged",
    "max_seconds_reached",
    "precision_limit",
)


def name_of(result: Any) -> str:
    return next(name for name in NAMES if np.all(result == getattr(RESULTS, name)))


def throw_if_failed(
    output: PyTree, result: Any, detail: Array, describe: Callable[[Any], str]
) -> PyTree:
    """Return `output`, or raise the result's message followed by `describe(detail)`."""

    def check(result: Any, detail: Any) -> np.bool_:
        name = name_of(result)
        if name != "successful":
            raise RuntimeError(
                f"{RESULTS[getattr(RESULTS, name)]} {describe(detail)}With `throw=False` "
                f"this is returned as `RESULTS.{name}`."
            )
        return np.True_

    if not _checks.is_traced((result, detail)):
        check(result, detail)
        return output
    passed = jax.pure_callback(
        check,
        jax.ShapeDtypeStruct((), bool),
        result,
        jax.lax.stop_gradient(detail),
        vmap_method="sequential",
    )
    # Every output depends on the check, so the compiler cannot remove it.
    return jax.tree.map(lambda leaf: jnp.where(passed, leaf, jnp.zeros_like(leaf)), output)
