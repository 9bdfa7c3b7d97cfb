import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import BROWNIAN, KEY, assert_close, last, rms, solve, solve_model, square

import jpos
from jpos import models

PLAIN, ZERO = jpos.Independent(), jpos.Point(0.0)
STILL = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 0.0)


def with_jumps(rate, change=lambda t, x, args, mark: 1, marks=None, sde=STILL, **more):
    return dataclasses.replace(sde, jumps=jpos.Jumps(rate, change, marks), **more)


POISSON = with_jumps(lambda t, x, rate: rate)


def two_moments(t, x, args):
    return jnp.stack([x, x**2])


def test_mertons_call():
    model = models.merton()
    assert_close(model.exact(0.25), 4.391246, atol=1e-6)
    solution = solve_model(model, t1=0.25, num_steps=25, num_samples=4096, num_replicas=16)
    assert rms(solution.replica_means[-1] - 4.391246) < 0.015  # Monte Carlo: 0.09.


def test_birth_and_death():
    solution = solve_model(models.birth_death(), t1=50.0, num_steps=25, num_samples=2048)
    for moments, atol in (
        (models.birth_death().exact(50.0), 1e-5),
        (last(solution.mean), 0.12),
    ):
        spread = np.sqrt(moments["x^2"] - moments["x^1"] ** 2)
        # Monte Carlo: 0.5 and 0.4.
        assert_close((moments["x^1"], spread), (60.65307, 22.38677), atol=atol)
    assert np.all(solution.samples % 1 == 0)


@pytest.mark.parametrize("method", [jpos.Combined(), PLAIN], ids=repr)
def test_many_jumps_in_one_step_leave_no_count_negative(method):
    decay = with_jumps(lambda t, n, args: 2 * n, lambda t, n, args, mark: -1)
    solution = solve(decay, jpos.Point(10), num_steps=1, num_samples=2**15, method=method)
    found = np.mean(np.arange(11) == np.asarray(solution.samples).T, axis=0)
    assert_close(np.sum(found), 1, atol=1e-12)
    assert_close(found, scipy.stats.binom.pmf(np.arange(11), 10, np.exp(-2)), atol=8e-3)


def test_rare_jumps_get_their_share_however_short_the_steps():
    solution = solve(POISSON, ZERO, args=1 / 128, num_steps=400, num_replicas=4)
    assert set(np.sum(np.asarray(solution.samples) > 0, axis=1)) <= {7, 8}


@pytest.mark.slow
def test_the_order_is_two_with_a_rate_that_depends_on_time_and_state():
    """Hawkes's process. Its intensity `x` has the mean `m' = -3 m + (2 m + 8 t)`."""
    sde = jpos.SDE(lambda t, x, args: -3 * x, lambda t, x, args: 0.0)
    sde = with_jumps(lambda t, x, args: x + 4 * t, lambda t, x, args, mark: 2, sde=sde)
    coarse, fine = (
        solve(sde, jpos.Point(1.0), num_steps=n, num_samples=2**16, num_replicas=4).mean
        - 9 * np.exp(-1)
        for n in (4, 16)
    )
    assert abs(fine) < abs(coarse) / 12


@pytest.mark.slow
def test_each_kind_of_mark():
    class Sign(jpos.AbstractDistribution):
        def sample(self, key):
            return jax.random.rademacher(key, ())

    def kind(place, marks, size=lambda t, mark: mark):
        def change(t, x, args, mark):
            return size(t, mark) * (np.arange(6) == place)

        return jpos.Jumps(lambda t, x, args: 1.0 + place, change, marks)

    pair = jpos.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    jumps = [
        kind(0, jpos.Uniform(0, 1)),
        kind(1, pair, lambda t, mark: mark[0] * mark[1] / 2),
        kind(2, jpos.Normal({"a": 0.0}, 0.5), lambda t, mark: mark["a"]),
        kind(3, jpos.Samples([0.0, 0.5])),
        kind(4, Sign(), lambda t, mark: mark / 2),
        kind(5, None, lambda t, mark: t / 2),
    ]
    solution = solve(
        dataclasses.replace(STILL, jumps=jumps),
        jpos.Point(np.zeros(6)),
        num_steps=2,
        num_samples=2**16,
        measure=two_moments,
    )
    (mean, second), rates = solution.mean[-1], np.arange(1, 7)
    assert_close(mean / rates, np.array([1 / 2, 1 / 4, 0, 1 / 4, 0, 1 / 4]), atol=4e-3)
    squares = np.array([1 / 3, 3 / 8, 1 / 4, 1 / 8, 1 / 4, 1 / 12])
    assert_close((second - mean**2) / rates, squares, rtol=0.04)


@pytest.mark.slow
def test_jumps_meet_a_boundary():
    def with_boundary(boundary):
        sde = with_jumps(
            lambda t, x, args: 3.0, lambda t, x, args, mark: 2, boundary=boundary
        )
        counts = solve(sde, ZERO, num_samples=2**14).samples[0]
        return np.mean(np.asarray(counts)[:, None] == np.arange(5), axis=0)

    none, one = scipy.stats.poisson.pmf([0, 1], 3)
    stopped = with_boundary(jpos.Absorbing(lambda t, x, args: 3 - x))
    assert_close(stopped, np.array([none, 0, one, 0, 1 - none - one]), atol=2e-3)
    held = with_boundary(jpos.Reflecting(0, 3))
    assert_close(held, np.array([none, 0, one, 1 - none - one, 0]), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [{"linear": -2.0}, {}], ids=["linear", "implicit"])
def test_shot_noise_with_a_stiff_scheme(stiff):
    sde = jpos.SDE(
        lambda t, x, args: 0.0 if stiff else -2 * x, lambda t, x, args: 1.0, **stiff
    )
    sde, scheme = (
        with_jumps(lambda t, x, args: 3.0, sde=sde),
        None if stiff else jpos.Implicit(),
    )
    sizes = {"num_samples": 2**14, "num_replicas": 4}
    found = solve(sde, ZERO, scheme=scheme, measure=two_moments, **sizes).mean[-1]
    mean = 1.5 * -np.expm1(-2)
    assert_close(found, np.array([mean, mean**2 - np.expm1(-4)]), rtol=3e-3)


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_derivatives_by_the_rate_and_by_the_marks(derivative):
    values = {"rate": 1.0, "mean": -0.2, "std": 0.1, "s0": 100.0}

    def price(values):
        sizes = {"t1": 0.5, "num_steps": 10, "num_samples": 2**16, "num_replicas": 4}
        return solve_model(models.merton(**values), **sizes).mean[-1]

    def slope(name):
        above, below = (values | {name: values[name] + h} for h in (1e-5, -1e-5))
        return (
            models.merton(**above).exact(0.5) - models.merton(**below).exact(0.5)
        ) / 2e-5

    assert_close(
        derivative(price)(values), {name: slope(name) for name in values}, rtol=0.02
    )


@pytest.mark.slow
@pytest.mark.long_running
def test_first_and_second_derivatives_of_a_pure_jump_process():
    def mean(death, t1):
        model = models.birth_death(birth=0.5, death=death, n0=5)
        return solve_model(model, t1=t1, num_steps=5, num_samples=2**16).mean["x^1"][-1]

    exact = 5 * np.exp(-0.5)
    assert_close(jax.grad(mean, (0, 1))(1.0, 1.0), (-exact, -exact / 2), rtol=0.02)
    assert_close(jax.hessian(mean)(1.0, 1.0), exact, rtol=0.06)


@pytest.mark.slow
def test_derivatives_that_would_miss_a_jump_do_not_pass():
    def run(rate, **settings):
        return solve(POISSON, ZERO, args=rate, num_steps=2, method=PLAIN, **settings)

    with pytest.raises(RuntimeError, match=r"`samples`.*`rate`"):
        jax.grad(lambda rate: run(rate).samples.mean())(1.0)
    assert np.isnan(jax.jacfwd(lambda rate: run(rate).samples.mean())(1.0))
    assert np.isnan(jax.grad(lambda rate: run(rate).mean[-1])(0.0))
    with pytest.raises(ValueError, match=r"`jumps`.*`ts`"):
        jax.grad(lambda t: run(1.0, ts=t[None]).mean[-1])(0.5)

    def sample_mean(size):
        sde = with_jumps(lambda t, x, args: 2.0, lambda t, x, args, mark: size)
        return solve(sde, ZERO, num_steps=2, method=PLAIN).samples.mean()

    assert_close(jax.grad(sample_mean)(1.0), sample_mean(1.0), rtol=1e-12)


@pytest.mark.parametrize(
    ("rate", "result"),
    [(-1.0, "negative_rate"), (1e5, "too_many_jumps"), (np.nan, "nonfinite")],
)
def test_a_rate_that_cannot_be(rate, result):
    settings = {"args": rate, "num_steps": 2, "num_samples": 8, "method": PLAIN}
    assert solve(POISSON, ZERO, throw=False, **settings).result == getattr(
        jpos.RESULTS, result
    )
    kind = ValueError if result == "negative_rate" else RuntimeError
    with pytest.raises(kind, match=f"RESULTS.{result}"):
        solve(POISSON, ZERO, **settings)


@pytest.mark.slow
def test_estimate_raises_for_a_rate_that_turns_negative():
    sde = with_jumps(lambda t, x, args: x, sde=BROWNIAN)
    with pytest.raises(ValueError, match=r"`rate`.*negative"):
        jpos.estimate(sde, jpos.Point(1.0), t1=1.0, measure=square, tol=0.1, key=KEY)


@pytest.mark.slow
@pytest.mark.long_running
def test_estimate_allows_for_a_jump_that_no_path_has_made():
    sde = with_jumps(lambda t, x, args: 1e-6, lambda t, x, args, mark: 100, sde=BROWNIAN)
    found = jpos.estimate(sde, ZERO, t1=1.0, measure=square, tol=0.05, key=KEY)
    assert abs(found.value - 1.01) <= found.error <= 0.05


def test_faulty_jumps():
    with pytest.raises(TypeError, match="`rate` must be a function"):
        with_jumps(1.0)
    with pytest.raises(TypeError, match=r"`change`.*f\(t, x, args, mark\)"):
        with_jumps(square, 1.0)
    with pytest.raises(TypeError, match="`marks`"):
        with_jumps(square, marks=1.0)
    with pytest.raises(TypeError, match="`jumps`"):
        dataclasses.replace(STILL, jumps=[square])
    for sde, message in [
        (with_jumps(lambda t, x, args: jnp.ones(2)), "`rate` must return one real number"),
        (with_jumps(square, lambda t, x, args, mark: jnp.ones(2)), "`change` must return"),
        (with_jumps(square, lambda t, x, args, mark: 1j), "`change` returns complex"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(sde, ZERO)


def test_a_failed_run_can_be_saved(tmp_path):
    settings = {"args": -1.0, "num_steps": 2, "num_samples": 8, "method": PLAIN}
    jpos.save(tmp_path / "failed.npz", solve(POISSON, ZERO, throw=False, **settings))
    assert jpos.load(tmp_path / "failed.npz").result == jpos.RESULTS.negative_rate
