"""Lists of boundaries, starts outside, and walls beside a linear part."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from helpers import BROWNIAN, KEY, assert_close, solve
from scipy.stats import norm

import jpos

FLOOR = jpos.Reflecting([0, -np.inf], np.inf)
TOP = jpos.Absorbing(lambda t, s, p: 1 - s[0])
RELAXING = jpos.SDE(
    lambda t, x, p: 0.0,
    lambda t, x, p: 1.0,
    linear=-1.0,
    boundary=jpos.Reflecting(0, np.inf),
)


def timed(*boundary):
    """Brownian motion with a clock."""
    drift, diffusion = (lambda t, s, p, i=i: jnp.eye(2)[i] for i in (1, 0))
    return jpos.SDE(drift, diffusion, noise="scalar", boundary=list(boundary))


def test_reflected_at_one_wall_and_absorbed_at_another():
    found = solve(timed(FLOOR, TOP), jpos.Point([0.0, 0.0]), t1=10.0, num_steps=200)
    assert_close(found.mean[-1], np.ones(2), atol=6e-3)  # Monte Carlo: 0.026.
    assert found.settings["boundary"] == "Reflecting, Absorbing"


@pytest.mark.slow
@pytest.mark.long_running
def test_walls_of_all_three_kinds():
    """A path is reset from 1 to 0 until it is absorbed at -1. That takes two tries of one
    unit of time. The clock is held below a limit that hardly any path reaches."""
    boundary = [
        jpos.Resetting(TOP.distance, lambda t, s, p: s.at[0].set(0)),
        jpos.Reflecting(-np.inf, [np.inf, 30]),
        jpos.Absorbing(lambda t, s, p: s[0] + 1),
        jpos.Reflecting(-5, np.inf),
    ]
    sizes = {"t1": 25.0, "num_steps": 250, "num_samples": 4096}
    found = solve(timed(*boundary), jpos.Point([0.0, 0.0]), **sizes)
    assert_close(found.mean[-1], np.array([-1, 2]), atol=0.01)  # Monte Carlo: 0.03.
    assert np.all(found.stats["stopped"])


def _survival(mean, barrier=1.0):
    def term(x):
        return norm.pdf(x, mean, 0.6) * (2 * norm.cdf(barrier - x) - 1)

    return scipy.integrate.quad(term, -8, barrier)[0]


def _lenient(mean, start_outside="stop", **others):
    wall = jpos.Absorbing(lambda t, x, p: 1 - x, start_outside=start_outside)
    sde, sizes = dataclasses.replace(BROWNIAN, boundary=wall), {"num_steps": 20} | others
    return solve(sde, jpos.Normal(mean, 0.6), measure=lambda t, x, p: x < 1, **sizes)


def test_a_tail_that_starts_outside_is_stopped_if_asked():
    found = _lenient(0.5, ts=[0.0, 1.0], save_paths=True, num_samples=4096)
    assert_close(found.mean[-1], _survival(0.5), atol=2e-3)  # Monte Carlo: 0.008.
    first, final = np.asarray(found.paths)
    assert np.mean(first > 1) > 0.19 and np.all(final[first > 1] == first[first > 1])
    with pytest.raises(ValueError, match="`start_outside`"):
        _lenient(0.5, "clip")


@pytest.mark.slow
def test_the_derivative_by_such_a_start():
    found = jax.jacfwd(lambda mean: _lenient(mean, num_samples=8192).mean[-1])(0.5)
    assert_close(found, (_survival(0.501) - _survival(0.499)) / 0.002, rtol=0.03)


def test_a_slow_linear_part_goes_with_a_wall_and_a_fast_one_is_refused():
    found = solve(RELAXING, jpos.Point(0.0), t1=6.0, num_steps=200)
    assert_close(found.mean[-1], np.pi**-0.5, atol=4e-3)  # Monte Carlo: 0.013.
    with pytest.raises(ValueError, match=r"`linear`.*`boundary`.*steps"):
        solve(RELAXING, jpos.Point(0.0), t1=600.0, num_steps=200)
    with pytest.raises(ValueError, match=r"`linear`.*`boundary`"):
        own = {"measure": lambda t, x, p: x, "tol": 0.1, "key": KEY}
        jpos.estimate(RELAXING, jpos.Point(0.0), t1=1e5, **own)


@pytest.mark.slow
def test_a_matrix_is_judged_by_its_eigenvalues_and_not_by_its_units():
    """A stiff spring in other units, which bounces at its rest length."""
    sde = jpos.SDE(
        lambda t, s, p: 0.0,
        lambda t, s, p: jnp.array([0, 1000 * 2**0.5]),
        linear=np.array([[0, 1e-3], [-1e3, -1]]),
        boundary=jpos.Resetting(
            lambda t, s, p: s[0], lambda t, s, p: s * jnp.array([1, -1])
        ),
    )
    found = solve(sde, jpos.Point([1.0, 0.0]), t1=8.0, num_steps=160, num_samples=4096)
    assert_close(found.mean[-1, 0], (2 / np.pi) ** 0.5, atol=0.01)
