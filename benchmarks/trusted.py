"""Time to a trusted answer: the CPU seconds for a tolerance, each in a new process.

Compilation counts, and imports do not. The tolerance is a share of the measure's largest
standard deviation. Plain Monte Carlo is `Independent` with the default scheme: its first
call, and the warm time of enough paths that their 95% interval is two thirds of the
tolerance. With hindsight, it takes the fewest steps whose error is within the other third.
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

from .common import keys, machine, table
from .contest import flat
from .figures import PLAIN, POS, picture
from .multilevel import multilevel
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
RIVAL_LIMIT = 6.0
# The rivals' step is of second order, unless the noise depends on the state.
ORDERS = dict.fromkeys(STEPS, 2) | {"M6": 1, "M8": 1}


def plain(name: str, share: float, seed: int) -> dict[str, Any]:
    workload, steps = CASES[name].workload, math.ceil(STEPS[name] * (1e-4 / share) ** 0.5)
    model, size, seconds, paths = workload.model, 2048, [], []

    # Under `jit`, so that tracing is not charged again for each further ensemble.
    @jax.jit
    def samples(key: Any) -> Any:
        sizes = {"num_steps": steps, "num_samples": size}
        return workload.solve(key, method=jpos.Independent(), **sizes).samples

    for key in keys(5, seed):
        start = time.process_time()
        paths.append(jax.block_until_ready(samples(key)))
        seconds.append(time.process_time() - start)
    measure = jax.vmap(jax.vmap(lambda x: flat(model.measure(workload.t1, x, model.args))))
    deviation = np.max(np.std(np.concatenate([measure(one)[0] for one in paths]), axis=0))
    calls = max((1.96 / (2 / 3 * share)) ** 2 / size - 1, 0)
    return {
        "seconds": seconds[0] + calls * min(seconds[1:]),
        "tol": share * float(deviation),
    }


def by_levels(name: str, tol: float, seed: int) -> dict[str, Any]:
    case, start = CASES[name], time.process_time()
    # Its coarsest grids may blow up.
    with np.errstate(all="ignore"):
        _, rest = multilevel(case.equation, case.workload.t1, tol, RIVAL_LIMIT)
    return {"seconds": time.process_time() - start + rest}


def by_sobol(name: str, tol: float, num_steps: int) -> dict[str, Any]:
    case, start = CASES[name], time.process_time()
    problem = case.equation, case.workload.t1, ORDERS[name]
    _, rest = richardson(*problem, num_steps, tol, RIVAL_LIMIT)
    return {"seconds": time.process_time() - start + rest}


def ours(name: str, tol: float, seed: int) -> dict[str, Any]:
    workload, key = CASES[name].workload, jax.random.key(seed)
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
    return {
        "seconds": seconds if found.result == jpos.RESULTS.successful else math.inf,
        "method": str(found.plan).split()[1].rstrip(";."),
    }


CONTESTANTS = {
    function.__name__: function for function in (plain, by_levels, by_sobol, ours)
}


def in_new_process(function: Any, *args: Any) -> dict[str, Any]:
    call = json.dumps([function.__name__, *args])
    command = [sys.executable, "-m", "benchmarks.trusted", "--one", call]
    return json.loads(subprocess.check_output(command))


def measured(name: str, share: float, seeds: int) -> tuple[Any, ...]:
    simple = in_new_process(plain, name, share, 0)
    levels = in_new_process(by_levels, name, simple["tol"], 0)["seconds"]
    case = CASES[name]
    with np.errstate(all="ignore"):
        steps = steps_for(case.equation, case.workload.t1, ORDERS[name], simple["tol"])
    sobol = in_new_process(by_sobol, name, simple["tol"], steps)["seconds"]
    runs = [in_new_process(ours, name, simple["tol"], seed) for seed in range(seeds)]
    median = sorted(runs, key=lambda run: run["seconds"])[seeds // 2]
    seconds = simple["seconds"], levels, sobol, median["seconds"]
    return name, share, *seconds, min(seconds[:3]) / seconds[3], median["method"]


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


if __name__ == "__main__":
    main()
