"""The script that test_devices.py runs as one process or as two."""

import os
import sys

import jax

import jpos

port, rank, count, fate = int(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4]
jax.config.update("jax_enable_x64", True)
if count > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        count,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
    )
mesh = jax.sharding.Mesh(jax.devices(), ("samples",))
model = jpos.models.double_well()

for _ in range(2):
    solution = jpos.solve(
        model.sde,
        jpos.Point(0.5),
        args=model.args,
        t1=1.0,
        num_steps=20,
        num_samples=1024,
        observables=jpos.Moments(2),
        scheme=jpos.Euler(),
        key=jax.random.key(0),
        mesh=mesh,
        total_error=fate == "live",
    )
    error = 0 if solution.total_error is None else float(solution.total_error[-1])
    print(f"mean {float(solution.mean[-1]):.17e}, and error {error:.17e}", flush=True)
    if fate == "die" and rank == 1:
        os._exit(1)

settings = {"t1": 1.0, "measure": lambda t, x, args: x, "args": model.args, "mesh": mesh}
found = jpos.estimate(
    model.sde, jpos.Point(0.5), tol=5e-4, key=jax.random.key(0), **settings
)
print(f"mean {found.value:.17e}, and error {found.error:.17e}", flush=True)
