"""A new point set needs one class, and then works wherever a method is taken."""

import csv

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, solve
from jax import lax

import jpos
from jpos._base.random.streams import words
from jpos._io.cli import config
from jpos._io.cli.main import main
from jpos._sampling.methods import AbstractPointSet

pytestmark = pytest.mark.slow

# Pairs cancel all the sampling error of a linear mean. Sobol points would leave 1e-4.
DECAY = jpos.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0)
START, MEAN, ROUNDING = jpos.Normal(1.0, 0.5), np.exp(-1), 1e-6


class Pairs(AbstractPointSet):
    label = "antithetic pairs"

    def rows(self, stream, indices, size, dim, used_dim):
        drawn = words(stream, indices // 2, dim)
        points = jnp.where(indices[None] % 2 == 1, ~drawn, drawn)
        return lambda first, count: lax.dynamic_slice_in_dim(points, first, count)


def test_solve():
    solution = solve(DECAY, START, method=Pairs(), num_steps=50, num_replicas=4)
    assert "antithetic pairs" in solution.plan
    assert np.std(solution.samples) > 0 and solution.stderr[-1] < ROUNDING
    assert_close(solution.mean[-1], MEAN, rtol=1e-4)


def test_estimate():
    def measure(t, x, args):
        return jnp.stack([x, x**2])

    found = jpos.estimate(
        DECAY, START, t1=1.0, measure=measure, tol=0.01, method=Pairs(), key=KEY
    )
    exact = np.array([MEAN, 0.5 + 0.75 * np.exp(-2)])
    assert np.all(np.abs(found.value - exact) <= found.error)
    assert "Method: Pairs" in found.plan


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(config._METHODS, "Pairs", Pairs)
    path = tmp_path / "config.toml"
    solver = "t1 = 1\nnum_steps = 20\nnum_samples = 64\ntotal_error = false"
    path.write_text(f"model = 'ornstein_uhlenbeck'\n[solver]\nmethod = 'pairs'\n{solver}")
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 0
    assert "antithetic pairs" in capsys.readouterr().out
    with (tmp_path / "out" / "table.csv").open(encoding="utf-8-sig") as table:
        last = [row for row in csv.DictReader(table) if row["quantity"] == "x^1"][-1]
    assert float(last["error"]) < ROUNDING < float(last["plain_error"])
