"""Steps of a measure on which many paths lie, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import assert_close, solve
from jax.scipy.stats import norm

import jpos

pytestmark = [pytest.mark.slow, pytest.mark.long_running]

SIZES = {"num_steps": 4, "num_samples": 8192, "num_replicas": 8}


def test_a_floor_that_an_update_sets():
    floor = jpos.Update(1.0, lambda t, x, args: jnp.maximum(x, 0))
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0, updates=floor)

    def measure(t, x, args):
        is_above = x > 0, jnp.sign(x), (x > 0) * (x > 0), jnp.maximum(x, 0) > 0
        return jnp.stack([x >= 0, x <= 0, *is_above])

    @jax.jit
    @jax.jacfwd
    def slopes(start):
        return solve(sde, jpos.Point(start), measure=measure, **SIZES).mean[-1]

    for start in (-1.0, 0.2, 1.5):
        exact = norm.pdf(start) * np.array([0, -1, 1, 1, 1, 1])
        assert_close(slopes(start), exact, rtol=0.02, atol=1e-9)


def test_a_compound_poisson_sum_that_has_not_jumped():
    def signs(mean):
        marks = jpos.Normal(0.0, 1.0)
        jumps = jpos.Jumps(lambda t, x, a: 1.0, lambda t, x, a, z: mean + z, marks)
        sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 0.0, jumps=jumps)
        measure = lambda t, x, args: jnp.stack([x > 0, x < 0])  # noqa: E731
        sizes = SIZES | {"num_replicas": 64}
        return solve(sde, jpos.Point(0.0), measure=measure, **sizes).mean[-1]

    n = np.arange(1, 20)
    exact = scipy.stats.poisson.pmf(n, 1) @ (n**0.5 * norm.pdf(0.3 * n**0.5))
    assert_close(jax.jacfwd(signs)(0.3), exact * np.array([1, -1]), rtol=0.05)


def test_a_dividend_that_takes_paths_across_a_wall_as_they_are_saved():
    def means(p):
        start, dividend = p
        sde = jpos.SDE(
            lambda t, x, args: jnp.array([0.0, 1]),
            lambda t, x, args: jnp.array([1.0, 0]),
            boundary=jpos.Absorbing(lambda t, x, args: x[0]),
            updates=jpos.Update(1.0, lambda t, x, args: x.at[0].add(-dividend)),
        )
        # The clock of a path that still moves is right on its step.
        measure = lambda t, x, args: jnp.stack([x[0] > 0, x[1] >= t])  # noqa: E731
        sizes = SIZES | {"num_steps": 16, "num_replicas": 32, "ts": jnp.array([0.75, 1])}
        return solve(sde, jpos.Point(jnp.array([start, 0])), measure=measure, **sizes).mean

    def exact(p):
        def above(level, t):
            return norm.cdf((p[0] - level) / t**0.5) - norm.cdf((-p[0] - level) / t**0.5)

        return jnp.array([[above(0, 0.75)] * 2, [above(p[1], 1), above(0, 1)]])

    p = jnp.array([1.0, 0.4])
    assert_close(jax.jacrev(means)(p), jax.jacrev(exact)(p), rtol=0.05, atol=1e-9)
