"""Errors in fast modes that are too small to be refused, and that shorter steps share."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, solve

import jpos

RATE = 1e5
SIZES = {"num_steps": 20, "num_samples": 4096, "num_replicas": 4, "total_error": True}


def beside_a_fast_mode(drift, diffusion):
    """The first component is fast, and has a variance of one."""
    return jpos.SDE(
        lambda t, x, args: jnp.stack([-RATE * x[0], drift(x[0]) - x[1]]),
        lambda t, x, args: jnp.stack([(2 * RATE) ** 0.5, diffusion(x[0])]),
    )


DECAYED = 1 - np.exp(-1)
# The equation, the measure, and its mean at the end.
DAMPED = {
    "measure": (
        beside_a_fast_mode(lambda y: 1.0, lambda y: 0.01),
        lambda t, x, args: x[1] + 0.02 * x[0] ** 2,
        DECAYED + 0.02,
    ),
    "drift": (
        beside_a_fast_mode(jnp.square, lambda y: 0.01),
        lambda t, x, args: x[1],
        DECAYED,
    ),
    "diffusion": (
        beside_a_fast_mode(lambda y: 0.0, lambda y: y),
        lambda t, x, args: x[1] ** 2,
        (1 - np.exp(-2)) / 2,
    ),
}


@pytest.mark.parametrize("name", DAMPED)
def test_the_error_covers_a_variance_that_implicit_damps(name):
    sde, measure, truth = DAMPED[name]
    options = {"scheme": jpos.Implicit(), "method": jpos.Independent(), "measure": measure}
    found = solve(sde, jpos.Point([0.0, 0]), **options, **SIZES)
    miss = abs(found.mean[-1] - truth)
    assert 0.015 < miss <= found.total_error[-1] < 3 * miss


def test_estimate_does_not_settle_on_a_damped_variance():
    sde, measure, truth = DAMPED["measure"]
    options = {"scheme": jpos.Implicit(), "measure": measure, "max_seconds": 1e-3}
    with pytest.warns(RuntimeWarning, match="max_seconds"):
        found = jpos.estimate(sde, jpos.Point([0.0, 0]), t1=1, tol=0.01, key=KEY, **options)
    assert abs(found.value - truth) <= found.error


def test_the_error_covers_a_covariance_that_factors_distort():
    """Two fast modes share a noise, among too many others for a matrix."""
    rates = np.append([1e3, 1e5], np.ones(68))
    sde = jpos.SDE(
        lambda t, x, args: 0.0,
        lambda t, x, args: (2 * rates) ** 0.5,
        noise="scalar",
        linear=-rates,
    )
    options = {"method": jpos.Independent(), "measure": lambda t, x, a: 30 + x[0] * x[1]}
    found = solve(sde, jpos.Point(np.zeros(70)), **options, **SIZES)
    miss = abs(found.mean[-1] - 30 - 2 * 1e4 / (1e3 + 1e5))
    assert 0.5 < miss <= found.total_error[-1] < 3 * miss


@pytest.mark.parametrize("power", [1, 2])
def test_the_error_covers_the_fluctuations_of_a_term_in_fast_modes_on_a_grid(power):
    """The integral of a fast field fluctuates as if the field lasted a whole step."""
    grid, rate = jpos.Grid(points=(4,), lengths=(4.0,)), 1e3
    sde = jpos.SDE(
        lambda t, s, args: {"u": 0.0, "x": s["u"] ** power - (power - 1)},
        lambda t, s, args: {"u": (2 * rate) ** 0.5, "x": 0.0},
        linear={"u": grid.operator(0 * grid.k2 - rate), "x": None},
    )
    start = jpos.Point({"u": np.zeros(4), "x": np.zeros(4)})
    options = {"method": jpos.Independent(), "measure": lambda t, s, a: s["x"] @ s["x"] / 4}
    found = solve(sde, start, throw=False, **options, **SIZES)
    # For both powers, the correlation of the term integrates to `2 / rate`.
    assert abs(found.mean[-1] - 2 / rate) <= found.total_error[-1]
