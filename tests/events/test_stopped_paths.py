"""A stopped path stays stopped when its run is continued."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, KEY, assert_close

import jpos

BELOW = dataclasses.replace(BROWNIAN, boundary=jpos.Absorbing(lambda t, x, b: b - x))
RECEDING = dataclasses.replace(BROWNIAN, boundary=jpos.Absorbing(lambda t, x, b: b * t - x))
SIZES = {"num_steps": 8, "key": KEY, "method": jpos.Independent(), "total_error": False}


@pytest.fixture(scope="module")
def first():
    sizes = SIZES | {"num_samples": 64, "num_replicas": 2}
    return jpos.solve(BELOW, jpos.Point(0.0), t1=1.0, args=1.0, **sizes)


def go_on(earlier, sde=BELOW, t1=2.0, **settings):
    return jpos.solve(sde, earlier, t1=t1, **SIZES | {"args": 1.5} | settings)


def assert_only_the_stopped_stay(earlier, later):
    stopped = np.asarray(earlier.samples >= 1)
    assert 0.2 < stopped.mean() < 0.45
    assert np.all((later.samples == earlier.samples) == stopped)


@pytest.mark.parametrize(
    "sde",
    [BELOW, RECEDING, BROWNIAN, dataclasses.replace(BROWNIAN, linear=-1.0)],
    ids=["higher", "moving", "none", "linear"],
)
def test_whatever_the_next_boundary_is(first, sde):
    second = go_on(first, sde)
    assert_only_the_stopped_stay(first, second)
    assert_only_the_stopped_stay(first, go_on(second, sde, 3.0))


def test_through_a_file_under_jit_and_on_a_mesh(first, tmp_path):
    jpos.save(tmp_path / "first.npz", first)
    mesh = jax.sharding.Mesh(jax.devices(), ("samples",))
    second = jax.jit(lambda earlier: go_on(earlier, mesh=mesh))(
        jpos.load(tmp_path / "first.npz")
    )
    assert_close(second.samples, go_on(first).samples, atol=1e-12)
    assert np.all((first.stats["stopped"] != 0) == (first.samples >= 1))


def test_a_path_that_the_user_has_put_back_moves_again(first):
    reset = dataclasses.replace(
        first, samples=jnp.where(first.samples >= 1, 0, first.samples)
    )
    assert np.all(go_on(reset).samples != reset.samples)


def test_a_file_without_the_record_is_judged_by_the_boundary():
    released = jpos.load(Path(__file__).parents[1] / "data" / "absorbed_v2.npz")
    assert_only_the_stopped_stay(released, go_on(released, args=1.0))
    with pytest.raises(ValueError, match=r"`initial`.*`distance` depends on the time"):
        go_on(released, RECEDING)
