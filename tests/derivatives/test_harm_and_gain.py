"""With the defaults, a gradient is finite and no noisier than a plain one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import population
import pytest
from helpers import KEY, assert_close, keys, solve
from jax.flatten_util import ravel_pytree

import jpos

pytestmark = pytest.mark.slow


def hedged_noise(t, x, network):
    return 0.2 * x[0] * jnp.stack([1, network(jnp.stack([20 * (x[0] - 1), 12 * t]))])


# At first the holding is nearly constant, so the two components are nearly proportional.
HEDGE = jpos.SDE(lambda t, x, network: 0.0, hedged_noise, noise="scalar")


def hedging_error(t, x, network):
    return 1e4 * (jnp.maximum(x[0] - 1, 0) - x[1] - 0.02287) ** 2


def hedge(network, **settings):
    own = {"t1": 30 / 365, "num_steps": 15, "args": network, "measure": hedging_error}
    return solve(HEDGE, jpos.Point([1.0, 0.0]), **own | settings).mean[-1]


def small_network():
    return eqx.nn.MLP(2, "scalar", 8, 1, final_activation=jax.nn.sigmoid, key=KEY)


@pytest.mark.long_running
def test_a_hedging_network_in_float32():
    def gradients(count, **settings):
        both = eqx.filter_jit(eqx.filter_value_and_grad(hedge))
        found = (both(small_network(), key=key, **settings) for key in keys(count))
        return np.array([ravel_pytree(pair)[0] for pair in found])

    with jax.enable_x64(False):
        ours, plain = gradients(24), gradients(1024, method=jpos.Independent())
        value = hedge(small_network(), key=keys(24)[0])
    squares = np.sum((ours - plain.mean(axis=0))[:, 1:] ** 2, axis=1)
    assert 20 * np.mean(squares) < np.sum(np.var(plain[:, 1:], axis=0))
    assert_close(ours[0, 0], value, rtol=1e-4)


@pytest.mark.long_running
@pytest.mark.parametrize(
    ("family", "number", "most"),
    [("polynomial ring of 8", 1, 0.8), ("dependent pair, float32", 0, 1.5)],
)
def test_a_sample_of_the_population(family, number, most):
    whole, _ = population.slope_ratios(population.draw(family, 0, number), KEY)
    assert max(whole) < most


def test_a_linear_equation_with_a_thin_direction_keeps_its_exact_gradient():
    noise = jnp.array([[1.0, 0.0], [1.0, 0.01]])
    sde = jpos.SDE(lambda t, x, rate: -rate * x, lambda t, x, rate: noise, noise="matrix")

    def mean(rate):
        start, measure = jpos.Point([0.0, 0.0]), lambda t, x, rate: x[0] * x[1]
        return solve(sde, start, args=rate, measure=measure, num_steps=100).mean[-1]

    # Monte Carlo: 1e-2.
    assert_close(jax.grad(mean)(1.0), 1.5 * np.exp(-2) - 0.5, atol=1e-4)


WALLED = jpos.SDE(
    lambda t, x, p: p, lambda t, x, p: 1.0, boundary=jpos.Absorbing(lambda t, x, p: 1 - x)
)


@pytest.mark.parametrize(
    "sde",
    [jpos.SDE(lambda t, x, p: -x, lambda t, x, p: p * jnp.cos(x)), WALLED],
    ids=["another run", "stops"],
)
def test_reverse_memory_stays_far_below_that_of_the_paths(sde):
    sizes = {"num_steps": 10_000, "num_samples": 1024, "scheme": jpos.Euler()}
    gradient = jax.grad(lambda p: solve(sde, jpos.Point(0.0), args=p, **sizes).mean[-1])
    memory = jax.jit(gradient).lower(1.0).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * 10_000 * 1024 / 4
