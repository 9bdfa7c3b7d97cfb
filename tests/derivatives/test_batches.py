"""A derivative outside `vmap`, where some inputs of a derivative rule are not batched."""

import jax
import jax.numpy as jnp
import pytest
from helpers import BROWNIAN, assert_close, keys, solve

import jpos


def one(t, x, p):
    return 1.0


def call(t, x, p):
    return jnp.maximum(x - p[1], 0)


WALL = jpos.Absorbing(lambda t, x, p: p[1] + 1 - x)
CASES = {
    "through constraints": (jpos.SDE(lambda t, x, p: p[0] * x - x**3, one), None),
    "another run": (jpos.SDE(one, lambda t, x, p: jnp.sqrt(p[0] * (1 + x * x))), call),
    "a step": (jpos.SDE(one, one), lambda t, x, p: x > p[1]),
    "stops": (jpos.SDE(lambda t, x, p: p[0], one, boundary=WALL), None),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "over"), [*((name, "parameters") for name in CASES), ("stops", "keys")]
)
def test_it_is_the_sum_of_the_single_ones(name, over):
    sde, measure = CASES[name]

    def mean(p, key):
        settings = {"num_steps": 3, "num_samples": 64, "scheme": jpos.Euler()}
        found = solve(sde, jpos.Point(0.0), args=p, measure=measure, key=key, **settings)
        return found.mean[-1]

    def total(apply, p):
        if over == "keys":
            return jnp.sum(apply(lambda key: mean(p, key), keys(2)))
        return jnp.sum(apply(lambda p: mean(p, keys(1)[0]), jnp.stack([p, p / 2])))

    p = jnp.array([0.7, 0.3])
    batched = jax.grad(lambda p: total(lambda f, xs: jax.vmap(f)(xs), p))(p)
    assert_close(batched, jax.grad(lambda p: total(jax.lax.map, p))(p), rtol=1e-6)


@pytest.mark.slow
def test_a_curvature_over_a_batch_of_strikes():
    def calls(start):
        def mean(strike):
            settings = {"method": jpos.Sobol(), "scheme": jpos.Euler(), "num_steps": 1}
            settings |= {"args": (0, strike), "measure": call, "num_samples": 4096}
            return solve(BROWNIAN, jpos.Point(start), **settings).mean[-1]

        return jax.vmap(mean)(strikes)

    strikes = jnp.array([0.0, 0.5])
    assert_close(jax.hessian(calls)(0.0), jax.scipy.stats.norm.pdf(strikes), rtol=5e-3)


@pytest.mark.slow
def test_a_gradient_of_a_batch_of_save_times():
    sde = jpos.SDE(lambda t, x, k: -k * jnp.tanh(x), lambda t, x, k: 0.2)

    def total(k):
        def mean(ts):
            return solve(
                sde, jpos.Point(1.0), args=k, ts=ts, num_steps=20, scheme=jpos.Euler()
            ).mean

        return jax.vmap(mean)(times).sum()

    def without_noise(k):
        return jnp.arcsinh(jnp.sinh(1.0) * jnp.exp(-k * times)).sum()

    times = jnp.array([[0.3, 1.0], [0.5, 0.7]])
    assert_close(jax.grad(total)(1.0), jax.grad(without_noise)(1.0), rtol=0.04)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_batch_of_gradients_in_which_not_every_run_has_a_stop_in_each_step():
    walls = jpos.Absorbing(lambda t, s, args: jnp.stack([s - 80, 120 - s]))
    sde = jpos.SDE(lambda t, s, args: 0.1 * s, lambda t, s, args: 0.25 * s, boundary=walls)

    def payoff(t, s, args):
        return jnp.exp(-0.1 * t) * jnp.maximum(s - 100, 0) * (s < 120)

    def price(spot):
        return solve(sde, jpos.Point(spot), t1=0.25, num_samples=4096, measure=payoff).mean[
            -1
        ]

    with jax.enable_x64(False):
        _, deltas = jax.vmap(jax.value_and_grad(price))(jnp.array([85.0, 100, 110, 118]))
        assert_close(deltas, jnp.array([0.120, 0.082, -0.163, -0.247]), atol=0.01)
