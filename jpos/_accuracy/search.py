"""The loop of `estimate`: run, measure the errors, choose larger sizes."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .. import _checks, _segments
from .._arguments import make_problem
from .._ensemble import each
from .._initial import AbstractDistribution, Samples
from .._noise import replica_streams
from .._observables.function import Observables, trace_on_state
from .._progress import BAR
from .._results import RESULTS
from .._sde import SDE, UserFunction
from .._solution import Settings
from .._stepping import Carry, Problem, dynamics_of
from .errors import SIZE_RATIO, Entries, Errors, Runs, measure_errors
from .plan import FIRST, Sizes, next_sizes
from .result import Estimate

# Given a name and a function, returns the function's array or one kept from earlier.
Memory = Callable[[str, Callable[[], np.ndarray]], np.ndarray]

# A round that the clock cuts short still counts if it has this many replicas.
_FEWEST_REPLICAS = 4
# All ensemble sizes use the observables of this one, so that only their bias differs.
_NOMINAL_SAMPLES = 16384
# A tolerance below rounding cannot be met, so it is worth only so many rounds.
_MAX_HOPELESS_ROUNDS = 2
# A coarse run is degraded if this much more of its steps are unmatched.
_DEGRADED_SHARE = 0.25
# Paths that blow up even with this many steps are taken to blow up for good.
_MAX_STEPS_TO_STABILISE = 2**13


def estimate(
    sde: SDE,
    initial: AbstractDistribution,
    *,
    t1: ArrayLike,
    measure: UserFunction,
    tol: float | None = None,
    key: PRNGKeyArray,
    rtol: float | None = None,
    t0: ArrayLike = 0.0,
    args: PyTree = None,
    observables: Observables | None = None,
    max_seconds: float = 600.0,
    progress: bool = False,
) -> Estimate:
    """The mean of `measure` at `t1` to a given accuracy, with its total error.

    Steps, samples and replicas are chosen from pilot runs. This is a Python loop, so it
    cannot be compiled or differentiated. If it misses the tolerance, it warns and says
    why in `result`. The arguments not listed are those of `solve`.

    Args:
        tol: The absolute error allowed in each entry of the measure, at 95% confidence.
        rtol: The relative error allowed. With both, the bound is `tol + rtol * abs(value)`.
        max_seconds: When to stop and return the best value so far. Compilation and
            the first small round with finite values are always finished.
    """
    problem = make_problem(
        sde,
        resampled(initial),
        t0=t0,
        t1=t1,
        num_samples=FIRST.num_samples,
        args=args,
        observables=observables,
        measure=measure,
    )
    return search(problem, key, tol, rtol, max_seconds, progress, lambda _, run: run())


class _Resampled(AbstractDistribution):
    """Draws from given samples with replacement, so that any ensemble size will do."""

    samples: Samples

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.samples.sample(key)


def resampled(initial: Any) -> Any:
    """`initial` in a form that `search` can draw any number of samples from."""
    return _Resampled(initial) if isinstance(initial, Samples) else initial


def search(
    problem: Problem,
    key: Any,
    tol: Any,
    rtol: Any,
    max_seconds: Any,
    progress: bool,
    memory: Memory,
) -> Estimate:
    if tol is None and rtol is None:
        raise ValueError("Give `tol`, `rtol` or both: the accuracy to reach.")
    tol = 0.0 if tol is None else _checks.positive("tol", tol)
    rtol = 0.0 if rtol is None else _checks.positive("rtol", rtol)
    key = _checks.key(key)
    if _checks.is_traced((problem, key)):
        raise TypeError("`estimate` cannot run under `jit`, `grad` or `vmap`. Use `solve`.")
    deadline = time.monotonic() + _checks.positive("max_seconds", max_seconds)
    problem = dataclasses.replace(problem, nominal_samples=_NOMINAL_SAMPLES)
    layout = dynamics_of(problem).layout
    runner = _Runner(problem, key, deadline, memory, float(np.finfo(layout.dtype).eps))

    sizes, best, result, shown = FIRST, None, RESULTS.max_seconds_reached, 0.0
    hopeless_rounds, sharpened = 0, False
    while True:
        sizes, errors, rounding = runner.round(sizes, must_finish=best is None)
        if errors is None:
            break
        if not np.all(np.isfinite(errors.total)):
            if sizes.num_steps >= _MAX_STEPS_TO_STABILISE:
                if best is None:
                    result, best = RESULTS.nonfinite, (np.inf, sizes, errors)
                break
            sizes = sizes._replace(num_steps=4 * sizes.num_steps)
            continue
        tolerance = tol + rtol * np.abs(errors.value)
        reachable = np.maximum(np.maximum(tolerance, 4 * rounding), np.finfo(float).tiny)
        shortfall = float(np.max(errors.total / reachable))
        if sharpened and shortfall > 1:
            break
        if best is None or shortfall <= max(best[0], 1):
            best = (shortfall, sizes, errors)
        if np.all(errors.total <= tolerance):
            result = RESULTS.successful
        elif np.any((errors.total > tolerance) & (tolerance < reachable)):
            result, hopeless_rounds = RESULTS.precision_limit, hopeless_rounds + 1
        if shortfall <= 1 and errors.overstated and not sharpened:
            # One more round keeps the stated error near the true one.
            sizes, sharpened = sizes._replace(num_steps=2 * sizes.num_steps), True
            continue
        if shortfall <= 1 or hopeless_rounds >= _MAX_HOPELESS_ROUNDS or runner.is_late():
            break
        if progress:
            BAR.report(shown := max(shown, 0.99 / shortfall))
        sizes = next_sizes(sizes, errors, reachable, layout.size)
    if progress:
        BAR.report(1.0)

    assert best is not None
    if result != RESULTS.successful:
        warnings.warn(RESULTS[result], RuntimeWarning, stacklevel=3)
    settings = Settings.of(problem, key, tol=tol, rtol=rtol, max_seconds=float(max_seconds))
    output = trace_on_state(problem.measure, layout, problem.args).output
    _, sizes, errors = best
    parts = (errors.value, errors.total, errors.sampling, errors.step, errors.bias)
    value, error, sampling, step, bias = (_unravel(part, output) for part in parts)
    return Estimate(
        value, error, sampling, step, bias, *sizes, result=result, _settings=settings
    )


@dataclasses.dataclass
class _Runner:
    """Runs the replicas of a round, and reuses them when only their number grows."""

    problem: Problem
    key: PRNGKeyArray
    deadline: float
    memory: Memory
    eps: float
    known: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def is_late(self) -> bool:
        return time.monotonic() > self.deadline

    def round(
        self, sizes: Sizes, must_finish: bool
    ) -> tuple[Sizes, Errors | None, Entries]:
        num_steps, num_samples, num_replicas = sizes
        # New sizes get new noise, so that a lucky pilot cannot carry over.
        key = jax.random.fold_in(jax.random.fold_in(self.key, num_steps), num_samples)
        rows = []
        for replica, stream in enumerate(np.asarray(replica_streams(key, num_replicas))):
            name = f"{num_steps}-{num_samples}-{replica}"
            patient = must_finish and replica < _FEWEST_REPLICAS
            try:
                if name not in self.known:
                    run = functools.partial(self._replica, sizes, stream, patient)
                    self.known[name] = self.memory(name, run)
            except TimeoutError:
                break
            rows.append(self.known[name])
            if not np.all(np.isfinite(rows[-1])):
                rows = [np.full_like(rows[-1], np.nan)] * _FEWEST_REPLICAS
                break
        if len(rows) < _FEWEST_REPLICAS:
            return sizes, None, np.zeros(0)
        fine, half, quarter, small, magnitudes, *lost = np.stack(rows, axis=1)
        degraded = (bool(np.real(share).mean() > _DEGRADED_SHARE) for share in lost)
        rounding = 4 * self.eps * num_steps**0.5 * np.abs(magnitudes).mean(axis=0)
        errors = measure_errors(
            Runs(fine, half, quarter, small, *degraded), self.problem.scheme.order, rounding
        )
        if np.all(np.isfinite(errors.total)):
            sizes = sizes._replace(num_replicas=len(rows))
        return sizes, errors, rounding

    def _replica(self, sizes: Sizes, stream: Any, patient: bool) -> np.ndarray:
        """The four means of `Runs`, the mean magnitude of the measure, and the extra
        shares of unmatched steps in the two coarse runs.
        """
        large = dataclasses.replace(self.problem, num_samples=sizes.num_samples)
        small = dataclasses.replace(large, num_samples=sizes.num_samples // SIZE_RATIO)
        first = _segments.begin(large, stream)
        starts = [(large, first, 1), (large, first, 2), (large, first, 4)]
        starts.append((small, _segments.begin(small, stream), 1))
        ends = []
        for problem, carry, substeps in starts:
            end, num_steps = carry, sizes.num_steps // substeps
            for piece in _segments.pieces(problem, carry, stream, num_steps, substeps):
                if self.is_late() and not patient:
                    raise TimeoutError
                end = piece
            ends.append(end)
        means = [_ravel(end.records.mean) for end in ends]
        failed = any(np.isfinite(end.failed_at) for end in ends)
        shares = [
            int(ends[i].diagnostics.unmatched) * 2**i / sizes.num_steps for i in range(3)
        ]
        lost = [np.full_like(means[0], share - shares[0]) for share in shares[1:]]
        table = np.stack([*means, _ravel(_magnitudes(large, ends[0])), *lost])
        return table * np.nan if failed else table


@eqx.filter_jit
def _magnitudes(problem: Problem, end: Carry) -> PyTree:
    layout = dynamics_of(problem).layout
    measure = trace_on_state(problem.measure, layout, problem.args).function
    values = each(functools.partial(measure, problem.t1.astype(layout.dtype)))(end.states)
    return jax.tree.map(lambda leaf: jnp.mean(jnp.abs(leaf), axis=-1), values)


def _ravel(tree: PyTree) -> np.ndarray:
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    return flat.astype(np.promote_types(flat.dtype, np.float64))


def _unravel(flat: np.ndarray, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return structure.unflatten(
        (part if leaf.dtype.kind == "c" else np.real(part)).reshape(leaf.shape)[()]
        for part, leaf in zip(parts, leaves, strict=True)
    )
