"""The cost of a step beside a hand-written Euler scan and diffrax, and its scaling."""

from collections.abc import Iterator
from typing import Any

import jax

import jpos

from . import rivals
from .common import W1, W2, Workload, machine, powers, race, table, temporary_bytes

SIZES = (1024, 16384, 131072)
STEPS = 100
SIX = jpos.Moments(6)


def ours(workload: Workload, size: int, steps: int = STEPS, **settings: Any) -> Any:
    sizes = {"t1": steps / 100, "num_steps": steps, "num_samples": size}
    settings |= sizes | {"scheme": jpos.Euler()}
    return jax.jit(lambda key: workload.solve(key, **settings).mean[-1])


def step_costs() -> Iterator[tuple[Any, ...]]:
    well, columns = rivals.double_well(), []
    for size in SIZES:
        wells = {
            "hand-written": rivals.euler(well, 1.0, STEPS, size),
            "diffrax": rivals.diffrax_euler(well, 1.0, STEPS, size),
            "`Independent`": ours(W1, size, method=jpos.Independent()),
            "the same outside of `jit`": ours(
                W1, size, method=jpos.Independent()
            ).__wrapped__,
            "`Combined`, `Moments(6)`": ours(W1, size, observables=SIX),
            "`Individual`, `Moments(6)`": ours(
                W1, size, observables=SIX, method=jpos.Individual()
            ),
            "`Combined`, six moments as a function": ours(W1, size, observables=powers(6)),
        }
        lasers = {
            "laser, hand-written": rivals.euler(rivals.LASER, 1.0, STEPS, size),
            "laser, `Combined`, `Moments(4)`": ours(W2, size, observables=jpos.Moments(4)),
        }
        column = {}
        for group in (wells, lasers):
            results = race(group, 7)
            peer = next(iter(results.values()))[1]
            for name, (first, seconds, _) in results.items():
                column[name] = (
                    seconds / peer,
                    seconds / size / STEPS * 1e9,
                    first - seconds,
                )
        columns.append(column)
    for name, (_, nanoseconds, first) in columns[-1].items():
        yield name, *(column[name][0] for column in columns), nanoseconds, first


def scaling() -> Iterator[tuple[Any, ...]]:
    for size, steps in ((10**5, 10), (10**6, 10), (10**7, 10), (10**5, 1000)):
        run = ours(W1, size, steps, observables=SIX, throw=False)
        peer = rivals.euler(rivals.double_well(), steps / 100, steps, size)
        results = race({"ours": run, "peer": peer}, 2)
        seconds = results["ours"][1]
        memory = temporary_bytes(run, jax.random.key(0)) / size
        yield (
            f"{size:,}",
            steps,
            seconds / size / steps * 1e9,
            seconds / results["peer"][1],
            memory,
        )


if __name__ == "__main__":
    machine()
    header = ["", *(f"N = {size:,}" for size in SIZES), "ns", "compile, s"]
    table("Cost of a step over that of a hand-written one", header, step_costs())
    header = ["N", "steps", "ns per step", "over hand-written", "bytes per trajectory"]
    table("Scaling of `Combined`, `Moments(6)`", header, scaling())
