"""`solve(..., total_error=True)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DOUBLE_WELL, KEY, START, W1, assert_close, keys, rms, square

import jpos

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
    return jpos.solve(sde, start, key=key, **defaults | {"total_error": True} | settings)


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
    with pytest.raises(ValueError, match="`total_error` cannot go with a `Solution`"):
        solve(initial=without, t1=2.0, **PLAIN)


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
