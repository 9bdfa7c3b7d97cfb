import jax
import jax.numpy as jnp
import numpy as np
from helpers import assert_close

from jpos._base.linalg import inverse_cholesky

ROWS = np.random.default_rng(0).normal(size=(3, 7, 12)) * np.logspace(-4, 4, 7)[:, None]
GRAMS = ROWS @ ROWS.transpose(0, 2, 1)


def by_library(gram):
    return jnp.linalg.inv(jnp.linalg.cholesky(gram))


def test_a_batch_and_its_derivative_agree_with_cholesky():
    changes = np.roll(GRAMS, 1, axis=0)
    expected = jax.jvp(jax.vmap(by_library), (GRAMS,), (changes,))
    batch = jax.jvp(inverse_cholesky, (GRAMS.T,), (changes.T,))
    single = jax.jvp(inverse_cholesky, (GRAMS[0],), (changes[0],))
    for own, one, right in zip(batch, single, expected, strict=True):
        assert_close(np.moveaxis(own, -1, 0), np.tril(right), rtol=1e-7)
        assert_close(one, np.tril(right[0]), rtol=1e-7)


def test_a_function_that_earlier_ones_span_is_skipped():
    rows = np.insert(ROWS[0], 2, ROWS[0, 0] - 2 * ROWS[0, 1], axis=0)
    orthonormal = inverse_cholesky(jnp.asarray(rows @ rows.T)) @ rows
    assert_close(orthonormal @ orthonormal.T, np.diag(np.arange(8) != 2) * 1.0, atol=1e-12)
