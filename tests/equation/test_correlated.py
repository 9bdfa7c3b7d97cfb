import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, KEY, assert_close, solve

import jpos


def covariance_of(dim, rank):
    factor = np.random.default_rng(dim).normal(size=(dim, rank))
    return factor @ factor.T


def products(t, x, args):
    return jnp.outer(x, x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "rank", "observables"),
    [(2, 1, jpos.Moments(2)), (5, 5, lambda t, x, args: x), (30, 7, None)],
    ids=["singular", "dense", "wide"],
)
def test_the_start_has_the_exact_mean_and_covariance(dim, rank, observables):
    mean, covariance = np.arange(dim), covariance_of(dim, rank)
    solution = solve(
        BROWNIAN,
        jpos.MultivariateNormal(mean, covariance),
        measure=products,
        observables=observables,
        num_steps=1,
        ts=[0.0],
    )
    assert_close(solution.mean[0], covariance + np.outer(mean, mean), atol=1e-6)


@pytest.mark.slow
def test_sample_matches_third_moments_beyond_quadrature():
    covariance = covariance_of(5, 4)
    start = jpos.MultivariateNormal(0.0, covariance)
    x = np.asarray(jpos.sample(start, 2000, key=KEY, observables=jpos.Moments(3)).samples)
    assert_close(x.T @ x / 2000, covariance, atol=1e-8)
    assert_close(np.einsum("ni,nj,nk", x, x, x) / 2000, np.zeros((5, 5, 5)), atol=1e-7)


def test_pytrees_complex_parts_and_si_units_in_float32():
    units = np.array([1e-15, 1e-15, 1e6])
    covariance = covariance_of(3, 3)
    with jax.enable_x64(False):
        start = jpos.MultivariateNormal(
            {"a": 0j, "b": 0.0}, covariance * np.outer(units, units)
        )
        drawn = jax.vmap(start.sample)(jax.random.split(KEY, 100_000))
    x = np.array([drawn["a"].real, drawn["a"].imag, drawn["b"]], float) / units[:, None]
    assert_close(np.cov(x), covariance, atol=0.02 * covariance.max())


@pytest.mark.parametrize(
    "covariance",
    [
        lambda s: jnp.array([[1, s - 1], [s - 1, s**2]]),
        lambda s: jnp.array([[1, s], [s, s**2]]),
    ],
    ids=["equal eigenvalues", "singular"],
)
def test_two_derivatives_by_the_covariance(covariance):
    def second_moments(s):
        # Points on the axes have the unit covariance, so their images have the exact one.
        factor = jax.vmap(jpos.MultivariateNormal(0.0, covariance(s))._transform())(
            jnp.eye(2)
        )
        return factor.T @ factor

    for derivative in (jax.jacrev, jax.hessian):
        found = jax.jit(derivative(second_moments))(1.0)
        assert_close(found, derivative(covariance)(1.0), atol=1e-10)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[1, 2], [2, 1]], "negative eigenvalue"),
        ([[1, 0], [0, -1e-9]], "negative eigenvalue"),
        ([[1, 0], [0.5, 1]], "symmetric"),
        ([[1, 0], [0, np.nan]], "finite"),
        ([1, 1], r"shape \(2, 2\)"),
        (np.eye(2) + 0j, "must be real"),
    ],
)
def test_what_is_no_covariance_is_refused(covariance, message):
    with pytest.raises(ValueError, match=message):
        jpos.MultivariateNormal(np.zeros(2), covariance)


def test_a_traced_matrix_that_is_no_covariance_fails():
    @jax.jit
    def run(rho):
        start = jpos.MultivariateNormal(0.0, jnp.array([[1, rho], [rho, 1]]))
        return solve(BROWNIAN, start, method=jpos.Independent(), throw=False).result

    assert run(1.0) == jpos.RESULTS.successful
    assert run(1.01) == jpos.RESULTS.nonfinite


def test_a_covariance_given_to_normal_is_pointed_out():
    with pytest.warns(UserWarning, match="MultivariateNormal") as caught:
        assert jpos.Normal(np.zeros(2), np.eye(2)).mean.shape == (2, 2)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="MultivariateNormal"):
        jpos.Normal([0, 0], [[1, -0.5], [-0.5, 1]])
