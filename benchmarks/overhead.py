"""The warm time of `estimate`, over that of the cheapest solve that is as accurate.

That solve is found with hindsight, from the true value: it has one replica and no error
bar, and only its root-mean-square error has to meet the tolerance.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import jpos

from .common import Workload, keys, machine, race, rms, table
from .workloads import multiplicative

TOL = 1e-4
STEPS = (32, 64, 128, 256)
SAMPLES = (256, 1024, 4096, 16384)


def single(workload: Workload, steps: int, size: int, key: Any) -> Any:
    return workload.solve(key, num_steps=steps, num_samples=size, throw=False).mean[-1]


def estimate(workload: Workload, key: Any) -> Any:
    model = workload.model
    found = jpos.estimate(
        model.sde, model.initial, t1=workload.t1, measure=model.measure, tol=TOL, key=key
    )
    return found.value if found.result == jpos.RESULTS.successful else np.nan


def cheapest(workload: Workload) -> tuple[int, int]:
    for steps, size in sorted(itertools.product(STEPS, SAMPLES), key=np.prod):
        values = np.array([single(workload, steps, size, key) for key in keys(16)])
        if rms(values - workload.value) <= TOL:
            return steps, size
    raise RuntimeError("No size that was tried meets the tolerance.")


def rows() -> Iterator[tuple[Any, ...]]:
    for name, workload in multiplicative().items():
        steps, size = cheapest(workload)
        rivals = {
            "solve": functools.partial(single, workload, steps, size),
            "estimate": functools.partial(estimate, workload),
        }
        (_, one, _), (first, warm, values) = race(rivals, 5).values()
        miss = float(np.max(np.abs(values - workload.value)))
        yield name, f"{steps} x {size}", one, warm, warm / one, miss, first


if __name__ == "__main__":
    machine()
    header = ["", "steps x samples", "solve, s", "`estimate`, s", "ratio", "worst miss"]
    table(f"Reaching {TOL:g}", [*header, "first call, s"], rows())
