"""Two CPU devices against one, and what crosses between them."""

from typing import Any
from unittest import mock

import jax

import jpos
from jpos._base.ensemble import Ensemble

# This must precede the first array, which the workloads make.
jax.config.update("jax_num_cpu_devices", 2)

from .common import W1, machine, race, table  # noqa: E402

STEPS, SIZE = 50, 2**19
SETTINGS = {"defaults": {}, "`Moments(6)`": {"observables": jpos.Moments(6)}}


def run(devices: int, steps: int = STEPS, **settings: Any) -> Any:
    mesh = jax.sharding.Mesh(jax.devices()[:devices], ("samples",))
    sizes = {"t1": steps / 50, "num_steps": steps, "num_samples": SIZE}
    return lambda key: W1.solve(key, mesh=mesh, **sizes, **settings).mean[-1]


def traffic(**settings: Any) -> tuple[float, float]:
    """The sums over devices in a step, and their bytes, counted as they happen."""
    sizes: list[int] = []
    combine = Ensemble._combine

    def counted(self: Ensemble, sums: Any) -> Any:
        jax.debug.callback(lambda sums: sizes.append(sums.nbytes), sums)
        return combine(self, sums)

    totals = []
    with mock.patch.object(Ensemble, "_combine", counted):
        for steps in (10, 30):
            sizes.clear()
            jax.block_until_ready(run(1, steps, **settings)(jax.random.key(0)))
            jax.effects_barrier()
            totals.append((len(sizes), sum(sizes)))
    return (totals[1][0] - totals[0][0]) / 20, (totals[1][1] - totals[0][1]) / 20


def row(name: str) -> tuple[Any, ...]:
    results = race({str(count): run(count, **SETTINGS[name]) for count in (1, 2)}, 5)
    one, two = results["1"][1], results["2"][1]
    return name, one / SIZE / STEPS * 1e9, one / two, *traffic(**SETTINGS[name])


if __name__ == "__main__":
    machine()
    header = [
        "",
        "ns per step, one device",
        "speed-up on two",
        "collectives per step",
        "bytes per step",
    ]
    table("Devices", header, map(row, SETTINGS))
