"""Continuation of a run, from a `Solution` that is passed as `initial`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jpos._base import checks
from jpos._problem.initial import ContinuedEnsembles, Samples
from jpos._run.outcomes import RESULTS
from jpos._run.setup.problem import Problem

from .solution import Solution, refuse_batch


class Beginning(NamedTuple):
    """The arguments of `solve` that an earlier solution can supply.

    Attributes:
        initial: The initial distribution, or the `Solution` to continue.
        t0: The initial time, or `None` if it was left out.
        num_samples: The size of an ensemble, or `None` if it was left out.
        num_replicas: The number of ensembles, or `None` if it was left out.
    """

    initial: Any
    t0: Any
    num_samples: Any
    num_replicas: Any

    def completed(self) -> "Beginning":
        """Return these arguments with defaults in place of `None`, and with the final
        ensembles in place of a `Solution`.
        """
        if isinstance(self.initial, Solution):
            return self._continued(self.initial)
        if self.num_samples is None:
            raise TypeError(
                "`solve` needs `num_samples`, the size of an ensemble, such as 4096. Only "
                "an earlier `Solution` as `initial` brings its own."
            )
        return self._replace(
            t0=0.0 if self.t0 is None else self.t0,
            num_replicas=1 if self.num_replicas is None else self.num_replicas,
        )

    def _continued(self, earlier: Solution) -> "Beginning":
        """Return the arguments that continue each replica of `earlier`.

        The new run takes the next branch of the key's noise, so its noise is fresh even
        under the same key.
        """
        refuse_batch("initial", earlier)
        shape = np.shape(jax.tree.leaves(earlier.samples)[0])
        for name, size in zip(("num_replicas", "num_samples"), shape, strict=False):
            asked = getattr(self, name)
            if asked is not None and checks.count(name, asked) != size:
                raise ValueError(
                    f"`{name}` is {asked}, but the solution to continue has {size}. Leave "
                    "it out."
                )
        settings = earlier._settings.arrays
        t0 = earlier._settings.absolute(settings["t1"]) if self.t0 is None else self.t0
        never_ran = earlier.result == RESULTS.invalid_times
        if checks.is_traced(never_ran):
            t0 = jnp.where(never_ran, jnp.inf, t0)
        elif never_ran:
            raise ValueError(f"`initial` cannot be continued: {RESULTS[earlier.result]}")
        # Files of version 1 name no branch, and used the first.
        branch = jnp.asarray(settings.get("branch", 0), jnp.uint32) + 1
        samples = jax.tree.map(jnp.asarray, earlier.samples)
        stops = earlier.stats.get("stopped", ())
        stops = jnp.asarray(stops) if np.shape(stops) == shape[:2] else None
        knows_stops = "boundary" in dict(earlier._settings.fixed)
        weights = (
            None if earlier.weights is None else jnp.asarray(earlier.weights) * shape[1]
        )
        if weights is not None and weights.shape != shape[:2]:
            raise ValueError(
                f"`initial` has `samples` for {shape[:2]} paths, but `weights` for "
                f"{weights.shape}. Change both alike."
            )
        ensembles = ContinuedEnsembles(
            samples, branch, stops, knows_stops, _last_update(earlier, t0), weights
        )
        return Beginning(ensembles, t0, shape[1], shape[0])


def _last_update(earlier: Solution, t0: Any) -> Any:
    """Return the time of the last update of `earlier`, so that it is not made again. That
    is minus infinity if the new `t0` is not where `earlier` ended.
    """
    if (last := earlier.stats.get("last_update")) is None:
        return None
    settings = earlier._settings
    last, end = settings.absolute(last), settings.absolute(settings.arrays["t1"])
    xp = jnp if checks.is_traced((last, end, t0)) else np
    return xp.where(_coincide(t0, xp.asarray(end)), last, -np.inf)


def warn_of_repeated_update(problem: Problem) -> None:
    """Warn if an update falls on a nonzero `t0` of a run that starts from `Samples`.

    Such samples are likely to come from a run that ended at `t0`, and has already made that
    update.
    """
    times = [update.times for update in problem.sde.updates]
    if not isinstance(problem.initial, Samples) or checks.is_traced((times, problem.t0)):
        return
    t0 = float(problem.t0)
    if t0 and any(np.any(_coincide(np.asarray(dates), t0)) for dates in times):
        checks.warn(
            "An update falls on `t0`, and is made. If `initial` comes from a run that has "
            "made it, pass that `Solution` itself, or leave this time out of `updates`."
        )


def _coincide(time: Any, reference: Any) -> Any:
    """Return whether two times agree in float32, which either run may have used."""
    return abs(time - reference) <= 4 * np.finfo(np.float32).eps * abs(reference)


def refuse_solution(initial: Any, caller: str) -> None:
    """Raise if `initial` is a `Solution`, which the function `caller` cannot continue."""
    if isinstance(initial, Solution):
        raise TypeError(
            f"`{caller}` makes ensembles of its own, so `initial` cannot be a `Solution`. "
            "Start from that solution's own `initial` and `t0`, or continue with `solve`."
        )
