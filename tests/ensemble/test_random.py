import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import scipy.stats

from jpos._base.random import streams

STREAM = jnp.array([123, 456], jnp.uint32)
INDICES = jnp.arange(100_000, dtype=jnp.uint32)


def test_threefry_equals_that_of_jax():
    first, second = INDICES[:100], 7 * INDICES[:100] + 3
    expected = jax.extend.random.threefry_2x32(STREAM, jnp.concatenate([first, second]))
    np.testing.assert_array_equal(
        np.concatenate(streams.threefry(STREAM, first, second)), expected
    )


def test_normals_are_normal_and_uncorrelated():
    draws = np.asarray(streams.normals(STREAM, INDICES, 3, float))
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(3), atol=0.015)


def test_the_variance_of_all_levels_is_one():
    values = np.asarray(streams.to_normal(jnp.arange(2**24, dtype=jnp.uint32) << 8), float)
    assert abs(np.mean(values)) < 1e-9
    assert abs(np.mean(values**2) - 1) < 1e-6
    assert 5.3 < np.max(values) < 5.5


def test_signs_are_fair_and_uncorrelated():
    draws = np.asarray(streams.signs(STREAM, INDICES, 40, float))
    np.testing.assert_allclose(draws @ draws.T / len(INDICES), np.eye(40), atol=0.015)
    np.testing.assert_allclose(draws.mean(axis=1), 0, atol=0.015)
