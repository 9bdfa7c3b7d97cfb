"""The paper's claims for its two dynamic methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import (
    DOUBLE_WELL,
    KEY,
    START,
    assert_close,
    over_keys,
    rms,
    six_powers,
    solve,
    solve_model,
    square,
)

import jpos
from jpos import models

pytestmark = pytest.mark.slow

PAPER = {"observables": jpos.Moments(6), "scheme": jpos.Euler()}
ORDERS = np.arange(1, 7)[:, None]


def one_step(method, dt):
    x = np.asarray(1 + 0.1 * jax.random.normal(KEY, (1000,)))
    sde = jpos.SDE(lambda t, x, args: 0.5, lambda t, x, args: 0.5)
    solution = solve(
        sde, jpos.Samples(x), t1=dt, num_steps=1, num_samples=1000, method=method, **PAPER
    )
    assert solution.stats["unmatched_steps"] == 0
    first, second = ORDERS * x ** (ORDERS - 1), ORDERS * (ORDERS - 1) * x ** (ORDERS - 2.0)
    return x, np.asarray(solution.samples[0]), first, second


def test_one_combined_step_meets_the_first_order_targets():
    x, y, first, second = one_step(jpos.Combined(targets="generator"), 1e-4)
    targets = np.mean(x**ORDERS + 1e-4 * (0.5 * first + 0.125 * second), axis=1)
    assert_close(np.mean(y**ORDERS, axis=1), targets, atol=1e-13)


def test_one_individual_step_meets_both_conditions():
    x, y, first, second = one_step(jpos.Individual(), 0.1)
    kick = y - x - 0.05
    assert_close(np.mean(first * kick, axis=1), 0, atol=1e-12)
    assert_close(np.mean(second * (kick**2 - 0.025), axis=1), 0, atol=1e-12)


def test_linear_moments_ignore_the_key_and_have_first_order_error():
    model = models.ornstein_uhlenbeck()
    exact = np.array([model.exact(1.0)[f"x^{m}"] for m in range(1, 7)])
    errors = []
    for num_steps in (50, 100):
        means = over_keys(
            6, solve_model, model, measure=six_powers, num_steps=num_steps, **PAPER
        )
        assert np.max(np.ptp(means, axis=0)) < 1e-9
        errors.append(means[0] - exact)
    assert_close(errors[0] / errors[1], 2, atol=0.1)


@pytest.mark.parametrize(
    "drift", [lambda x: x - x**3, lambda x: x * (1 - abs(x))], ids=["well", "irregular"]
)
def test_nonlinear_errors_are_ten_times_smaller(drift):
    sde = jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: 1.0)
    start = {"t1": 4.0, "mean": 0.5, "std": 0.5, "bounds": (-7, 7), "size": 400}
    exact = reference.expectation(drift, np.ones_like, np.square, **start)
    sizes = {"t1": 4.0, "num_steps": 1000, "num_samples": 4096, "measure": square}

    def error(method):
        return rms(
            over_keys(12, solve, sde, START, method=method, **sizes, **PAPER) - exact
        )

    plain = error(jpos.Independent())
    assert 10 * error(jpos.Combined()) < plain
    assert 10 * error(jpos.Individual()) < plain


@pytest.mark.parametrize("b", [0.01, 0.32, 10.24])
def test_laser_sampling_error_is_five_times_smaller(b):
    def spread(method):
        return solve_model(
            models.laser(b=b),
            t1=10.0 if b < 1 else 1.0,
            num_steps=500,
            num_samples=2048,
            num_replicas=24,
            method=method,
            observables=jpos.Moments(4),
            scheme=jpos.Euler(),
        ).stderr[-1]

    assert 5 * spread(jpos.Combined()) < spread(jpos.Independent())


@pytest.mark.parametrize(
    "method", [jpos.Combined(), jpos.Individual()], ids=["combined", "individual"]
)
def test_power_sums_equal_the_general_path(method):
    start = jpos.Samples(0.5 + 0.5 * jax.random.normal(KEY, (1024,)))
    fast, general = (
        solve(
            DOUBLE_WELL, start, observables=observables, scheme=jpos.Euler(), method=method
        ).samples
        for observables in (jpos.Moments(6), six_powers)
    )
    assert_close(fast, general, atol=1e-7)


def test_power_sums_equal_the_general_path_with_matrix_noise():
    sde = jpos.SDE(
        lambda t, x, args: jnp.sin(x[::-1] + t) - x,
        lambda t, x, args: jnp.array([[1.0, 0.3 * jnp.cos(x[1])], [0.2 * x[0], 0.7]]),
        noise="matrix",
    )

    def monomials(t, x, args):
        return jnp.stack(
            [x[0] ** (n - j) * x[1] ** j for n in (1, 2) for j in range(n + 1)]
        )

    fast, general = (
        solve(sde, jpos.Point(jnp.ones(2)), observables=observables).samples
        for observables in (jpos.Moments(2), monomials)
    )
    assert_close(fast, general, atol=1e-8)


def test_cubature_targets_are_the_exact_mean_of_the_step():
    sde = jpos.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0)
    solution = solve(
        sde,
        jpos.Point(jnp.ones(3)),
        measure=lambda t, x, args: jnp.sum(x**2),
        observables=lambda t, x, args: jnp.sum(x**2),
        method=jpos.Combined(targets="cubature"),
        scheme=jpos.Euler(),
    )
    decay = 0.98**100
    assert_close(
        solution.mean[-1], 3 * (decay + 0.02 * (1 - decay) / (1 - 0.98**2)), atol=1e-10
    )
