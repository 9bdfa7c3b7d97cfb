"""`Solution`, the result of `solve`."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jpos._base import checks
from jpos._base.promotion import standard_promotion
from jpos._base.state import as_arrays
from jpos._error.audit.doubts import reasons
from jpos._run.outcomes import RESULTS, name_of

from . import text
from .deferred import Deferred
from .settings import Settings
from .statistics import jackknife

_NO_ERROR = "  With `total_error=False`, one replica has no error bar."
_SAMPLING = (
    "  With `total_error=False`, ± is one standard error of sampling.\n"
    "  It leaves out the step error and the ensemble bias, which are often larger."
)
_CONTINUED = "It leaves out the step error and the ensemble bias from before t = {t0:g}."


class Solution(eqx.Module):
    """The result of `solve`, for `T` save times and `R` replicas of `N` samples.

    Attributes:
        ts: The save times, `(T,)`.
        mean: The mean of `measure`, with a leading `T` axis.
        stderr: The standard error of `mean` from the spread of the replicas; NaN for one
            replica. It leaves out step error and ensemble bias.
        replica_means: The mean of each replica, `(T, R, ...)`; `None` if it was loaded from
            a file of format version 1 with several replicas.
        samples: The states at `t1`, `(R, N, ...)`.
        weights: The weights of `samples`, `(R, N)`, which sum to one in each replica. They
            are `None` where they are equal, as they are unless `Splitting` has made them.
        paths: The states at `ts`, `(T, R, N, ...)`, if `save_paths`; otherwise `None`.
        result: A member of `RESULTS`. If it is `unreliable`, `settings["reason"]` says
            why.
        stats: Diagnostics, each for the worst replica. `"unmatched_steps"`: steps
            whose constraints were not all met. `"unmatched_start"`: whether that was so
            at `t0`. `"dropped_degenerate"`, `"dropped_tail"`, `"dropped_sharp"`,
            `"dropped_distant"` and `"dropped_unsolved"`: the unmatched steps by
            [reason](method.md#what-is-given-up). `"generator_steps"` and
            `"generator_rejected"`: steps in which `targets="auto"` tried the generator's
            targets, and took or refused them. `"num_iterations"`: Newton
            iterations in all steps. `"residual"`:
            the largest relative miss of a scaled constraint. `"distance"`: the mean
            move of a step as a share of its noise. `"iterations_so_far"` and
            `"unmatched_so_far"`: the two counts up to each of `ts`. `"failed_at"`: when
            a value first was not finite, otherwise infinity. `"doubts"`: not zero if the
            result is `unreliable`. `"stopped"`, if paths can stop: `(R, N)`, and not zero
            for those that have. `"last_update"`, with `updates`: the time of the latest.
    """

    ts: Float[Array, " times"]
    mean: PyTree[Array]
    stderr: PyTree[Array]
    replica_means: PyTree[Array] | None
    samples: PyTree[Array]
    paths: PyTree[Array] | None
    result: RESULTS
    stats: dict[str, Array]
    _settings: Settings
    weights: Float[Array, "replicas samples"] | None = None
    _plan: Any = None
    _total_error: Deferred | None = None

    @property
    def total_error(self) -> PyTree[Array] | None:
        """A 95% bound on the sampling error, the step error and the ensemble bias together.

        It is shaped like `mean`, and infinite where [none was found](accuracy.md#solve). It
        is `None` after `total_error=False`. Under `jit`, `grad` and `vmap` it is computed
        only if it is read, or if the whole solution is returned.
        """
        return None if self._total_error is None else self._total_error.value

    @property
    def plan(self) -> str | None:
        """What jpos inferred about the equation and what it chose, in a few plain lines.

        It is `None` if the solution was loaded from a file of an earlier release.
        """
        if checks.is_traced(self._plan):
            raise TypeError("This solution's `plan` is traced. Read it outside of `jit`.")
        return None if self._plan is None else text.from_leaf(self._plan)

    @property
    def settings(self) -> dict[str, Any]:
        """The sizes, method, times and key that gave this result."""
        doubts = np.bitwise_or.reduce(np.ravel(self.stats.get("doubts", 0)))
        return self._settings.as_dict() | ({"reason": reasons(doubts)} if doubts else {})

    @standard_promotion
    def derived(self, f: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """The value and the standard error of `f(mean)`, such as a variance or a ratio.

        `f` is a JAX function that sees the mean at one save time, and both results have a
        leading `T` axis. The error is the jackknife's, from leaving out each replica in
        turn, so it allows for means that err together. Like `stderr`, it is sampling
        error only, and NaN for one replica.
        """
        if self.replica_means is None:
            raise ValueError(
                "`derived` needs the mean of each replica, which a file of format version "
                "1 does not hold. Solve again, or apply `f` to `mean` and do without an "
                "error."
            )
        if not callable(f):
            raise TypeError(f"`f` must be a function of the mean, not {f!r}.")

        def inexact(mean: PyTree) -> PyTree:
            value = as_arrays(checks.call("f", f, mean, arguments="mean"))
            return jax.tree.map(lambda leaf: leaf * 1.0, value)

        function = functools.partial(jackknife, inexact)
        for _ in range(np.ndim(self.ts)):
            function = jax.vmap(function)
        leaves = jax.tree.leaves(self.replica_means)
        if all(leaf.dtype == jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves):
            return function(self.replica_means)
        # These came from a file in float64. In float32 their spread may round to nothing.
        with jax.enable_x64():
            return jax.device_get(function(self.replica_means))

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.stats["unmatched_steps"]):
            return eqx.tree_pformat(self)
        settings = self.settings
        last = int(np.argmax(self.ts))
        error = self.stderr if self.total_error is None else self.total_error
        columns = jax.tree.map(lambda leaf: leaf[last], (self.mean, error))
        meaning = [_SAMPLING if settings["num_replicas"] > 1 else _NO_ERROR]
        if self.total_error is not None:
            is_unbounded = any(np.isinf(value) for _, value in text.entries(columns[1]))
            lines = [text.TOTAL] + [text.UNBOUNDED] * is_unbounded
            lines += [_CONTINUED.format(**settings)] * _is_continued(settings)
            meaning = [f"  {line}" for line in lines]
        return "\n".join(
            [
                f"Solution: {name_of(self.result)}. {settings.get('reason', '')}".rstrip(
                    ". "
                ),
                "  {num_replicas} x {num_samples} samples, {num_steps} steps, {method}, "
                "{scheme}".format(**settings),
                f"  at t = {float(self.ts[last]):g} (save times: {len(self.ts)}):",
                *text.value_lines(*columns),
                *meaning,
                f"  unmatched steps: {int(self.stats['unmatched_steps'])}",
            ]
        )


def _is_continued(settings: dict[str, Any]) -> bool:
    """Return whether the run began with a `Solution` or with `Samples`. Only such a start
    takes another branch of the key's noise than the first.
    """
    return settings.get("branch", 0) > 0


def refuse_batch(name: str, solution: Solution) -> None:
    """Raise if `solution`, the argument called `name`, is a batch from `vmap`."""
    if np.ndim(solution.ts) > 1:
        raise ValueError(
            f"`{name}` holds a batch of solutions from `vmap`. Use them inside `vmap`, or "
            "pick one with `jax.tree.map(lambda leaf: leaf[i], solution)`."
        )
