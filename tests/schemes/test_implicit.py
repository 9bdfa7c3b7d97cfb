import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.integrate
from helpers import DOUBLE_WELL, KEY, START, assert_close, last, solve, square

import jpos

IMPLICIT = {"scheme": jpos.Implicit()}
ONE_PATH = IMPLICIT | {"method": jpos.Independent(), "num_samples": 1}

LASER = jpos.SDE(
    lambda t, a, rate: rate * (1 - abs(a) ** 2) * a, lambda t, a, rate: 0.5, noise="complex"
)


def without_noise(drift):
    return jpos.SDE(drift, lambda t, x, args: 0.0)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_fast_mode_falls_at_once_and_does_not_ring(power):
    sde, ts = without_noise(lambda t, x, rate: -rate * x**power), np.linspace(0, 1, 11)
    for rate in (30.0, 1e3, 1e9):
        path = solve(sde, jpos.Point(1.0), args=rate, num_steps=10, ts=ts, **ONE_PATH).mean
        assert np.all((path[1:] > 0) & (path[1:] < path[:-1]))
    assert path[1] < 3e-3


def test_a_fast_mode_follows_its_drive_without_lag():
    sde = without_noise(lambda t, x, args: 1e6 * (jnp.cos(3 * t) - x))
    assert_close(solve(sde, jpos.Point(0.0), **ONE_PATH).mean[-1], np.cos(3), atol=2e-6)


def test_robertsons_reactions_against_scipy():
    def drift(t, y, args=None):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    exact = scipy.integrate.solve_ivp(
        drift, (0, 10), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14
    )
    found = solve(
        without_noise(drift), jpos.Point([1, 0, 0]), t1=10, num_steps=200, **ONE_PATH
    )
    assert_close(found.mean[-1], exact.y[:, -1], rtol=3e-4)


@pytest.mark.parametrize("shape", [(), (2,), (6,)])
def test_paths_settle_in_the_wells_and_not_on_the_hilltop(shape):
    sde = jpos.SDE(lambda t, x, args: 5e4 * (x - x**3), lambda t, x, args: 1.0)
    start = jpos.Normal(np.full(shape, 0.5), 0.5)
    solution = solve(sde, start, num_samples=256, num_steps=10, **IMPLICIT)
    assert_close(np.abs(solution.samples), 1.0, atol=0.01)


@pytest.mark.parametrize("rate", [1e3, 1e6])
def test_the_phase_of_a_stiff_laser_diffuses(rate):
    """The amplitude is held at one, and the start lies all over the hill inside."""
    settings = {"ts": [0.2, 1.0], "observables": jpos.Moments(2), **IMPLICIT}
    solution = solve(LASER, jpos.Normal(0.7 + 0j, 0.3), args=rate, **settings)
    assert_close(np.abs(solution.samples), 1.0, atol=0.03)
    assert_close(solution.mean[1] / solution.mean[0], np.exp(-0.1), atol=3e-3)


def test_a_slow_variable_with_a_rate_of_1000_a_step_beside_it():
    """`y` follows the cube of `x`, so `x` is in a double well."""
    sde = jpos.SDE(
        lambda t, s, args: jnp.stack([s[0] - s[1], 1e5 * (s[0] ** 3 - s[1])]),
        lambda t, s, args: jnp.array([1.0, 0.0]),
        noise="scalar",
    )
    start, sizes = jpos.Point([0.5, 0.125]), {"num_steps": 100, "num_samples": 2048}
    solution = solve(sde, start, measure=lambda t, s, args: s[0] ** 2, **sizes, **IMPLICIT)
    exact = reference.expectation(
        lambda x: x - x**3, np.ones_like, np.square, t1=1.0, mean=0.5, std=0, bounds=(-6, 6)
    )
    assert_close(last(solution.mean), exact, atol=1e-3)


@pytest.mark.parametrize(
    "drift",
    [lambda t, x, args: 100 * x**2, lambda t, x, args: -1e3 * jnp.sign(x)],
    ids=["blows up", "jumps"],
)
def test_a_step_without_a_solution_is_a_result_code(drift):
    solution = solve(without_noise(drift), jpos.Point(1.0), throw=False, **ONE_PATH)
    assert solution.result == jpos.RESULTS.step_not_solved
    assert np.isnan(solution.mean[-1])
    with pytest.raises(RuntimeError, match=r"implicit step.*t = 0\.02"):
        solve(without_noise(drift), jpos.Point(1.0), **ONE_PATH)


def test_a_grid_is_refused():
    operator = jpos.Grid(8, 1.0).operator(-1.0)
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0, linear=operator)
    with pytest.raises(ValueError, match=r"`scheme=Implicit.*grid"):
        solve(sde, jpos.Point(np.zeros(8)), **IMPLICIT)


@pytest.mark.slow
def test_first_and_second_derivatives():
    sde = jpos.SDE(lambda t, x, rate: -rate * x, lambda t, x, rate: 1.0)

    def found(rate):
        settings = {"num_steps": 200, "observables": jpos.Moments(2), "measure": square}
        return solve(sde, jpos.Point(1.0), args=rate, **settings, **IMPLICIT).mean[-1]

    def exact(rate):
        return jnp.exp(-2 * rate) - jnp.expm1(-2 * rate) / (2 * rate)

    for derivative in (jax.grad, jax.hessian):
        assert_close(derivative(found)(1.0), derivative(exact)(1.0), rtol=3e-4)


@pytest.mark.slow
@pytest.mark.long_running
def test_estimate_covers_a_slow_measure_and_a_damped_variance():
    settings = {"t1": 1.0, "measure": square, "tol": 1e-3, "key": KEY, **IMPLICIT}
    found = jpos.estimate(DOUBLE_WELL, START, **settings)
    exact = reference.expectation(
        lambda x: x - x**3,
        np.ones_like,
        np.square,
        t1=1.0,
        mean=0.5,
        std=0.5,
        bounds=(-6, 6),
    )
    assert abs(found.value - exact) <= found.error <= 1e-3

    # A variance of one is far beyond the tolerance, and one of 1e-6 well within it.
    fast = jpos.SDE(lambda t, x, args: -1e9 * x, lambda t, x, size: size * 2e9**0.5)
    with pytest.warns(RuntimeWarning, match="max_seconds"):
        found = jpos.estimate(fast, jpos.Point(0.0), args=1.0, max_seconds=1, **settings)
    assert abs(found.value - 1) <= found.error
    found = jpos.estimate(fast, jpos.Point(0.0), args=1e-3, **settings)
    assert abs(found.value - 1e-6) <= found.error <= 1e-5
