"""Wide constraints, which the defaults use in many dimensions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.special
import scipy.stats
from helpers import (
    BROWNIAN,
    DOUBLE_WELL,
    KEY,
    assert_close,
    keys,
    last,
    over_keys,
    rms,
    solve,
    solve_model,
    square,
)

import jpos
from jpos import models

LINEAR = jpos.SDE(lambda t, x, a: a @ x, lambda t, x, a: 1.0)


def heun_moments(matrix, noise, mean, covariance, steps=50):
    """The mean and covariance at t = 1 that Heun's steps give a linear equation."""
    flow, one = matrix / steps, np.eye(len(matrix))
    step, kick = one + flow + flow @ flow / 2, (one + flow / 2) @ noise / steps**0.5
    for _ in range(steps):
        mean, covariance = step @ mean, step @ covariance @ step.T + kick @ kick.T
    return mean, covariance


def normal_call(mean, variance, strike):
    width = np.sqrt(variance)
    z = (mean - strike) / width
    return width * (z * scipy.stats.norm.cdf(z) + scipy.stats.norm.pdf(z))


@pytest.mark.parametrize(("dim", "observables"), [(50, None), (200, jpos.Moments(2))])
def test_a_linear_equation_has_exact_covariances(dim, observables):
    matrix = np.random.default_rng(0).normal(size=(dim, dim)) / dim**0.5 - np.eye(dim)
    start = jpos.Normal(np.ones(dim), 0.5)
    solution = solve(LINEAR, start, args=matrix, observables=observables, num_steps=10)
    mean, covariance = heun_moments(matrix, np.eye(dim), np.ones(dim), np.eye(dim) / 4, 10)
    assert_close(solution.mean[-1], mean, atol=1e-10)
    assert_close(np.cov(solution.samples[0].T, bias=True), covariance, atol=1e-9)
    assert solution.stats["unmatched_steps"] == 0
    assert 0.1 < solution.stats["distance"] < 1


def test_means_are_exact_with_fewer_samples_than_dimensions():
    start, sizes = jpos.Normal(np.arange(300.0), 1.0), {"num_samples": 128, "num_steps": 5}
    solution = solve(BROWNIAN, start, observables=jpos.Moments(1), **sizes)
    assert_close(solution.mean[-1], np.arange(300.0), atol=1e-10)


def test_stats_say_that_covariances_need_more_samples():
    sizes = {"num_samples": 64, "num_steps": 5, "observables": jpos.Moments(2)}
    assert (
        solve(BROWNIAN, jpos.Point(np.zeros(50)), **sizes).stats["dropped_degenerate"] == 5
    )


def test_named_functions_follow_wide_moments():
    def wave(t, x, args):
        return jnp.cos(x[0])

    observables = [jpos.Moments(2), wave]
    solution = solve(BROWNIAN, jpos.Point(np.zeros(30)), observables=observables)
    samples = solution.samples[0]
    assert_close(np.mean(np.cos(samples[:, 0])), np.exp(-0.5), atol=2e-3)  # Plain: 1.4e-2.
    assert_close(np.cov(samples.T, bias=True), np.eye(30), atol=5e-3)  # Plain: 0.1.


@pytest.mark.parametrize(("dim", "num_samples"), [(40, 2048), (500, 256)])
def test_every_site_gains_at_once(dim, num_samples):
    one = {"t1": 1.0, "mean": 0.3, "std": 0.4, "bounds": (-6, 6)}
    second, fourth = (
        reference.expectation(lambda x: x - x**3, np.ones_like, f, **one)
        for f in (np.square, lambda x: x**4)
    )
    start = jpos.Normal(np.full(dim, 0.3), 0.4)
    solution = solve(DOUBLE_WELL, start, measure=square, num_samples=num_samples)
    plain = np.sqrt((fourth - second**2) / num_samples)
    assert rms(solution.mean[-1] - second) < plain / 3.5


@pytest.mark.slow
@pytest.mark.parametrize(("num_steps", "num_samples"), [(1, 64), (20, 64), (20, 16)])
def test_a_mean_over_many_sites_has_no_bias_to_speak_of(num_steps, num_samples):
    def measure(t, x, args):
        return jnp.stack([jnp.mean(x**2), jnp.mean(x**4), jnp.mean(x > 1.5, dtype=float)])

    sizes = {"num_steps": num_steps, "num_samples": num_samples, "measure": measure}
    means = over_keys(8, solve, BROWNIAN, jpos.Normal(np.zeros(2000), 1.0), **sizes)
    tail = scipy.stats.norm.sf(1.5 / 2**0.5)
    plain = np.sqrt(np.array([8, 96 * 16, tail * (1 - tail)]) / (2000 * num_samples))
    assert np.all(rms(means - [2, 12, tail]) < 1.1 * plain)


@pytest.mark.slow
def test_nor_has_one_over_sites_with_heavy_tails():
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 2 * x)
    means = over_keys(
        16, solve, sde, jpos.Point(np.ones(1000)), num_samples=64, num_steps=30
    )
    assert rms(means.mean(axis=1) - 1) < 1.1 * np.sqrt(np.expm1(4) / 64_000)


@pytest.mark.slow
def test_calls_and_a_digital_on_a_geometric_basket():
    strikes, model = np.array([90.0, 100.0, 115.0]), models.basket(assets=8)

    def measure(t, x, args):
        basket = jnp.exp(jnp.mean(jnp.log(x)))
        return jnp.maximum(basket - strikes, 0), basket > 100

    sizes = {"num_steps": 20, "num_samples": 2048, "measure": measure}
    calls, digitals = over_keys(8, solve_model, model, **sizes)
    sigma = np.linspace(0.15, 0.35, 8)
    centre = np.log(100) + 0.03 - np.mean(sigma**2) / 2
    width = np.sqrt(sigma @ (0.4 + 0.6 * np.eye(8)) @ sigma) / 8
    z, cdf = (centre - np.log(strikes)) / width, scipy.stats.norm.cdf
    exact = np.exp(centre + width**2 / 2) * cdf(z + width) - strikes * cdf(z)
    assert np.all(rms(calls - exact) < 0.02)  # Monte Carlo: 0.35, 0.27 and 0.15.
    assert rms(digitals - cdf(z[1])) < 4.5e-3  # Monte Carlo: 1.1e-2.


@pytest.mark.slow
def test_an_asian_option():
    sde = jpos.SDE(
        lambda t, x, args: {"price": 0.05 * x["price"], "sum": x["price"]},
        lambda t, x, args: {"price": 0.5 * x["price"], "sum": 0.0},
        noise="scalar",
    )

    def payoff(t, x, args):
        return np.exp(-0.05) * jnp.maximum(x["sum"] - 2, 0)

    start, sizes = jpos.Point({"price": 2.0, "sum": 0.0}), {"num_samples": 2048}
    means = over_keys(8, solve, sde, start, measure=payoff, **sizes)
    # The value is Linetsky's (2004).
    assert rms(means - 0.2464156905) < 4e-4  # Monte Carlo: 9e-3.


@pytest.mark.slow
@pytest.mark.parametrize("sites", [6, 200])
def test_a_kink_in_a_position_that_has_no_noise(sites):
    one = np.eye(sites)
    springs = np.roll(one, 1, 0) + np.roll(one, -1, 0) - 3 * one
    matrix = np.block([[0 * one, 3 * one], [springs, -one]])
    noise, start = np.vstack([0 * one, one]), np.cos(np.arange(2 * sites))
    sde = jpos.SDE(lambda t, x, a: matrix @ x, lambda t, x, a: noise, noise="matrix")

    def call(t, x, args):
        return jnp.maximum(x[0] - 0.2, 0)

    mean, covariance = heun_moments(matrix, noise, start, 0 * matrix)
    exact = normal_call(mean[0], covariance[0, 0], 0.2)
    means = over_keys(8, solve, sde, jpos.Point(start), measure=call)
    plain = solve(sde, jpos.Point(start), method=jpos.Independent()).samples[0, :, 0]
    assert rms(means - exact) < np.std(np.maximum(plain - 0.2, 0)) / 32 / 10


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["diagonal", "complex", "scalar", "matrix"])
def test_every_kind_of_noise_on_a_complex_pytree(noise):
    start = {"a": np.linspace(1, 2, 4) + 1j, "b": np.ones((2, 2)) + 0j}
    columns = np.full(4, 0.5) if noise == "matrix" else None

    def diffusion(t, x, args):
        scaled = jax.tree.map(lambda leaf: 0.3 * leaf, x)
        if noise != "matrix":
            return scaled
        return jax.tree.map(lambda leaf: jnp.tensordot(leaf, columns, 0), scaled)

    def power(t, x, args):
        return jax.tree.map(lambda leaf: jnp.abs(leaf) ** 2, x)

    def drift(t, x, args):
        return jax.tree.map(lambda leaf: 1j * leaf, x)

    solution = solve(
        jpos.SDE(drift, diffusion, noise=noise), jpos.Point(start), measure=power
    )
    growth = np.exp(0.09 * (2 if noise == "complex" else 1))
    exact = jax.tree.map(lambda leaf: growth * np.abs(leaf) ** 2, start)
    assert_close(last(solution.mean), exact, rtol=6e-3)  # Monte Carlo: 2e-2.


@pytest.mark.slow
def test_float32_in_si_units():
    with jax.enable_x64(False):
        unit = 1e-21
        sde = jpos.SDE(lambda t, x, args: -unit * jnp.tanh(x / unit), lambda t, x, a: unit)

        def measure(t, x, args):
            return jnp.maximum(jnp.mean(x) / unit, 0)

        small = solve(sde, jpos.Point(jnp.zeros(20)), measure=measure)
        plain = jpos.SDE(lambda t, x, args: -jnp.tanh(x), lambda t, x, args: 1.0)
        samples = solve(plain, jpos.Point(jnp.zeros(20)), method=jpos.Independent()).samples
    assert small.samples.dtype == jnp.float32
    # The mean of 20 sites is nearly normal. Monte Carlo's relative error is 5%.
    assert_close(small.mean[-1], np.std(samples) / (40 * np.pi) ** 0.5, rtol=0.015)


@pytest.mark.slow
def test_correlated_noise_in_si_units_and_from_zero_strength():
    root = np.linalg.cholesky(0.5 + 0.5 * np.eye(6))

    def covariance(strength, unit):
        def diffusion(t, x, matrix):
            return (x / unit)[:, None] * matrix

        def measure(t, x, args):
            return x[0] / unit * (x[1] / unit)

        sde = jpos.SDE(lambda t, x, args: 0.0, diffusion, noise="matrix")
        matrix = unit * jnp.full(6, 0.4).at[0].set(strength)[:, None] * root
        start = jpos.Point(jnp.full(6, unit))
        return solve(sde, start, args=matrix, measure=measure).mean[-1]

    # The exact value is exp(0.2 strength). Monte Carlo's errors are 0.038 and 0.024.
    assert_close(jax.jacfwd(covariance)(0.0, 1.0), 0.2, atol=0.015)
    with jax.enable_x64(False):
        assert_close(covariance(0.3, 1e-25), np.exp(0.06), atol=2e-3)


@pytest.mark.slow
def test_a_uniform_start_stays_inside_and_gains():
    still = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 0.0)
    solution = solve(still, jpos.Uniform(np.zeros(200), 1.0), num_steps=1)
    assert np.min(solution.samples) > 0 and np.max(solution.samples) < 1
    assert rms(solution.mean[-1] - 0.5) < 1.5e-3  # Monte Carlo: 9e-3.


@pytest.mark.slow
def test_too_few_samples_take_the_plain_step():
    def run(method):
        start = jpos.Normal(np.zeros(6), 1.0)
        return solve(DOUBLE_WELL, start, num_samples=8, num_steps=3, method=method).samples

    assert_close(run(jpos.Combined()), run(jpos.Independent()))


@pytest.mark.slow
def test_a_far_trajectory_keeps_its_noise():
    samples = np.zeros((1024, 6))
    samples[0] = 1e3
    solution = solve(BROWNIAN, jpos.Samples(samples), num_replicas=64, num_steps=5)
    assert_close(np.var(solution.samples[:, 0] - 1e3), 1.0, rtol=0.25)
    assert solution.stats["dropped_tail"] == 5


def ring_call(theta, mesh=None):
    model = models.ring_lattice(sites=6, coupling=theta)

    def measure(t, x, args):
        return jax.nn.softplus(8 * x[0])

    sizes = {"num_steps": 10, "num_samples": 256, "measure": measure, "mesh": mesh}
    start = jpos.Normal(theta * np.ones(6), 0.3)
    return solve(model.sde, start, args=model.args, **sizes).mean[-1]


@pytest.mark.slow
def test_derivatives_and_a_mesh():
    value, slope = jax.value_and_grad(ring_call)(0.5)
    # Both have a noise of about 3%, since the slope holds some constraints fixed.
    assert_close(slope, (ring_call(0.50001) - ring_call(0.49999)) / 2e-5, rtol=0.08)
    mesh = jax.sharding.Mesh(jax.devices(), ("samples",))
    assert_close(
        jax.jvp(lambda x: ring_call(x, mesh), (0.5,), (1.0,)), (value, slope), rtol=1e-9
    )


def integral_of_products(mean, key=KEY, **options):
    """For Brownian `x`, the mean of `x[i]` times the integral of `x[i] x[i + 1]`."""

    def drift(t, x, args):
        return jnp.zeros(4), x[0] * jnp.roll(x[0], 1)

    sde = jpos.SDE(drift, lambda t, x, args: (1.0, 0.0))
    start = jpos.Normal((jnp.full(4, mean), jnp.zeros(4)), (0.5, 0.0))
    sizes = {"measure": lambda t, x, args: x[0] * x[1], "num_steps": 20, "key": key}
    return solve(sde, start, **sizes | options).mean[-1]


@pytest.mark.slow
def test_pairs_cancel_the_third_order_of_a_quadratic_drift():
    means = jax.lax.map(lambda key: integral_of_products(5.0, key), keys(8))
    assert rms(means.ravel() - 5 * (5**2 + 0.75)) < 0.01  # Without pairs: 0.023.


@pytest.mark.slow
def test_pairs_have_derivatives_and_span_devices():
    mesh = jax.sharding.Mesh(jax.devices(), ("samples",))

    def total(mean, mesh=None):
        sizes = {"num_samples": 31 * len(jax.devices()), "num_steps": 5, "mesh": mesh}
        return integral_of_products(mean, **sizes).sum()

    value, slope = jax.value_and_grad(total)(5.0)
    assert_close(slope, 4 * (3 * 5**2 + 0.75), atol=0.1)  # Monte Carlo: 2.
    assert_close(total(5.0, mesh), value, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("measure", "paired"), [(square, False), (None, True)])
def test_a_symmetric_equation_is_paired_only_for_an_odd_measure(measure, paired):
    start = jpos.Normal(np.zeros(10), 0.5)
    samples = solve(DOUBLE_WELL, start, measure=measure, num_steps=10).samples[0]
    correlation = np.corrcoef(samples[::2].ravel(), samples[1::2].ravel())[0, 1]
    assert correlation == pytest.approx(-paired, abs=0.05)


@pytest.mark.slow
def test_a_drift_that_checks_its_argument_sees_only_possible_states():
    def drift(t, x, args):
        return -(eqx.error_if(x, x <= 0, "not positive") ** 2)

    sde, start = jpos.SDE(drift, lambda t, x, args: 0.0), jpos.Uniform(np.zeros(6), 1.0)
    assert_close(solve(sde, start).mean[-1], 1 - np.log(2), atol=1e-3)  # Plain: 4e-3.


@pytest.mark.slow
def test_a_gradient_from_a_point_where_the_feed_is_undefined():
    def measure(t, x, b):
        return jnp.log(jnp.sum(x**2))

    def value(b):
        sde = jpos.SDE(lambda t, x, b: 0.0, lambda t, x, b: b)
        return solve(sde, jpos.Point(np.zeros(6)), args=b, measure=measure).mean[-1]

    found, slope = jax.value_and_grad(value)(1.0)
    assert_close(found, np.log(2) + scipy.special.digamma(3), atol=5e-3)  # Plain: 2e-2.
    assert_close(slope, 2.0, atol=1e-6)


def test_a_derivative_by_the_width_of_a_point():
    def value(std):
        start, sizes = (
            jpos.Normal(np.full(6, 0.1), std),
            {"num_samples": 1000, "num_steps": 5},
        )
        return solve(
            DOUBLE_WELL, start, measure=lambda t, x, a: x[0] > 0.5, **sizes
        ).samples

    slopes = jax.jvp(value, (0.0,), (1.0,))[1]
    assert 0.3 < np.std(slopes) < 3


@pytest.mark.slow
def test_the_gradient_of_a_photon_number_gains_too():
    def slopes(method):
        def total(chi, key):
            sizes = {"t1": 3.0, "num_steps": 60, "method": method, "key": key}
            return jnp.sum(solve_model(models.kerr_ring(modes=8, chi=chi), **sizes).mean)

        slope = jax.jit(jax.jacfwd(total))
        return np.array([slope(0.05, key) for key in keys(12)])

    ours, plain = slopes(jpos.Combined()), slopes(jpos.Independent())
    assert np.std(ours) < np.std(plain) / 8
    assert abs(np.mean(ours) - np.mean(plain)) < 3 * np.std(plain) / 12**0.5


@pytest.mark.slow
def test_estimate_in_twenty_dimensions():
    def call(t, x, args):
        return jnp.maximum(jnp.mean(x), 0)

    sde, start = jpos.SDE(lambda t, x, a: -x, lambda t, x, a: 1.0), jpos.Point(np.zeros(20))
    found = jpos.estimate(sde, start, t1=1.0, measure=call, tol=3e-4, key=KEY)
    exact = normal_call(0.0, (1 - np.exp(-2)) / 40, 0.0)
    assert found.result == jpos.RESULTS.successful
    assert abs(found.value - exact) < found.error <= 3e-4


def test_a_linear_equation_is_exact_when_written_as_a_convolution():
    def drift(t, x, args):
        return jnp.convolve(x, jnp.array([1.0, -2, 1]), "same")

    sizes = {"num_samples": 128, "measure": lambda t, x, args: x**2}
    found = solve(
        jpos.SDE(drift, lambda t, x, args: 1.0), jpos.Point(np.zeros(32)), **sizes
    )
    flow = (np.eye(32, k=1) + np.eye(32, k=-1) - 2 * np.eye(32)) / 50
    step, kick = np.eye(32) + flow + flow @ flow / 2, (np.eye(32) + flow / 2) / 50**0.5
    second = np.zeros((32, 32))
    for _ in range(50):
        second = step @ second @ step.T + kick @ kick.T
    assert_close(found.mean[-1], np.diag(second), atol=1e-9)


def test_a_kinked_entry_leaves_an_exact_one_exact():
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0)
    found = solve(
        sde, jpos.Point(np.zeros(8)), measure=lambda t, x, args: (x @ x, jnp.abs(x[0]))
    ).mean
    assert_close(found[0][-1], 8, atol=1e-8)
    assert_close(found[1][-1], (2 / np.pi) ** 0.5, atol=6e-3)  # Monte Carlo: 2e-2.
