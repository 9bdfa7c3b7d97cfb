"""Sizes that cannot fit are refused by name, before anything is compiled."""

import jax
import numpy as np
import pytest
from helpers import BROWNIAN, KEY, solve, square

import jpos

ORIGIN = jpos.Point(0.0)


def field(points):
    model = jpos.models.ginzburg_landau(points=points, dimensions=2)
    return {"sde": model.sde, "initial": model.initial, "args": model.args}


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (
            "`num_samples` = 1,000,000,000 needs at least 40.0 GB",
            lambda: solve(BROWNIAN, ORIGIN, num_samples=1e9),
        ),
        (
            r"`num_replicas` = 1,000,000,000 .* 8.3 TB",
            lambda: solve(BROWNIAN, ORIGIN, num_replicas=1e9),
        ),
        (
            r"`save_paths` at 10,000 `ts`",
            lambda: solve(
                BROWNIAN,
                ORIGIN,
                num_samples=1e6,
                ts=np.linspace(0, 1, 10**4),
                save_paths=True,
            ),
        ),
        (r"`num_samples`.*\(2048, 2048\) `points`.* GB", lambda: solve(**field(2048))),
        (
            r"tolerance.*`points`.* GB",
            lambda: jpos.estimate(**field(2048), t1=1.0, measure=square, tol=1, key=KEY),
        ),
        (r"`points` needs at least 24.0 TB", lambda: jpos.Grid((10_000,) * 3, (1.0,) * 3)),
        (r"`assets` = 1,000,000", lambda: jpos.models.basket(assets=10**6)),
        (r"`num_samples`.* GB", lambda: jpos.sample(jpos.Normal(0, 1), 1e9, key=KEY)),
    ],
)
def test_the_argument_and_the_memory_are_named(message, call, monkeypatch, caplog):
    monkeypatch.setattr("jpos._base.memory.host_capacity", lambda: 16e9)
    with (
        jax.log_compiles(),
        pytest.raises(ValueError, match=message + ".*the limit here is 16.0"),
    ):
        call()
    assert "jit(_block)" not in caplog.text
