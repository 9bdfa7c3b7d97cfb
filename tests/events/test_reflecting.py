import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import population
import pytest
import scipy.stats
from helpers import BROWNIAN, assert_close, last, rms, solve, solve_model, square

import jpos
from jpos import models

PLAIN = jpos.Independent()


def within(low, high, sde=BROWNIAN):
    return dataclasses.replace(sde, boundary=jpos.Reflecting(low, high))


def test_the_steady_density():
    model, edges = models.sedimentation(), np.linspace(0, 2, 11)
    steady = scipy.stats.truncexpon(4, scale=0.5)
    assert_close(
        model.steady(), {"x^1": steady.mean(), "x^2": steady.moment(2)}, atol=1e-12
    )
    sizes = {"t1": 8.0, "num_steps": 80, "num_samples": 2**14}
    solution = solve_model(model, measure=jpos.Histogram(edges), **sizes)
    # Monte Carlo: 2e-2.
    assert_close(solution.mean[-1], np.diff(steady.cdf(edges)) / 0.2, atol=5e-3)
    assert solution.samples.min() >= 0 and solution.samples.max() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [jpos.Euler(), jpos.WeakOrder2()], ids=repr)
def test_the_order_is_at_least_one(scheme):
    def drift(x):
        return 1 - 2 * x

    def diffusion(x):
        return 1 + x / 2

    exact = population.answers.Backward(drift, diffusion, 1, -0.5, 0, 10, 1).means(
        np.square
    )
    sde = jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: diffusion(x))
    settings = {
        "num_samples": 2**14,
        "num_replicas": 4,
        "scheme": scheme,
        "measure": square,
    }
    coarse, fine = (
        solve(within(-1, 1, sde), jpos.Point(-0.5), num_steps=n, **settings).mean - exact
        for n in (32, 256)
    )
    assert abs(fine) < abs(coarse) / 6  # Order 1/2 gives 2.8.


def test_each_leaf_has_its_own_walls():
    sde = jpos.SDE(
        lambda t, s, args: {"held": -1.0, "pair": 0.0},
        lambda t, s, args: {"held": 0.0, "pair": 1.0},
    )
    low = {"held": 0.25, "pair": [-np.inf, 0.0]}
    high = {"held": np.inf, "pair": [0.0, 0.01]}
    start = jpos.Point({"held": 1.0, "pair": [0.0, 0.0]})
    found = last(solve(within(low, high, sde), start, num_steps=4, num_samples=2**14).mean)
    assert found["held"] == 0.25
    # The second is in a box that is much narrower than a step.
    assert_close(found["pair"], np.array([-((2 / np.pi) ** 0.5), 0.005]), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 6])
def test_correlated_noise(count):
    mixing = np.random.default_rng(0).normal(size=(count, count))
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: mixing, noise="matrix")
    solution = solve(within(0, np.inf, sde), jpos.Point(np.zeros(count)), num_replicas=8)
    ratios = (
        np.asarray(solution.replica_means[-1])
        / np.linalg.norm(mixing, axis=1)
        / (2 / np.pi) ** 0.5
    )
    assert np.all(rms(ratios - 1) < 0.01)  # Monte Carlo: 0.024.


@pytest.mark.slow
def test_a_drift_that_is_undefined_outside():
    sde = jpos.SDE(lambda t, x, args: -jnp.sqrt(x), lambda t, x, args: 1.0)
    solution = solve(within(0, np.inf, sde), jpos.Point(0.0), t1=12.0, num_steps=600)
    steady = scipy.stats.halfgennorm(1.5, scale=0.75 ** (2 / 3))
    assert_close(solution.mean[-1], steady.mean(), atol=3e-3)  # Monte Carlo: 1.4e-2.


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_derivatives_by_a_wall_and_by_the_drift(derivative):
    def mean(values):
        model = models.sedimentation(speed=values[0], height=values[1])
        sizes = {"t1": 8.0, "num_steps": 80, "num_samples": 2**14}
        return solve_model(model, **sizes).mean["x^1"][-1]

    def exact(speed, height):
        return scipy.stats.truncexpon(2 * speed * height, scale=0.5 / speed).mean()

    values, steps = np.array([1.0, 2.0]), 1e-4 * np.eye(2)
    slopes = [exact(*(values + step)) - exact(*(values - step)) for step in steps]
    assert_close(derivative(mean)(values), np.array(slopes) / 2e-4, atol=0.01)


def test_a_start_outside_is_an_error_and_a_blow_up_is_not_hidden():
    sde = jpos.SDE(lambda t, x, args: -jnp.exp(x), lambda t, x, args: 1.0)
    sde = within(0, np.inf, sde)
    with pytest.raises(ValueError, match=r"outside.*`initial`"):
        solve(sde, jpos.Normal(0.1, 0.1), method=PLAIN)
    solution = solve(sde, jpos.Normal(800.0, 0.1), method=PLAIN, throw=False)
    assert solution.result == jpos.RESULTS.nonfinite


@pytest.mark.parametrize(
    ("low", "high", "start", "message"),
    [
        (1, 0, 0.5, "`low` = 1 must be below `high` = 0"),
        ([0, 0], [1, 1, 1], 0.5, "`low`.*`high`.*shaped like the state"),
        (None, 1, 0.5, "`low` must hold real numbers"),
        (0, np.nan, 0.5, "`high` must hold real numbers"),
        (0, lambda t, x, args: 1 + t, 0.5, "`high`.*cannot move"),
        ([0, 0], 1, 0.5, "`low` of `Reflecting`.*shaped like the state"),
        (0, {"x": 1}, 0.5, "`high` of `Reflecting`.*shaped like the state"),
        (0, 1, 0.5j, "needs a real state"),
    ],
)
def test_faulty_walls(low, high, start, message):
    with pytest.raises(ValueError, match=message):
        solve(within(low, high), jpos.Point(start))
