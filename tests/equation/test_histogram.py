import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import BROWNIAN, assert_close, rms, solve

import jpos

EDGES = np.array([-2, -1.5, -1, -0.5, 0, 0.25, 0.5, 1, 1.5])


def density(mean, std):
    return jnp.diff(jax.scipy.stats.norm.cdf(EDGES, mean, std)) / np.diff(EDGES)


def test_it_counts_as_numpy_does():
    x = np.append(np.random.default_rng(0).normal(size=99), EDGES)
    found = jax.vmap(jpos.Histogram(EDGES), (None, 0, None))(0.0, x, None).mean(axis=0)
    assert_close(found, np.histogram(x, EDGES)[0] / len(x) / np.diff(EDGES), atol=1e-14)
    assert np.isnan(jpos.Histogram(EDGES)(0.0, np.nan, None)).all()


def test_the_density_of_a_sum_has_less_error_than_monte_carlos():
    measure = jpos.Histogram(EDGES, of=lambda t, x, args: jnp.sum(x) / 4)
    start = jpos.Point(np.zeros(16))
    solution = solve(BROWNIAN, start, measure=measure, num_replicas=32, num_steps=10)
    chance = np.diff(scipy.stats.norm.cdf(EDGES))
    plain = np.sqrt(chance * (1 - chance) / 1024) / np.diff(EDGES)
    assert rms(rms(solution.replica_means[0] - density(0, 1)[None]) / plain) < 0.85


def test_derivatives_are_those_of_the_density():
    def histogram(mean):
        settings = {"method": jpos.Sobol(), "num_steps": 1, "num_samples": 2**12}
        return solve(BROWNIAN, jpos.Point(mean), measure=jpos.Histogram(EDGES), **settings)

    found = jax.jacfwd(lambda mean: histogram(mean).mean[0])(0.3)
    assert_close(found, jax.jacfwd(density)(0.3, 1.0), atol=2e-3)


def test_a_direct_call_has_the_derivative_of_blurred_edges():
    x = scipy.stats.norm.ppf((np.arange(4096) + 0.5) / 4096)
    counts = jax.vmap(jpos.Histogram(EDGES), (None, 0, None))
    found = jax.jacfwd(lambda mean: counts(0.0, mean + x, None).mean(axis=0))(0.3)
    assert_close(found, jax.jacfwd(density)(0.3, 1.0), atol=0.02)


def test_mistakes_are_named():
    for edges in (30, [0], [1, 0], [0, np.inf]):
        with pytest.raises(ValueError, match="`edges`"):
            jpos.Histogram(edges)
    for x0 in ([0.0, 0.0], 1j):
        with pytest.raises(ValueError, match="with `of`"):
            solve(BROWNIAN, jpos.Point(x0), measure=jpos.Histogram(EDGES))
