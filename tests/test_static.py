import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import KEY, assert_close, keys, rms

import jpos

NORMAL = np.array([0, 1, 0, 3, 0, 15, 0, 105.0])


def moments(samples, count):
    return np.stack([np.mean(samples**m, axis=-1) for m in range(1, count + 1)], axis=-1)


def match_normals(size, count, **options):
    draws = jax.random.normal(KEY, (count, size))
    match = jax.vmap(lambda x: jpos.match(x, jpos.Moments(6), NORMAL[:6], **options))
    return np.asarray(draws), match(draws)


@pytest.mark.parametrize("solver", ["gram", "pinv"])
def test_six_moments_are_met_and_two_more_improve(solver):
    draws, matched = match_normals(1000, 200, solver=solver)
    before, after = (
        moments(draws, 8) - NORMAL,
        moments(np.asarray(matched.samples), 8) - NORMAL,
    )
    assert np.max(np.abs(after[:, :6])) < 1e-12
    assert np.max(matched.residual) < 1e-12
    assert np.all(
        np.abs(before[:, 6:]).mean(axis=0) > 6 * np.abs(after[:, 6:]).mean(axis=0)
    )
    distance = rms((matched.samples - draws).T) / rms(draws.T)
    assert_close(matched.distance, distance, rtol=1e-9)


@pytest.mark.slow
def test_distance_falls_as_the_root_of_the_size():
    small, large = (np.mean(match_normals(n, 40)[1].distance) for n in (1000, 16000))
    assert 3.3 < small / large < 4.7


def test_backtracking_rescues_small_ensembles():
    assert (
        np.mean(match_normals(30, 100, throw=False)[1].result == jpos.RESULTS.successful)
        > 0.95
    )


def test_the_move_is_nearly_the_shortest():
    draws, targets = np.asarray(jax.random.normal(KEY, (60,))), np.array([0.1, 1.5])

    def observables(x):
        return jnp.stack([jnp.sin(x), jnp.exp(x)])

    best = scipy.optimize.minimize(
        lambda y: np.sum((y - draws) ** 2),
        draws,
        constraints={
            "type": "eq",
            "fun": lambda y: [np.sin(y).mean(), np.exp(y).mean()] - targets,
        },
    )
    moved = jpos.match(draws, observables, targets).samples
    assert_close(observables(moved).mean(axis=1), targets, atol=1e-13)
    assert np.sum((moved - draws) ** 2) < 1.1 * best.fun


def test_targets_are_in_graded_lexicographic_order():
    draws = 3 + jax.random.normal(KEY, (500, 2))
    targets = [3.0, 2.8, 10.0, 8.6, 9.0, 0.1]
    matched = jpos.match(draws, [jpos.Moments(2), lambda x: jnp.sin(x[0])], targets)
    x, y = np.asarray(matched.samples).T
    assert_close(
        np.mean([x, y, x * x, x * y, y * y, np.sin(x)], axis=1),
        np.array(targets),
        atol=1e-12,
    )


def test_complex_samples_and_targets():
    draws = {"a": jax.random.normal(KEY, (300,), complex)}
    moved = jpos.match(draws, lambda x: x["a"] ** 2, 0.1 - 0.2j).samples
    assert_close(np.mean(moved["a"] ** 2), 0.1 - 0.2j, atol=1e-13)


def test_narrow_samples_in_tiny_units_and_float32():
    draws = 1e-12 * (1 + 0.1 * jax.random.normal(KEY, (1000,), jnp.float32))
    moved = jpos.match(draws, jpos.Moments(2), [1e-12, 1.01e-24]).samples
    assert moved.dtype == jnp.float32
    assert_close(np.asarray(moved, float).std(), 1e-13, rtol=1e-4)


def test_impossible_targets_fail_loudly():
    draws = jax.random.normal(KEY, (100,))
    with pytest.raises(RuntimeError, match="`targets` were not met"):
        jpos.match(draws, jpos.Moments(2), [1.0, 0.5])
    matched = jpos.match(draws, jpos.Moments(2), [1.0, 0.5], throw=False)
    assert matched.result == jpos.RESULTS.not_converged
    assert np.all(np.isfinite(matched.samples))


@pytest.mark.slow
def test_the_stopping_rule_and_the_limit_are_options():
    draws = jax.random.normal(KEY, (1000,))

    def match(**options):
        return jpos.match(draws, jpos.Moments(6), NORMAL[:6], throw=False, **options)

    assert match(max_iterations=1).result == jpos.RESULTS.not_converged
    assert match(rtol=1e-2).num_iterations < match().num_iterations


@pytest.mark.slow
def test_sample_meets_the_exact_means():
    normal = np.asarray(jpos.sample(jpos.Normal(1.0, 0.1), 1000, key=KEY).samples)
    assert_close(moments((normal - 1) / 0.1, 6), NORMAL[:6], atol=1e-11)
    uniform = jpos.sample(jpos.Uniform(0, 2), 200, key=KEY, observables=jnp.exp).samples
    assert_close(np.mean(np.exp(uniform)), (np.e**2 - 1) / 2, atol=1e-12)
    assert 0 <= uniform.min() < uniform.max() <= 2
    wide = jpos.sample(jpos.Normal(jnp.arange(6.0), 2.0), 1000, key=keys(1)[0]).samples
    assert_close(np.cov(wide.T, bias=True), 4 * np.eye(6), atol=1e-12)


def test_cumulants_of_a_poisson_distribution_are_all_its_rate():
    raw = [[scipy.stats.poisson(rate).moment(m) for m in range(1, 5)] for rate in (2, 3)]
    assert_close(jpos.cumulants(raw), np.array([[2.0] * 4, [3.0] * 4]), atol=1e-10)
