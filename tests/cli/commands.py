"""Configs and shortcuts that the tests of the command share."""

import csv

from jpos._io.cli.main import main

CONFIG = """\
name = "=1+1"
model = "ornstein_uhlenbeck"
seed = 3
checkpoint_seconds = 0.01

[parameters]
g = 0.4

[solver]
t1 = 1
num_steps = 1e2
num_samples = 256
num_replicas = 2
num_saves = 2
observables = "Moments(2)"
scheme = "Euler"
total_error = false
"""
# Plain Monte Carlo compiles fastest.
OWN = """\
model = "mine.py:model"
[solver]
t1 = 1
num_steps = 4
num_samples = 8
num_replicas = 2
num_saves = 1
method = "independent"
scheme = "Euler"
total_error = false
"""


def write(folder, text=CONFIG, encoding="utf-8"):
    path = folder / "config.toml"
    path.write_bytes(text.encode(encoding))
    return str(path)


def write_model(folder, drift="-rate * x", head="", rest="jpos.Point(1.0)"):
    (folder / "mine.py").write_text(
        f"import pathlib, jpos, numpy as np, jax.numpy as jnp\n{head}\n"
        "def model(rate=1.0, size=1):\n"
        f"    sde = jpos.SDE(lambda t, x, args: {drift}, lambda t, x, args: 0.0)\n"
        f"    return jpos.models.Model(sde, {rest})\n"
    )


def run(folder, *options):
    """Run the config in `folder`, into its subfolder `out`."""
    return main(
        ["run", str(folder / "config.toml"), "--out", str(folder / "out"), *options]
    )


def rows_of(folder):
    return list(csv.DictReader((folder / "out" / "table.csv").read_text().splitlines()))
