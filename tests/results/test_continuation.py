from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, KEY, QUICK, assert_close, solve, square

import jpos

DECAY = jpos.SDE(lambda t, x, rate: -rate * x, lambda t, x, rate: 1.0)
PLAIN = {
    "method": jpos.Independent(),
    "measure": square,
    "num_steps": 4,
    "total_error": False,
}


def go_on(earlier, t1, sde=BROWNIAN, **settings):
    return jpos.solve(sde, earlier, t1=t1, key=KEY, **PLAIN | settings)


@pytest.fixture(scope="module")
def first():
    return solve(BROWNIAN, jpos.Point(0.0), num_replicas=4, **PLAIN)


def test_each_leg_has_fresh_noise_under_one_key(first):
    # With the same noise again, these would be 4, 9 and 16.
    second = go_on(first, 2.0)
    third = go_on(second, 3.0)
    rewound = go_on(third, 1.0, t0=0.0)
    means = np.concatenate([run.mean for run in (second, third, rewound)])
    assert_close(means, np.array([2.0, 3.0, 4.0]), rtol=0.08)
    assert (third.settings["t0"], third.samples.shape) == (2.0, (4, 1024))


def test_samples_of_an_earlier_run_get_fresh_noise_too(first):
    second = go_on(jpos.Samples(first.samples[0]), 2.0, t0=1.0, num_samples=1024)
    third = go_on(jpos.Samples(second.samples[0]), 3.0, t0=2.0, num_samples=1024)
    assert_close(np.append(second.mean, third.mean), np.array([2.0, 3.0]), rtol=0.15)


def test_each_replica_goes_on_from_its_own_states_also_on_a_mesh(first):
    mesh = jax.sharding.Mesh(jax.devices(), ("samples",))
    second = go_on(first, 2.0, ts=[1.0], save_paths=True, mesh=mesh)
    assert_close(second.paths[0], first.samples)
    assert_close(second.replica_means, first.replica_means, rtol=1e-12)
    assert_close(second.samples, go_on(first, 2.0).samples, atol=1e-12)


@pytest.mark.slow
def test_legs_keep_their_gain_in_a_scan_and_under_grad():
    settings = {"measure": square, "num_steps": 100, "key": KEY, **QUICK}

    def mean(rate):
        def leg(earlier, t1):
            return jpos.solve(DECAY, earlier, t1=t1, args=rate, **settings), None

        start = jpos.solve(
            DECAY, jpos.Point(2.0), t1=0.25, num_samples=256, args=rate, **settings
        )
        return jax.lax.scan(leg, start, jnp.array([0.5, 0.75]))[0].mean[-1]

    def euler(rate, dt=0.0025):
        decay = (1 - rate * dt) ** 2
        return 4 * decay**300 + dt * (1 - decay**300) / (1 - decay)

    expected = jax.value_and_grad(euler)(1.0)
    assert_close(jax.value_and_grad(mean)(1.0), expected, atol=5e-3)  # Plain: 0.08.


def test_saved_solutions_continue(first, tmp_path):
    jpos.save(tmp_path / "second.npz", second := go_on(first, 2.0))
    loaded = jpos.load(tmp_path / "second.npz")
    assert_close(go_on(loaded, 3.0).samples, go_on(second, 3.0).samples)
    released = jpos.load(Path(__file__).parents[1] / "data" / "solution_v1.npz")
    assert_close(
        go_on(released, 2.0, ts=[1.0]).mean[0], released.mean["x^2"][-1], rtol=1e-12
    )


def test_a_save_time_at_the_join_in_float32():
    with jax.enable_x64(False):
        first = solve(BROWNIAN, jpos.Point(0.0), t1=0.3, **PLAIN)
        assert_close(go_on(first, 0.6, ts=[0.3]).mean, first.mean, rtol=1e-6)


def test_a_run_with_invalid_times_is_not_continued():
    @jax.jit
    def both(t1):
        first = solve(BROWNIAN, jpos.Point(0.0), t1=t1, throw=False, **PLAIN)
        return first, go_on(first, 2.0, throw=False)

    first, second = both(-1.0)
    assert second.result == jpos.RESULTS.invalid_times
    with pytest.raises(ValueError, match="cannot be continued"):
        go_on(first, 2.0)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("`num_samples` is 8, but", lambda s: go_on(s, 2.0, num_samples=8)),
        ("`num_replicas` is 1, but", lambda s: go_on(s, 2.0, num_replicas=1)),
        ("later than `t0`", lambda s: go_on(s, 1.0)),
        ("needs `num_samples`", lambda s: go_on(jpos.Point(0.0), 1.0)),
        ("batch", lambda s: go_on(jax.tree.map(lambda a: a[None], s), 2.0)),
        (
            r"leading axis\. To continue a run, pass the `Solution`",
            lambda s: solve(BROWNIAN, jpos.Samples(s.samples)),
        ),
        (
            "`estimate` makes ensembles",
            lambda s: jpos.estimate(BROWNIAN, s, t1=2, measure=square, tol=1, key=KEY),
        ),
    ],
)
def test_mistakes_are_named(first, message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call(first)
