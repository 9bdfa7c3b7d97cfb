"""The total error of `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import DOUBLE_WELL, KEY, QUICK, START, W1, assert_close, keys, rms, square

import jpos
from jpos._api.results.text import with_error

DECAY = jpos.SDE(lambda t, x, rate: -rate * x, lambda t, x, rate: 1.0)
PLAIN = {"method": jpos.Independent(), "scheme": jpos.Euler()}


def solve(key=KEY, sde=DECAY, initial=None, **settings):
    defaults = {
        "t1": 1.0,
        "args": 1.0,
        "num_steps": 16,
        "num_samples": 1024,
        "measure": square,
    }
    start = jpos.Point(1.0) if initial is None else initial
    return jpos.solve(sde, start, key=key, **defaults | settings)


def exact(t, rate=1.0):
    return np.exp(-2 * rate * t) - np.expm1(-2 * rate * t) / (2 * rate)


def assert_covers(value, count=60, **settings):
    def one(key):
        solution = solve(key, **settings)
        return solution.mean[-1], solution.total_error[-1]

    means, bounds = jax.lax.map(one, keys(count))
    assert np.mean(np.abs(means - value) <= bounds) >= 0.9
    assert np.median(bounds) < 5 * rms(means - value)


def test_it_covers_the_sampling_error_of_one_replica():
    assert_covers(exact(1), count=200, method=jpos.Independent())


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize(
    "settings",
    [
        {"num_steps": 4, "num_samples": 2**14, **PLAIN},
        {"num_steps": 8, "method": jpos.Sobol(), "scheme": jpos.Euler(), "num_replicas": 4},
        {"num_steps": 8, "observables": jpos.Moments(2)},
    ],
    ids=["Independent", "Sobol", "POS"],
)
def test_it_covers_a_step_error(settings):
    assert_covers(exact(1), **settings)


@pytest.mark.slow
@pytest.mark.long_running
def test_it_covers_a_step_error_that_grows_with_the_ensemble():
    # With fewer paths, the generator's targets would be taken, and leave a tenth of it.
    sizes = {"t1": 4.0, "num_steps": 50, "num_samples": 8192, "args": None}
    assert_covers(W1, count=20, sde=DOUBLE_WELL, initial=START, **sizes)


@pytest.mark.slow
@pytest.mark.long_running
def test_it_leaves_out_the_step_error_of_targets_that_the_solve_did_not_take():
    # The scheme's own is 3e-4 here, and smaller ensembles would choose to have some of it.
    sizes = {"t1": 4.0, "num_steps": 200, "num_samples": 4096, "num_replicas": 4}
    for key in keys(5):
        solution = solve(key, DOUBLE_WELL, START, args=None, **sizes)
        assert abs(solution.mean[-1] - W1) <= solution.total_error[-1] < 3e-5


@pytest.mark.slow
def test_it_covers_a_switch_between_the_points_of_the_grid():
    sde = jpos.SDE(lambda t, x, on: 1.0 * (t > on), lambda t, x, on: 1e-3)

    def ratio(on):
        solution = solve(sde=sde, args=on, measure=lambda t, x, on: x, **PLAIN)
        return abs(solution.mean[-1] - (2 - on)) / solution.total_error[-1]

    assert np.mean(jax.vmap(ratio)(np.linspace(0.3, 0.5, 41)) <= 1) > 0.9


@pytest.mark.slow
def test_a_feature_that_the_steps_jump_over_leaves_no_bound():
    sde = jpos.SDE(
        lambda t, x, _: -x, lambda t, x, _: jnp.where(abs(x - 0.5) < 0.02, 0.1, 1)
    )
    solution = solve(sde=sde, **PLAIN)
    assert np.isinf(solution.total_error[-1])
    assert "no known bound" in repr(solution)


def test_it_leaves_the_mean_alone_and_is_stored(tmp_path):
    ts = np.array([1.0, 0.0, 0.3])
    settings = {
        "ts": ts,
        "measure": lambda t, x, _: {"x^2": x**2, "z": jnp.stack([1j * x, x])},
        **PLAIN,
    }
    solution, without = solve(**settings), solve(total_error=False, **settings)
    assert without.total_error is None
    assert_close(solution.mean, without.mean, atol=0)
    assert solution.total_error["z"].shape == (3, 2)
    assert np.all(np.abs(solution.mean["x^2"] - exact(ts)) <= solution.total_error["x^2"])
    assert solution.total_error["x^2"][1] < 1e-12 < solution.total_error["x^2"][0] < 0.2
    assert "total error at 95%" in repr(solution)

    jpos.save(tmp_path / "solution.npz", solution)
    assert_close(
        jpos.load(tmp_path / "solution.npz").total_error, solution.total_error, atol=0
    )


@pytest.mark.slow
@pytest.mark.long_running
def test_the_default_error_bar_covers_a_step_error_far_beyond_the_spread():
    for num_replicas in (8, 1):
        solution = solve(num_steps=100, num_replicas=num_replicas)
        (error,) = solution.total_error
        assert 1e-6 < abs(solution.mean[-1] - exact(1)) <= error < 5e-5
        assert with_error(solution.mean[-1], error) in repr(solution)


@pytest.mark.slow
def test_a_call_that_no_path_has_reached_has_an_error_that_covers_it():
    sde = jpos.SDE(lambda t, s, _: 0.0, lambda t, s, _: 0.2 * s)
    strikes = np.array([160.0, 220.0, 1e3])
    upper = (np.log(100 / strikes) + 0.02) / 0.2
    value = 100 * scipy.special.ndtr(upper) - strikes * scipy.special.ndtr(upper - 0.2)
    solution = solve(
        sde=sde,
        initial=jpos.Point(100.0),
        num_steps=100,
        num_replicas=2,
        measure=lambda t, s, _: jnp.maximum(s - strikes, 0),
    )
    assert np.all(solution.mean[-1, 1:] == 0)
    assert np.all(abs(solution.mean[-1] - value) < solution.total_error[-1])
    assert np.all(solution.total_error[-1] < 0.3)


def test_a_flag_that_no_path_has_raised_is_not_called_exact():
    flagged = jpos.SDE(
        lambda t, x, _: 0.0,
        lambda t, x, _: jnp.array([1.0, 0.0]),
        updates=jpos.Update(1.0, lambda t, x, _: x.at[1].set(1.0 * (x[0] > 4.5))),
    )
    start, ts = jpos.Point([0.0, 0.0]), [0.0, 1.0]
    found = solve(sde=flagged, initial=start, ts=ts, measure=lambda t, x, _: x[1], **PLAIN)
    assert found.mean[1] == found.total_error[0] == 0
    assert found.total_error[1] >= scipy.special.ndtr(-4.5)


def test_an_empty_bin_has_the_error_of_a_few_paths():
    edges = np.array([0, 1, 30, 30.001])
    found = solve(
        measure=lambda t, x, _: 1.0 * ((edges[:-1] < x) & (x < edges[1:])), **PLAIN
    )
    assert found.mean[-1, 2] == 0 < found.total_error[-1, 2] < 0.01


@pytest.mark.parametrize("num_replicas", [1, 8])
def test_a_continued_run_covers_the_sampling_error_of_all_its_legs(num_replicas):
    # The first leg has all the noise.
    sde = jpos.SDE(lambda t, x, _: 0.0, lambda t, x, size: size)
    settings = {"sde": sde, "num_samples": 256, "num_replicas": num_replicas, **PLAIN}
    legs = [
        solve(key, initial=solve(key, **settings), t1=2.0, args=0.01, **settings)
        for key in keys(40)
    ]
    misses, bounds = np.array([(abs(s.mean - 2.0001), s.total_error) for s in legs]).T[0]
    assert np.mean(misses <= bounds) >= 0.9
    assert np.median(bounds) < 4 * rms(misses)
    assert "step error and the ensemble bias from before t = 1." in repr(legs[0])


@pytest.mark.parametrize("settings", [PLAIN, QUICK], ids=["plain", "POS"])
def test_it_is_the_same_under_jit(settings):
    def run():
        return solve(sde=DOUBLE_WELL, initial=START, ts=[1.0, 0.3], **settings)

    assert_close(jax.jit(run)().total_error, run().total_error, rtol=1e-6)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_it_is_not_even_traced_if_it_is_not_read(transform, monkeypatch):
    def refuse(*_):
        raise LookupError

    def function(read):
        return transform(lambda rate: read(solve(args=rate, **PLAIN))[-1])

    monkeypatch.setattr("jpos._api.drivers.traced_total_error", refuse)
    rate = jnp.ones(2) if transform is jax.vmap else 1.0
    value = (exact(1, 1.01) - exact(1, 0.99)) / 0.02
    value = value if transform is jax.grad else exact(1)
    assert_close(function(lambda solution: solution.mean)(rate), value, atol=0.1)
    with pytest.raises(LookupError):
        function(lambda solution: solution.total_error)(rate)


def test_it_can_be_read_in_a_branch_and_then_outside():
    @jax.jit
    def both(flag):
        solution = solve(**PLAIN)
        inside = jax.lax.cond(flag, lambda: solution.total_error, lambda: jnp.zeros(1))
        return inside, solution.total_error

    assert_close(both(True), (solve(**PLAIN).total_error,) * 2, rtol=1e-9)


@pytest.mark.slow
def test_under_vmap_and_grad_in_float32():
    def loss(rate):
        solution = solve(args=rate, observables=jpos.Moments(2))
        return solution.mean[-1], solution.total_error[-1]

    with jax.enable_x64(False):
        rates = np.array([0.5, 2.0], np.float32)
        (means, bounds), slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(
            rates
        )
    assert bounds.dtype == np.float32
    assert np.all(np.abs(means - exact(1, rates)) <= bounds)
    assert np.all(bounds < 3e-3)
    rates = rates.astype(float)
    assert_close(
        slopes, (exact(1, rates + 1e-5) - exact(1, rates - 1e-5)) / 2e-5, rtol=0.02
    )


@pytest.mark.slow
def test_on_a_mesh_with_a_wall_and_jumps():
    # Births at rate 2 that add 1/2, far from the wall.
    sde = jpos.SDE(
        lambda t, x, _: -x,
        lambda t, x, _: 1.0,
        boundary=jpos.Reflecting(-9.0, 9.0),
        jumps=jpos.Jumps(lambda t, x, _: 2.0, lambda t, x, _, mark: 0.5),
    )
    mesh = jax.sharding.Mesh(jax.devices(), ("samples",))
    solution = solve(sde=sde, measure=lambda t, x, _: x, mesh=mesh, num_replicas=4)
    assert abs(solution.mean[-1] - 1) <= solution.total_error[-1] < 0.03
