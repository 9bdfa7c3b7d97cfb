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
