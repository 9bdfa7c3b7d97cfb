"""Jumps beside a linear part or a stiff drift, which act on each from when it happens."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import KEY, assert_close, solve

import jpos

ZERO, SIZES = jpos.Point(0.0), {"num_steps": 20, "num_samples": 4096, "num_replicas": 4}
SHOTS = jpos.Jumps(lambda t, x, args: 50.0, lambda t, x, args, mark: 1.0)


def nothing(t, x, args):
    return 0.0


def two_moments(t, x, args):
    return jnp.stack([x, x**2])


SHOT_NOISE = jpos.SDE(nothing, nothing, linear=-1000.0, jumps=SHOTS)


def test_shot_noise_that_decays_fifty_times_in_a_step():
    sizes = SIZES | {"num_replicas": 32}
    found = solve(SHOT_NOISE, ZERO, measure=two_moments, **sizes).mean[-1]
    assert_close(found, np.array([0.05, 0.0275]), rtol=0.05)


@pytest.mark.slow
@pytest.mark.long_running
def test_estimate_covers_it():
    found = jpos.estimate(
        SHOT_NOISE, ZERO, t1=1.0, measure=lambda t, x, args: x, tol=5e-3, key=KEY
    )
    assert found.result == jpos.RESULTS.successful
    assert abs(found.value - 0.05) <= found.error


@pytest.mark.slow
@pytest.mark.long_running
def test_impulses_on_a_field():
    grid = jpos.Grid(64, 8.0)
    impulses = jpos.Jumps(
        lambda t, u, args: 5.0,
        lambda t, u, args, mark: (jnp.arange(64) == jnp.floor(64 * mark)) / grid.cell,
        jpos.Uniform(0.0, 1.0),
    )
    sde = jpos.SDE(nothing, nothing, linear=grid.operator(-grid.k2 - 1), jumps=impulses)
    sizes = SIZES | {"t1": 2.0, "num_steps": 40, "num_samples": 2048}
    found = solve(
        sde, jpos.Point(np.zeros(64)), measure=lambda t, u, a: u @ u / 64, **sizes
    )
    assert_close(found.mean[-1], 0.4437, rtol=0.025)


@pytest.mark.slow
@pytest.mark.long_running
def test_the_same_with_implicit_and_a_drift_that_is_not_linear():
    """A unit jump in `dx = -1000 x (1 + x) dt` has the area `log(2) / 1000`."""
    jumps = jpos.Jumps(lambda t, x, args: 10.0, SHOTS.change)
    sde = jpos.SDE(lambda t, x, args: -1000 * x * (1 + x), nothing, jumps=jumps)
    sizes = SIZES | {"t1": 0.2, "num_steps": 4, "num_samples": 2**15}
    found = solve(sde, ZERO, scheme=jpos.Implicit(), **sizes).mean[-1]
    assert_close(found, np.log(2) / 100, rtol=0.1)


@pytest.mark.slow
def test_jumps_turn_through_a_matrix():
    matrix = np.array([[-3.0, 400], [-400, -3]])
    sde = jpos.SDE(nothing, nothing, linear=matrix, jumps=SHOTS)
    exact = np.linalg.solve(matrix, (scipy.linalg.expm(matrix) - np.eye(2)) @ [50, 50])
    solution = solve(sde, jpos.Point([0.0, 0.0]), **SIZES | {"num_samples": 2048})
    assert_close(solution.mean[-1], exact, atol=0.1)  # With jumps at the step's ends, 3.


@pytest.mark.slow
@pytest.mark.long_running
def test_a_rate_that_follows_a_fast_mode():
    """Hawkes's process, in which each jump has half a child within a fiftieth of a step."""
    jumps = jpos.Jumps(lambda t, s, p: 20 + 500 * s[0], lambda t, s, p, mark: 1.0)
    sde = jpos.SDE(nothing, nothing, linear=[-1000.0, 0.0], jumps=jumps)
    found = solve(sde, jpos.Point([0.0, 0.0]), **SIZES).mean[-1]
    assert_close(found[1], 40 - 20 / 500, rtol=0.01)


@pytest.mark.slow
def test_derivatives_by_the_decay_and_by_the_rate():
    def mean(decay, rate):
        jumps = jpos.Jumps(lambda t, x, args: rate, SHOTS.change)
        sde = jpos.SDE(nothing, nothing, linear=-decay, jumps=jumps)
        return solve(sde, ZERO, num_steps=2, num_samples=2**14).mean[-1]

    def exact(decay, rate):
        return -rate * jnp.expm1(-decay) / decay

    assert_close(*(jax.grad(f, (0, 1))(8.0, 5.0) for f in (mean, exact)), rtol=0.05)
