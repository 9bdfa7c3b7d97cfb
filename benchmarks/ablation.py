"""What each heuristic is worth: the loss when it alone is switched off.

The loss is (seconds x mean squared error) without the mechanism, over that with it, so it
is the factor by which the net gain falls. Each mechanism is tried where it should matter
most. A family of the population has many problems and measures, and so a typical loss, the
geometric mean, and a worst one.
"""

import argparse
import contextlib
import functools
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jpos
from jpos import models
from jpos._base import programs
from tests import population

from . import events, fields, trusted
from .common import Workload, keys, machine, square, table, timed
from .contest import solver
from .field_cases import oscillators
from .gradients import gradient
from .greeks import GREEKS
from .losses import LOSSES
from .rare_cases import RARE, RELAXING, WIDTH
from .switches_off import MECHANISMS
from .workloads import CASES

NUM_SEEDS, MAX_SECONDS = 48, 4.0
_RIPPLES = np.array([3.0, 3.5, 4.0, 4.5])


class Score(NamedTuple):
    """The mean squared error of each problem and measure, and the seconds of a call."""

    errors: np.ndarray
    seconds: float
    first_call: float


def sampled(function: Callable[[Any], Any], max_seconds: float = MAX_SECONDS) -> Any:
    """The values for 12 keys or more, the median seconds, and those of the first call."""
    first, _ = timed(function, jax.random.key(99))
    runs = []
    for key in keys(NUM_SEEDS, seed=1):
        runs.append(timed(function, key))
        if len(runs) >= 12 and sum(seconds for seconds, _ in runs) > max_seconds:
            break
    seconds, values = zip(*runs, strict=True)
    return np.array(values, float), float(np.median(seconds)), first


def _with_measure(model: models.Model, measure: Any) -> models.Model:
    return models.Model(model.sde, model.initial, measure, model.args)


def _large_linear() -> Workload:
    """A call on the last link of a chain that is too long for matrices."""
    sde = jpos.SDE(lambda t, x, args: 4 * (jnp.roll(x, 1) - x), lambda t, x, args: 1.0)
    start = jpos.Point(np.zeros(200))
    model = models.Model(sde, start, lambda t, x, args: jnp.maximum(x[0], 0))
    return Workload(model, 1.0, None, 30, 1024)


def _steady_kink(strength: float) -> Workload:
    """`dx = -k sign(x) min(abs(x), 1) dt + dW`, whose drift has kinks in the bulk."""
    sde = jpos.SDE(
        lambda t, x, args: -strength * jnp.clip(x, -1, 1), lambda t, x, args: 1.0
    )
    x = np.linspace(-30, 30, 600_001)
    density = np.exp(-strength * np.where(abs(x) < 1, x**2, 2 * abs(x) - 1))
    value = np.average(x**2, weights=density)
    model = models.Model(sde, jpos.Normal(0.0, value**0.5), square)
    return Workload(model, 20.0, value, 400, 4096)


def _of(
    drift: Any, diffusion: Any, start: Any, measure: Any, value: Any, num_samples: int
) -> Callable[[], Workload]:
    sde = jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: diffusion(x))
    model = models.Model(sde, jpos.Point(start), lambda t, x, args: measure(x))
    return lambda: Workload(model, 1.0, value, 30, num_samples)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    **{name: functools.partial(getattr, case, "workload") for name, case in CASES.items()},
    "W1, short": lambda: CASES["W1"].workload._replace(t1=0.5, num_steps=25, value=None),
    "W1, 4 paths": lambda: CASES["W1"].workload._replace(num_samples=4),
    "W1, 32 paths": lambda: CASES["W1"].workload._replace(num_samples=32),
    "named, rippled start": lambda: Workload(
        models.Model(
            jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 0.0),
            jpos.Normal(np.zeros(4), 1.0),
            _OBSERVABLES["named, rippled start"],
        ),
        1.0,
        np.exp(-(_RIPPLES**2) / 2),
        1,
        16384,
    ),
    "10 symmetric wells": _of(
        lambda x: x - x**3, jnp.ones_like, np.zeros(10), jnp.square, None, 1024
    ),
    "square beside a kink": _of(
        jnp.zeros_like, jnp.ones_like, np.zeros(8), lambda x: (x @ x, abs(x[0])), None, 1024
    ),
    "1,000 lognormals": _of(
        jnp.zeros_like, lambda x: 2 * x, np.ones(1000), jnp.mean, 1, 64
    ),
    "named, nearly noiseless": _of(
        lambda x: jnp.stack([0, x[0]]),
        lambda x: jnp.array([1.0, 0]),
        np.zeros(2),
        lambda x: jnp.cos(x[0]),
        np.exp(-0.5),
        1024,
    ),
    "chain of 200": _large_linear,
    "clipped drift": functools.partial(_steady_kink, 1.5),
    "field": lambda: Workload(
        _with_measure(models.ginzburg_landau(g=0.2), fields.power), 2.0, None, 40, 256
    ),
    "field, one point": lambda: Workload(
        _with_measure(models.ginzburg_landau(g=0.2), lambda t, u, args: u[0] ** 2),
        2.0,
        None,
        40,
        256,
    ),
    "named, 50 noises": _of(
        lambda x: -(x**3), jnp.ones_like, np.zeros(50), lambda x: x @ x, None, 1024
    ),
    "R4": lambda: Workload(RARE["R4"].model, 1.0, None, 100, 2048),
    "split, with inertia": _of(
        lambda x: jnp.stack([x[1], 0]),
        lambda x: jnp.array([0, 1.0]),
        np.zeros(2),
        lambda x: x[0] > 3,
        None,
        2048,
    ),
    "split, jointly": _of(
        jnp.zeros_like,
        jnp.ones_like,
        np.zeros(2),
        lambda x: jnp.all(x > 3),
        norm.sf(3) ** 2,
        4096,
    ),
    "split, from a random start": lambda: Workload(
        models.Model(RELAXING, jpos.Normal(0.0, 3.0), lambda t, x, args: x > 7),
        1.0,
        norm.sf(7 / np.hypot(3 / np.e, WIDTH)),
        30,
        4096,
    ),
    # With this weak coupling, phases slip by whole turns.
    "K1, long": lambda: Workload(oscillators(0.5), 20.0, None, 200, 1024),
    "barrier": lambda: events.workload_of(models.barrier_call(), 1.0, 50),
    "merton": lambda: events.workload_of(models.merton(), 1.0, 25),
}


_OBSERVABLES = {
    "named, nearly noiseless": lambda t, x, args: 1e-3 * x[0] + x[1],
    "named, rippled start": lambda t, x, args: jnp.cos(_RIPPLES * x),
    "named, 50 noises": lambda t, x, args: x @ x,
}


def _volatile_stock(parameters: Any) -> models.Model:
    sde = jpos.SDE(lambda t, s, p: p[0] * s, lambda t, s, p: p[1] * s)
    return models.Model(sde, jpos.Point(1.0), lambda t, s, p: s, parameters)


def _logarithm(speed: Any) -> models.Model:
    """The paths start on the pole of the measure, and drift away from it."""
    sde = jpos.SDE(lambda t, x, speed: jnp.eye(2)[0] * speed, lambda t, x, speed: 0.1)
    return models.Model(sde, jpos.Point(np.zeros(2)), lambda t, x, _: jnp.log(x[0]), speed)


_LOSSES = LOSSES | {
    "logarithm": LOSSES["G2"]._replace(model=_logarithm, num_steps=50, num_samples=1024),
    "mean": LOSSES["G3"]._replace(model=_volatile_stock, point=lambda: jnp.array([0.1, 1])),
}


def of_workload(name: str) -> Score:
    """Without a known value, the error is the spread, which leaves out any bias."""
    name, is_plain, _ = name.partition(", plain")
    workload, method = WORKLOADS[name](), jpos.Independent() if is_plain else None
    method = jpos.Splitting() if name.startswith(("R4", "split")) else method
    function = solver(workload, method=method, observables=_OBSERVABLES.get(name))
    values, *seconds = sampled(function)
    return Score(_error(values, workload.value), *seconds)


def of_loss(name: str) -> Score:
    with jax.enable_x64(name == "logarithm"):
        values, *seconds = sampled(gradient(_LOSSES[name], _LOSSES[name]))
    return Score(_error(values[:, 1:], None), *seconds)


def of_greek(name: str) -> Score:
    greek = GREEKS[name]
    slope = jax.jit(lambda key: jax.jacfwd(greek.value)(greek.point, key)[None])
    values, *seconds = sampled(slope)
    return Score(_error(values, None), *seconds)


def of_estimate(name: str) -> Score:
    """The error is given, so only the seconds count, compilation included."""
    tol = trusted.plain(name, 1e-4 if name == "M6" else 1e-3)["tol"]
    seconds = trusted.ours(name, tol, seed=0)["seconds"]
    return Score(np.ones(1), seconds, seconds)


def _error(values: np.ndarray, truth: Any) -> np.ndarray:
    """Those of up to two entries are kept apart, and those of more are summed."""
    if truth is None:
        errors = np.var(values, axis=0, ddof=1)
    else:
        errors = np.mean((values - np.asarray(truth)) ** 2, axis=0)
    return errors if errors.size <= 2 else errors.sum(keepdims=True)


def of_family(family: str, differentiates: bool) -> Score:
    cases = [population.draw(family, 0, n) for n in range(3 if "50" in family else 8)]
    errors, seconds, first_calls = [], [], []
    for case in cases[: 4 if differentiates else None]:
        trial = population.gradients if differentiates else population.means
        values, warm, first = sampled(functools.partial(trial, case), max_seconds=0.5)
        if differentiates:
            errors.append(np.var(values, axis=0, ddof=1).sum(axis=1))
        else:
            # An error at the level of rounding is no error.
            errors.append(
                np.mean((values - case.exact) ** 2, axis=0) + 1e-12 * case.variance
            )
        seconds.append(warm)
        first_calls.append(first)
    return Score(np.concatenate(errors), float(np.mean(seconds)), first_calls[0])


def score(name: str) -> Score:
    programs._PROGRAMS.clear()
    jax.clear_caches()
    if name.startswith("estimate "):
        return of_estimate(name.split()[1])
    rest = name.removeprefix("d ")
    if rest in population.ALL:
        return of_family(rest, differentiates=rest != name)
    if rest == name:
        return of_workload(name)
    return of_loss(rest) if rest in _LOSSES else of_greek(rest)


def losses(mechanisms: list[str], workloads: list[str] | None) -> Iterator[tuple[Any, ...]]:
    with_all = functools.cache(score)
    for mechanism in mechanisms:
        patches, names = MECHANISMS[mechanism]
        for name in workloads or names:
            before = with_all(name)
            with contextlib.ExitStack() as stack:
                for target, patch in patches.items():
                    new = patch(pkgutil.resolve_name(f"jpos.{target}"))
                    stack.enter_context(mock.patch(f"jpos.{target}", new))
                after = score(name)
            time, first_call = (a / b for a, b in zip(after[1:], before[1:], strict=True))
            with np.errstate(divide="ignore"):
                ratios = time * after.errors / before.errors
            ratios[np.isnan(ratios)] = np.inf
            typical = float(np.exp(np.mean(np.log(ratios))))
            yield mechanism, name, typical, float(np.max(ratios)), time, first_call


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    parser.add_argument("--workloads", nargs="+", help="in place of each mechanism's own")
    options = parser.parse_args()
    machine()
    header = ["without", "on", "loss", "worst loss", "time", "first call"]
    table("Ablations", header, losses(options.only, options.workloads))


if __name__ == "__main__":
    main()
