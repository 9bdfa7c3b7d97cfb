"""Time to a trusted answer: the CPU seconds for a tolerance, each in a new process.

Compilation counts, and imports do not. The tolerance is a share of the measure's largest
standard deviation. Plain Monte Carlo is `Independent` with the default scheme: its first
call, and the warm time of enough paths that their 95% interval is two thirds of the
tolerance. With hindsight, it takes the fewest steps whose error is within the other third.
A time that is extrapolated from a shorter run is marked with `~`.

The published problems have tolerances of their own. Their plain Monte Carlo takes the steps
that `estimate` recommends for `solve`.
"""

import argparse
import json
import math
import subprocess
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import jpos

from .cold import two_calls
from .common import Workload, keys, machine, table
from .contest import flat
from .figures import PLAIN, POS, picture
from .multilevel import multilevel
from .published import PUBLISHED
from .published_rivals import HESTON, SCRIPTS, by_pyfeng
from .richardson import richardson, steps_for
from .workloads import CASES

# Plain's steps at a share of 1e-4. They grow as the inverse root of the share.
STEPS = {"W1": 960, "M2": 540, "M3": 835, "M4": 547, "M5": 219, "M6": 11, "M8": 37}
ROWS = [
    *(("W1", share) for share in (1e-2, 3e-3, 1e-3, 1e-4)),
    ("M2", 1e-3),
    *(("M3", share) for share in (1e-2, 3e-3, 1e-3)),
    ("M4", 1e-3),
    *(("M5", share) for share in (1e-2, 3e-3)),
    *(("M6", share) for share in (1e-2, 3e-3, 1e-3, 1e-4)),
    ("M8", 1e-4),
]
PICTURED = ("W1", "M3", "M6")
# The rivals sample for so many seconds, and the rest is extrapolated.
RIVAL_LIMIT, PLAIN_SIZE = 6.0, 2048
# The rivals' step is of second order, unless the noise depends on the state.
ORDERS = dict.fromkeys(STEPS, 2) | {"M6": 1, "M8": 1}


def plain(name: str, share: float) -> dict[str, Any]:
    steps = math.ceil(STEPS[name] * (1e-4 / share) ** 0.5)
    first, each, deviation = _plain_calls(CASES[name].workload._replace(num_steps=steps))
    return _plain_time(first, each, share) | {"tol": share * deviation}


def plain_published(name: str, t1: float, num_steps: int) -> dict[str, Any]:
    problem = PUBLISHED[name]
    first, each, deviation = _plain_calls(Workload(problem.model, t1, None, num_steps, 0))
    return _plain_time(first, each, problem.tol / deviation)


def _plain_calls(workload: Workload) -> tuple[float, float, float]:
    """The seconds of a first and of a later ensemble, and the standard deviation."""
    model, seconds, paths = workload.model, [], []

    # Under `jit`, so that tracing is not charged again for each further ensemble.
    @jax.jit
    def samples(key: Any) -> Any:
        return workload.solve(
            key, method=jpos.Independent(), num_samples=PLAIN_SIZE
        ).samples

    for key in keys(5):
        start = time.process_time()
        paths.append(jax.block_until_ready(samples(key)))
        seconds.append(time.process_time() - start)
    measure = jax.vmap(jax.vmap(lambda x: flat(model.measure(workload.t1, x, model.args))))
    deviation = np.max(np.std(np.concatenate([measure(one)[0] for one in paths]), axis=0))
    return seconds[0], min(seconds[1:]), float(deviation)


def _plain_time(first: float, each: float, share: float) -> dict[str, Any]:
    calls = max((1.96 / (2 / 3 * share)) ** 2 / PLAIN_SIZE - 1, 0)
    return {"seconds": first + calls * each, "is_extrapolated": calls > 4}


def by_levels(name: str, tol: float) -> dict[str, Any]:
    case, start = CASES[name], time.process_time()
    # Its coarsest grids may blow up.
    with np.errstate(all="ignore"):
        _, rest = multilevel(case.equation, case.workload.t1, tol, RIVAL_LIMIT)
    return {
        "seconds": time.process_time() - start + rest,
        "is_extrapolated": bool(rest > 0),
    }


def _script(name: str) -> tuple[Any, float, int]:
    if name in SCRIPTS:
        return SCRIPTS[name]
    return CASES[name].equation, CASES[name].workload.t1, ORDERS[name]


def by_sobol(name: str, tol: float, num_steps: int) -> dict[str, Any]:
    start = time.process_time()
    _, rest = richardson(*_script(name), num_steps, tol, RIVAL_LIMIT)
    return {"seconds": time.process_time() - start + rest, "is_extrapolated": rest > 0}


def ours(name: str, tol: float, seed: int) -> dict[str, Any]:
    workload, key = PUBLISHED.get(name) or CASES[name].workload, jax.random.key(seed)
    model, start = workload.model, time.process_time()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = jpos.estimate(
            model.sde,
            model.initial,
            t1=workload.t1,
            measure=model.measure,
            args=model.args,
            tol=tol,
            key=key,
            max_seconds=300,
            throw=False,
        )
    seconds = time.process_time() - start
    result = {
        "seconds": seconds if found.result == jpos.RESULTS.successful else math.inf,
        "method": str(found.plan).split()[1].rstrip(";."),
    }
    if name in PUBLISHED:
        # The first half of a steady run is its burn-in.
        grid = np.asarray(found.step_ts)[
            : 1 + found.num_steps // (1 + (workload.t1 == np.inf))
        ]
        result["grid"] = float(grid[-1]), len(grid) - 1
        result["miss"] = float(abs(found.value - workload.value) / found.error)
    return result


def unit() -> float:
    return two_calls("the script, W1 to 1%")[0]


CONTESTANTS = {
    function.__name__: function
    for function in (plain, plain_published, by_levels, by_sobol, by_pyfeng, ours, unit)
}


def in_new_process(function: Any, *args: Any) -> Any:
    call = json.dumps([function.__name__, *args])
    command = [sys.executable, "-m", "benchmarks.trusted", "--one", call]
    return json.loads(subprocess.check_output(command))


def _sobol_and_ours(name: str, tol: float, seeds: int) -> tuple[Any, list[Any]]:
    """The result of the Sobol script, and those of `estimate` from quick to slow."""
    with np.errstate(all="ignore"):
        steps = steps_for(*_script(name), tol)
    runs = [in_new_process(ours, name, tol, seed) for seed in range(seeds)]
    runs.sort(key=lambda run: run["seconds"])
    return in_new_process(by_sobol, name, tol, steps), runs


class Seconds(float):
    """A time that shows whether it is extrapolated."""

    def __new__(cls, result: dict[str, Any]) -> "Seconds":
        seconds = super().__new__(cls, result["seconds"])
        seconds.mark = "~" * result.get("is_extrapolated", False)
        return seconds

    def __format__(self, spec: str) -> str:
        return self.mark + super().__format__(spec)


def measured(name: str, share: float, seeds: int) -> tuple[Any, ...]:
    simple = in_new_process(plain, name, share)
    levels = in_new_process(by_levels, name, simple["tol"])
    sobol, runs = _sobol_and_ours(name, simple["tol"], seeds)
    median = runs[seeds // 2]
    seconds = list(map(Seconds, (simple, levels, sobol, median)))
    return name, share, *seconds, min(seconds[:3]) / seconds[3], median["method"]


def published(name: str, seeds: int, unit_seconds: float) -> tuple[Any, ...]:
    sobol, runs = _sobol_and_ours(name, PUBLISHED[name].tol, seeds)
    median = runs[seeds // 2]
    simple = in_new_process(plain_published, name, *median["grid"])
    special = Seconds(in_new_process(by_pyfeng, name)) if name in HESTON else ""
    seconds = Seconds(simple), Seconds(sobol), special, Seconds(median)
    return name, *seconds, seconds[3] / unit_seconds, max(run["miss"] for run in runs)


def draw(rows: list[tuple[Any, ...]]) -> None:
    lines = {
        "plain Monte Carlo": PLAIN,
        "multilevel Monte Carlo": "C4",
        "Sobol points, extrapolated": "C2",
        "jpos.estimate": POS,
    }
    with picture("trusted", 1, len(PICTURED)) as (axes,):
        for ax, name in zip(axes, PICTURED, strict=True):
            shares, *columns = np.transpose([row[1:6] for row in rows if row[0] == name])
            for (label, colour), seconds in zip(lines.items(), columns, strict=True):
                ax.loglog(shares, seconds, "o-", color=colour, label=label)
            ax.set(title=CASES[name].title, xlabel="tolerance / standard deviation")
        axes[0].set_ylabel("seconds from a cold start")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="for the median of `estimate`")
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("only", nargs="*", help="names of workloads")
    options = parser.parse_args()
    if options.one:
        name, *args = options.one
        print(json.dumps(CONTESTANTS[name](*args)))
        return
    machine()
    chosen, rows = [row for row in ROWS if row[0] in (options.only or STEPS)], []
    header = ["", "share", "plain, s", "multilevel, s", "Sobol, s", "`estimate`, s"]
    table(
        "Time to a trusted answer",
        [*header, "speed-up over the best", "chosen"],
        (rows.append(measured(*row, options.seeds)) or rows[-1] for row in chosen),
    )
    if set(PICTURED) <= {name for name, _ in chosen}:
        draw(rows)
    if names := [name for name in PUBLISHED if name in (options.only or PUBLISHED)]:
        seconds = min(in_new_process(unit) for _ in range(3))
        header = ["", "plain, s", "Sobol, s", "PyFENG, s", "`estimate`, s", "in units"]
        table(
            f"Published problems; a unit is {seconds:.2f} s",
            [*header, "worst true over stated error"],
            (published(name, options.seeds, seconds) for name in names),
        )


if __name__ == "__main__":
    main()
