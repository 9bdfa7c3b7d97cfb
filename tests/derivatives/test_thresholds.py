"""Derivatives through thresholds in the drift and in updates, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, solve
from scipy.stats import norm

import jpos

pytestmark = pytest.mark.long_running
SIZES = {"num_steps": 40, "num_samples": 8192, "num_replicas": 8}
SMALL = {"num_steps": 10, "num_samples": 1024, "method": jpos.Sobol()}


def one(t, x, p):
    return 1.0


def by_differences(function, p, widths):
    return np.array(
        [(function(p + e) - function(p - e)) / (2 * e.sum()) for e in np.diag(widths)]
    )


def backward_mean(potential, t1):
    """The mean of `x` from 0 with unit noise, for the drift that is the slope of
    `potential`. A birth-death chain with these rates is of second order, also across a
    threshold."""
    x = np.linspace(-7, 7, 561)
    rises, scale = np.diff(potential(x)), 0.5 / (x[1] - x[0]) ** 2
    generator = np.diag(scale * np.exp(rises), 1) + np.diag(scale * np.exp(-rises), -1)
    return (scipy.linalg.expm(t1 * (generator - np.diag(generator.sum(axis=1)))) @ x)[280]


EDGES, LEVELS = np.array([-0.4, 0.2, 0.3]), np.array([1.0, 0.5, -0.2, -1])
DRIFTS = {
    "attracting": (lambda y: -jnp.sign(y), lambda y: -abs(y)),
    "repelling": (
        lambda y: jnp.where(y > 0.2, 0.8, -0.4),
        lambda y: 0.2 * y + 0.6 * abs(y - 0.2),
    ),
    "table": (
        lambda y: jnp.asarray(LEVELS)[jnp.searchsorted(EDGES, y)],
        lambda y: LEVELS[0] * y + np.maximum(y[:, None] - EDGES, 0) @ np.diff(LEVELS),
    ),
}


@pytest.mark.parametrize(
    ("name", "by"),
    [
        ("attracting", jax.grad),
        pytest.param("repelling", jax.jacfwd, marks=pytest.mark.slow),
        pytest.param("table", jax.jacfwd, marks=pytest.mark.slow),
    ],
)
def test_a_threshold_in_the_drift(name, by):
    drift, potential = DRIFTS[name]
    sde = jpos.SDE(lambda t, x, a: drift(x - a), one)
    found = by(lambda a: solve(sde, jpos.Point(0.0), args=a, t1=2.0, **SIZES).mean[-1])(0.0)
    exact = by_differences(
        lambda a: backward_mean(lambda x: potential(x - a[0]), 2), np.zeros(1), [0.025]
    )
    assert_close(found, exact[0], rtol=0.04)


def test_the_time_of_a_switch_in_the_drift():
    sde = jpos.SDE(lambda t, x, p: 1.0 * (t < p[0]) + 2 * (t >= p[1]), one)
    found = jax.jacfwd(lambda p: solve(sde, jpos.Point(0.0), args=p, **SMALL).mean[-1])
    # The first lies on a point of the grid.
    assert_close(found(jnp.array([0.5, 0.333])), jnp.array([1.0, -2]), rtol=1e-6)


@pytest.mark.slow
def test_a_continuous_choice_keeps_the_derivative_of_the_computed_number():
    def apply(t, x, p):
        return jnp.where(x > p, x, p)

    sde = jpos.SDE(
        lambda t, x, p: -jax.nn.leaky_relu(p * x), one, updates=jpos.Update(0.5, apply)
    )

    def mean(p):
        return solve(sde, jpos.Point(0.0), args=p, **SMALL).mean[-1]

    assert_close(
        jax.jacfwd(mean)(0.3),
        by_differences(lambda p: mean(p[0]), np.array([0.3]), [1e-7])[0],
        rtol=1e-5,
    )


def flagged(test, dates):
    def apply(t, x, p):
        return x.at[1].set(jnp.where(test(x[0]), 0, x[1]))

    return jpos.SDE(
        lambda t, x, p: 0.0,
        lambda t, x, p: jnp.array([1.0, 0]),
        updates=jpos.Update(dates, apply),
    )


def test_a_flag_that_an_update_clears_and_the_samples_that_cannot_follow_it():
    def run(start):
        solution = solve(
            flagged(lambda x: x >= 1, 1.0), jpos.Point(jnp.stack([start, 1])), **SIZES
        )
        return solution.mean[-1, 1], solution.samples[..., 1].mean()

    by_mean, by_samples = jax.jacfwd(run)(0.0)
    assert_close(by_mean, -norm.pdf(1), rtol=0.02)
    assert np.isnan(by_samples)


@pytest.mark.slow
def test_a_threshold_that_no_noise_reaches_within_a_step():
    """The integral of Brownian motion up to 1 has the variance 1/3."""
    sde = jpos.SDE(
        lambda t, x, p: jnp.stack([0, x[0], 0]),
        lambda t, x, p: jnp.array([1.0, 0, 0]),
        updates=jpos.Update(1.0, lambda t, x, p: x.at[2].set(1.0 * (x[1] > p))),
    )
    found = jax.grad(
        lambda p: solve(sde, jpos.Point(np.zeros(3)), args=p, **SIZES).mean[-1, 2]
    )
    assert_close(found(0.3), -norm.pdf(0.3, scale=3**-0.5), rtol=0.05)


def test_a_jump_that_a_kink_makes_in_an_update_is_refused():
    sde = flagged(lambda x: jnp.maximum(x - 0.5, 0) > 0, 1.0)
    with pytest.raises(RuntimeError, match="`apply` of an update has a jump"):
        slope = jax.jacfwd(
            lambda x0: solve(sde, jpos.Point(jnp.stack([x0, 1])), **SMALL).mean
        )
        jax.block_until_ready(slope(0.0))


def autocallable_by_quadrature(p):
    """Backwards over the four dates, on cells in `log S` that have both levels as edges."""
    edges = np.log(75) + np.log(100 / 75) / 60 * np.arange(-300, 301)
    y, (spot, volatility) = (edges[1:] + edges[:-1]) / 2, p

    def moves(start):
        centre = start + (0.03 - volatility**2 / 2) / 4
        cdf = norm.cdf(edges[None], centre[:, None], volatility / 2)
        cdf[:, 0], cdf[:, -1] = 0, 1
        return np.exp(-0.03 / 4) * np.diff(cdf, axis=1)

    clean, hit = np.full_like(y, 100), np.exp(y)
    for date in (4, 3, 2, 1):
        clean = np.where(y < np.log(75), hit, clean)
        values = np.where(y >= np.log(100), 100 + 2 * date, [clean, hit])
        clean, hit = values @ moves(y if date > 1 else np.log([spot])).T
    return clean[0]


@pytest.mark.slow
def test_the_greeks_of_an_autocallable():
    def look(t, s, volatility):
        calls = s["alive"] * (s["S"] >= 100)
        return s | {
            "alive": s["alive"] - calls,
            "hit": jnp.where(s["S"] < 75, 1, s["hit"]),
            "paid": s["paid"] + calls * (100 + 8 * t) * jnp.exp(-0.03 * t),
        }

    def value(t, s, volatility):
        return s["paid"] + s["alive"] * jnp.exp(-0.03) * jnp.where(
            s["hit"] > 0.5, s["S"], 100
        )

    zeros = dict.fromkeys(["alive", "hit", "paid"], 0.0)
    sde = jpos.SDE(
        lambda t, s, volatility: zeros | {"S": 0.03 * s["S"]},
        lambda t, s, volatility: zeros | {"S": volatility * s["S"]},
        updates=jpos.Update([0.25, 0.5, 0.75, 1], look),
    )

    def price(p):
        start = jpos.Point(zeros | {"S": p[0], "alive": 1.0})
        return solve(sde, start, args=p[1], measure=value, **SIZES).mean[-1]

    p = np.array([100, 0.25])
    found, greeks = jax.value_and_grad(price)(p)
    assert_close(found, autocallable_by_quadrature(p), rtol=1e-3)
    assert_close(
        greeks, by_differences(autocallable_by_quadrature, p, [0.1, 1e-3]), rtol=0.05
    )


@pytest.mark.slow
def test_a_barrier_that_is_monitored_on_many_dates_on_a_mesh():
    def survival(start):
        """By the recursion for the density between the dates."""
        x = 1 - (np.arange(1400) + 0.5) / 200
        density = norm.pdf(x, start[0], 20**-0.5)
        kernel = norm.pdf(x[:, None], x[None], 20**-0.5) / 200
        return (np.linalg.matrix_power(kernel, 19) @ density).sum() / 200

    sde = flagged(lambda x: (x >= 1) | ~(x < 1), np.arange(1, 21) / 20)
    settings = SIZES | {
        "mesh": jax.sharding.Mesh(jax.devices(), ("samples",)),
        "num_replicas": 2,
    }
    found = jax.jacfwd(
        lambda x0: solve(sde, jpos.Point(jnp.stack([x0, 1])), **settings).mean[-1, 1]
    )
    assert_close(found(0.0), by_differences(survival, np.zeros(1), [1e-3])[0], rtol=0.05)
