"""Changes of the state at known times: the argument `updates` of an `SDE`."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jpos._base import checks
from jpos._base.state import StateFunction, UserFunction

from .timeline import UpdateSchedule


class Update(eqx.Module):
    """At each of `times`, the state becomes `apply(t, x, args)`.

    Steps are split there, and a save at that time sees the new state. A run makes the
    updates from `t0` to `t1`, both included, but not one that ended the run it continues.
    Updates at one time are made in the order of their list. A stopped path is left alone.

    Attributes:
        times: One time, or several in any order. Times outside a run are ignored.
        apply: Returns a scalar or the shape of `x`. Its `t` is the entry of `times`.
    """

    times: Any
    apply: UserFunction

    def __init__(self, times: Any, apply: UserFunction):
        array = checks.array(times)
        array = array[None] if array.ndim == 0 else array
        if not (checks.is_real_vector(array) and checks.may_be_finite(array)):
            raise ValueError(
                "`times` of `Update` must be a finite time, or a list or 1-D array of "
                f"these, such as `[0.5]`, not {times!r}."
            )
        checks.function("apply", apply)
        self.times, self.apply = array, apply


def as_updates(updates: Any) -> tuple[Update, ...]:
    """Check `updates`, and return as a tuple those that have at least one time."""
    items = checks.several("updates", updates, Update, "jpos.Update(times, apply)")
    return tuple(item for item in items if item.times.size)


def functions_of(updates: Sequence[Any]) -> list[StateFunction]:
    """Return the distinct `apply` functions of `updates`, in the order of their numbers.

    The updates must come from `sde_snapshot`, which numbers their functions.
    """
    return list({update.apply.number: update.apply for update in updates}.values())


def schedule_of(updates: Sequence[Any]) -> UpdateSchedule | None:
    """Merge the times of all `updates` into one schedule, or return `None` without any.

    The updates must come from `sde_snapshot`, which numbers their functions.
    """
    if not updates:
        return None
    numbers = [update.apply.number for update in updates]
    owners = np.repeat(numbers, [len(update.times) for update in updates])
    eps = max(float(jnp.finfo(jnp.result_type(u.times)).eps) for u in updates)
    times = jnp.concatenate([update.times for update in updates])
    order = jnp.argsort(times)
    if max(numbers) > 0:
        # Times that differ only by rounding count as equal, and keep the list's order.
        gaps = jnp.diff(times[order], prepend=-jnp.inf)
        order = order[jnp.lexsort((order, jnp.cumsum(gaps > 4 * eps * abs(times[order]))))]
    return UpdateSchedule(times[order], jnp.asarray(owners, jnp.int32)[order])
