"""The outcomes of a computation, and the exceptions for failures, also under `jit`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jpos._base import checks
from jpos._run.setup.pulses import MAX_TRACED_PULSES
from jpos._step.events.events import MAX_LINEAR_CHANGE
from jpos._step.events.gillespie import MAX_JUMPS
from jpos._step.events.resetting import MAX_RESETS


class RESULTS(eqx.Enumeration):
    """The outcome of a computation: success, or the reason for a failure.

    Compare outcomes with `==`. `RESULTS[result]` is the message.
    """

    successful = ""
    nonfinite = (
        "A state or a measured value is not finite. Try more steps, and keep roots and "
        "logarithms inside their domain, as in `sqrt(maximum(x, 0))`, or state the "
        "`support`. If the equation is stiff, move its fast linear part to "
        "`SDE(..., linear=...)`, or use `scheme=jpos.Implicit()`."
    )
    invalid_times = (
        "`t1` must be later than `t0`, and all of `ts` between them. Any `step_ts` must "
        "increase from `t0` to `t1`. Under `jit`, a function of `sde` may have at most "
        f"{MAX_TRACED_PULSES} very short pulses whose ends are not in `breakpoints`."
    )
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
    unreliable = (
        "The value may be wrong, by an amount that has no known bound. "
        '`settings["reason"]` says why, and what to try.'
    )
    step_not_solved = (
        "An implicit step found no stable solution, or met a mode that grows too fast for "
        "it. Try more steps, and check that `drift` is continuous, that it and "
        "`diffusion` are finite, and that no path blows up."
    )
    start_outside = (
        "A path starts outside the domain of `boundary`. Choose an `initial` that lies "
        "inside: `distance` is positive there, and `low` is below `high`. To stop such "
        'paths at once, write `Absorbing(distance, start_outside="stop")`.'
    )
    negative_rate = (
        "The `rate` of a jump is negative. If only a step's overshoot makes it so, write "
        "`jnp.maximum(rate, 0)`."
    )
    too_many_jumps = (
        f"A path had more than {MAX_JUMPS} jumps in half a step. Take more steps, and "
        "check that no `rate` grows without bound."
    )
    too_many_resets = (
        f"A path was reset more than {MAX_RESETS} times in one step, perhaps without end, "
        "as when bounces die away. The `apply` of `Resetting` must put it inside, or on a "
        "wall that no noise leads to and that the drift leads away from. For a wall that "
        "only holds a noisy path back, use `Reflecting`."
    )
    linear_too_fast = (
        "`linear` is too fast to go with `boundary`: crossings are found only in steps "
        f"that resolve all motion. Take steps under {MAX_LINEAR_CHANGE} over its largest "
        "rate."
    )
    start_off_manifold = (
        "A path starts off the `manifold`. Choose an `initial` at which that function is "
        "zero to about six digits."
    )
    projection_failed = (
        "A state could not be projected on the `manifold`. Try more steps, and check that "
        "the surface is smooth, with a gradient that is not zero, and that `drift` and "
        "`diffusion` are finite near it."
    )
    outside_support = (
        "A path starts outside of `support`, or a jump, an update or a reset puts it "
        "there. Choose an `initial` that lies inside, which a `Normal` does not, and keep "
        "each `change` and `apply` inside too."
    )


# The names of the outcomes, in the order in which `RESULTS` defines and numbers them.
NAMES = (
    "successful",
    "nonfinite",
    "invalid_times",
    "not_converged",
    "max_seconds_reached",
    "precision_limit",
    "unreliable",
    "step_not_solved",
    "start_outside",
    "negative_rate",
    "too_many_jumps",
    "too_many_resets",
    "linear_too_fast",
    "start_off_manifold",
    "projection_failed",
    "outside_support",
)


def result_of(code: Any) -> RESULTS:
    """Return the outcome whose name has the place `code` in `NAMES`."""
    return jax.tree.map(lambda _: code, RESULTS.successful)


def name_of(result: Any) -> str:
    """Return the name of a concrete outcome, without any JAX operation."""

    def code(result: Any) -> np.ndarray:
        # The enumeration's `==` is a JAX operation, which a callback must not run.
        return np.asarray(*jax.tree.leaves(result))

    return next(n for n in NAMES if np.all(code(result) == code(getattr(RESULTS, n))))


# Only other arguments can mend these outcomes, so they raise a `ValueError`.
_BAD_INPUT = (
    "start_outside",
    "negative_rate",
    "linear_too_fast",
    "start_off_manifold",
    "outside_support",
)


def refuse_bad_input(name: str) -> None:
    """Raise if the outcome with this name shows that an argument is wrong."""
    if name in _BAD_INPUT:
        raise ValueError(RESULTS[getattr(RESULTS, name)])


def failure(name: str, detail: str, result: Any) -> Exception:
    """Return the exception for the outcome with this `name`.

    The exception's attribute `result` is what the call would have returned with
    `throw=False`.
    """
    error: Any = (ValueError if name in _BAD_INPUT else RuntimeError)(
        _message(name, detail)
    )
    error.result = result
    return error


def throw_if_failed(
    output: PyTree, result: Any, detail: PyTree, describe: Callable[[Any], str]
) -> PyTree:
    """Return `output`, or raise the result's message followed by `describe(detail)`.

    Under `jit`, the text of an error is fixed at compile time, so the description comes as
    a warning just before the error.
    """
    if not checks.is_traced((result, detail)):
        if (name := name_of(result)) != "successful":
            raise failure(name, describe(detail), output)
        return output

    @checks.on_host
    def explained(result: Any, detail: Any) -> np.int32:
        name, text = name_of(result), describe(detail)
        if name != "successful" and text:
            checks.warn(_message(name, text))
        return np.int32(NAMES.index(name))

    arguments = result, jax.lax.stop_gradient(detail)
    number = jax.pure_callback(
        explained, jax.ShapeDtypeStruct((), np.int32), *arguments, vmap_method="sequential"
    )
    passed = eqx.branched_error_if(number, number > 0, number, list(map(_message, NAMES)))
    # Every output depends on the check, so the compiler cannot remove it.
    return jax.tree.map(
        lambda leaf: jnp.where(passed == 0, leaf, jnp.zeros_like(leaf)), output
    )


def _message(name: str, detail: str = "") -> str:
    # A detail replaces the standard message of two outcomes: one only points at a reason,
    # and the other supposes that the error has a bound.
    is_replaced = detail and name in ("unreliable", "max_seconds_reached")
    parts = "" if is_replaced else RESULTS[getattr(RESULTS, name)], detail.strip()
    remedy = f"With `throw=False` this is returned as `RESULTS.{name}`."
    return " ".join(filter(None, (*parts, remedy)))
