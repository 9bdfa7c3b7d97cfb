"""Each model against its known values, and the accuracy of the defaults."""

import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.integrate
import scipy.linalg
from helpers import (
    DOUBLE_WELL,
    START,
    W1,
    assert_close,
    last,
    over_keys,
    rms,
    solve,
    solve_model,
    square,
)

import jpos
from jpos import models

pytestmark = pytest.mark.slow

NAMES = ("x^2", "x^4", "x^6", "x^8", "exp(x)", "abs(x)")


def test_known_values_agree_with_independent_ones():
    well = (0.89346497, 1.39346497, 2.73366242, 6.21732485, 1.50874892, 0.83467645)
    irregular = (1.16904120, 2.60855725, 7.70020143, 27.30795169, 1.70461420, 0.93951605)
    for model, values in (
        (models.double_well(), well),
        (models.irregular_drift(), irregular),
    ):
        assert_close(tuple(model.steady()[name] for name in NAMES), values, atol=1e-8)
    assert_close(models.laser().steady(), 1.000968, atol=1e-6)
    assert_close(models.heston().exact(1.0), 11.591555, atol=1e-6)
    cir = models.cir().exact(1.0)
    assert_close(cir["x^2"] - cir["x^1"] ** 2, 0.02528, atol=1e-5)
    settings = {"t1": 4.0, "mean": 0.5, "std": 0.5, "bounds": (-6, 6)}
    assert_close(
        reference.expectation(lambda x: x - x**3, np.ones_like, np.square, **settings),
        W1,
        atol=1e-10,
    )


# Plain Monte Carlo's relative error is about 2% in each.
@pytest.mark.parametrize(
    ("name", "rtol"),
    [
        ("ornstein_uhlenbeck", 2e-3),
        ("geometric_brownian_motion", 1e-5),
        ("cir", 5e-3),
        ("kubo_oscillator", 1e-4),
        ("underdamped_langevin", 3e-4),
    ],
)
def test_defaults_reach_the_exact_values(name, rtol):
    model = getattr(models, name)()
    solution = solve_model(model, num_steps=200, num_samples=4096)
    assert_close(last(solution.mean), model.exact(1.0), rtol=rtol)


def test_w1_error_is_thousands_of_times_below_monte_carlo():
    sizes = {"t1": 4.0, "num_steps": 200, "num_samples": 16384}
    assert rms(over_keys(4, solve, DOUBLE_WELL, START, measure=square, **sizes) - W1) < 1e-6


def test_defaults_with_multiplicative_noise_from_a_point():
    def drift(x):
        return 1 - x - 0.3 * x**3

    def diffusion(x):
        return 0.6 * (1 + x * x / 2) ** 0.5

    exact = reference.expectation(
        drift, diffusion, np.cos, t1=2.0, mean=-1.0, std=0.0, bounds=(-9, 9)
    )
    solution = solve(
        jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: diffusion(x)),
        jpos.Point(-1.0),
        t1=2.0,
        num_steps=200,
        num_samples=16384,
        measure=lambda t, x, args: jnp.cos(x),
    )
    assert_close(solution.mean[-1], exact, atol=1e-5)  # Monte Carlo: 2e-3.


def test_spectral_survives_a_high_degree():
    sizes = {"t1": 4.0, "num_steps": 200, "num_samples": 4096, "measure": square}
    means = over_keys(4, solve, DOUBLE_WELL, START, observables=jpos.Spectral(20), **sizes)
    assert rms(means - W1) < 1e-5


def test_spectral_in_two_dimensions():
    start, settings = (
        jpos.Point([0.5, 0.5]),
        {"observables": jpos.Spectral(4), "num_samples": 4096},
    )
    solution = solve(DOUBLE_WELL, start, measure=lambda t, x, args: x[0] * x[1], **settings)
    one = {"t1": 1.0, "mean": 0.5, "std": 0.0, "bounds": (-6, 6)}
    exact = reference.expectation(lambda x: x - x**3, np.ones_like, np.positive, **one) ** 2
    assert_close(solution.mean[-1], exact, atol=2e-3)  # Monte Carlo: 1.3e-2.


def test_laser_with_defaults():
    model, sizes = models.laser(), {"t1": 10.0, "num_steps": 400, "num_samples": 8192}
    assert_close(solve_model(model, **sizes).mean[-1], model.steady(), atol=1e-4)


def test_ten_sites_with_defaults():
    means = over_keys(8, solve_model, models.ring_lattice(), t1=2.0, num_samples=4096)
    assert rms(means - 0.6119) < 2e-3  # Monte Carlo: 1e-2.


def test_a_kerr_ring_without_its_nonlinearity():
    one = np.eye(6)
    rates = -one / 2 + 1j * (np.roll(one, 1, 0) + np.roll(one, -1, 0))
    field = np.linalg.solve(rates, (scipy.linalg.expm(rates) - one) @ (-4j * one[0]))
    solution = solve_model(models.kerr_ring(modes=6, chi=0.0), num_steps=200)
    assert_close(solution.mean[-1], np.abs(field) ** 2 + 0.5, rtol=1e-3)


def test_lorenz96_without_its_noise():
    def rates(t, x):
        return [(x[(i + 1) % 8] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(8)]

    model = models.lorenz96(sites=8, b=0.0, std=0.0)
    exact = scipy.integrate.solve_ivp(rates, (0, 0.5), model.initial.mean, rtol=1e-9).y[
        :, -1
    ]
    solution = solve_model(model, t1=0.5, num_steps=500)
    assert_close(solution.mean["x^1"][-1], exact, atol=2e-3)


def test_a_basket_has_its_covariances():
    solution = solve_model(
        models.basket(assets=5), measure=lambda t, x, args: jnp.outer(x, x)
    )
    sigma = np.linspace(0.15, 0.35, 5)
    exact = 1e4 * np.exp(0.06 + np.outer(sigma, sigma) * (0.4 + 0.6 * np.eye(5)))
    assert_close(solution.mean[-1], exact, rtol=5e-3)  # Monte Carlo: 2e-2.
