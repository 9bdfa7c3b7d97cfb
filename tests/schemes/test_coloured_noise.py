"""Slow components that depend on modes which decay within a step."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import assert_close, solve

import jpos

SIZES = {"method": jpos.Sobol(), "num_steps": 100, "num_samples": 4096, "num_replicas": 4}
pytestmark = pytest.mark.long_running


def driven(rate, kind="rates"):
    """`y` is coloured noise. It drives the first three components linearly, as a factor,
    and by its square."""

    def drift(t, state, args):
        _, x, _, y = state
        return jnp.stack([y, x * y, y**2 / rate, 0])

    rates = np.array([0, 0, 0, -rate])
    return jpos.SDE(
        drift,
        lambda t, state, args: -rates,
        linear=np.diag(rates) if kind == "matrix" else rates,
        noise="scalar" if kind == "one noise" else "diagonal",
    )


@pytest.mark.parametrize("kind", ["rates", "matrix", "one noise"])
def test_a_drift_sees_the_average_of_a_fast_mode_and_its_variance(kind):
    def measure(t, state, args):
        return state.at[0].mul(state[0])[:3]

    for rate in (1e4, 300.0, 30.0):
        found = solve(
            driven(rate, kind), jpos.Point([0.0, 1, 0, 0]), measure=measure, **SIZES
        )
        variance = 1 - 1.5 / rate
        exact = np.array([variance, np.exp(variance / 2), 0.5 - 0.25 / rate])
        assert_close(found.mean[-1], exact, rtol=0.025)


def test_a_damped_cavity_drives_its_integral_with_euler_too():
    rate = 1e4 + 3e3j
    sde = jpos.SDE(
        lambda t, s, args: {"integral": s["field"], "field": 0.0},
        lambda t, s, args: {"integral": 0.0, "field": abs(rate)},
        linear={"integral": None, "field": -rate},
        noise="complex",
    )
    start = jpos.Point({"integral": 0j, "field": 0j})
    found = solve(
        sde,
        start,
        measure=lambda t, s, args: abs(s["integral"]) ** 2,
        scheme=jpos.Euler(),
        **SIZES,
    )
    assert_close(found.mean[-1], 2, rtol=0.01)


@pytest.mark.slow
def test_rough_bergomi_is_no_worse_than_with_euler():
    """The call is worth 0.0654, and the price is a martingale."""
    edges, a = np.append(0, np.geomspace(0.3, 3000, 8)), 0.4
    rates = a / (a + 1) * np.diff(edges ** (a + 1)) / np.diff(edges**a)
    weights, sums = (
        0.2**0.5 * np.diff(edges**a) / (a * scipy.special.gamma(a)),
        rates[:, None] + rates,
    )

    def variance(t, x):
        spread = weights @ (-jnp.expm1(-sums * t) / sums) @ weights
        return 0.04 * jnp.exp(1.9 * weights @ x[1:] - 1.9**2 / 2 * spread)

    def diffusion(t, x, args):
        price = jnp.sqrt(variance(t, x)) * jnp.array([-0.9, 0.19**0.5])
        return jnp.vstack([price, np.tile([1.0, 0], (8, 1))])

    sde = jpos.SDE(
        lambda t, x, args: jnp.zeros(9).at[0].set(-variance(t, x) / 2),
        diffusion,
        noise="matrix",
        linear=np.append(0, -rates),
    )

    def measure(t, x, args):
        return jnp.stack([jnp.maximum(jnp.expm1(x[0]), 0), jnp.exp(x[0])])

    found = solve(sde, jpos.Point(np.zeros(9)), measure=measure, **SIZES).mean[-1]
    assert_close(found, np.array([0.0654, 1]), atol=2e-3)
