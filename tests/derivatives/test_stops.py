"""Derivatives with an absorbing boundary, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, keys, rms, solve, solve_model
from jax.scipy.stats import norm

import jpos
from jpos import models

pytestmark = pytest.mark.slow


def differences(exact, values):
    def by(name):
        above, below = (exact(values | {name: values[name] + h}) for h in (1e-5, -1e-5))
        return jax.tree.map(lambda a, b: (a - b) / 2e-5, above, below)

    return {name: by(name) for name in values}


@pytest.mark.long_running
def test_the_greeks_of_a_down_and_out_call_in_float32():
    values = {"s0": 50.0, "barrier": 45.0, "r": 0.1, "strike": 50.0}

    def price(values):
        return solve_model(models.barrier_call(**values), num_samples=8192).mean[-1]

    exact = differences(lambda values: models.barrier_call(**values).exact(1.0), values)
    with jax.enable_x64(False):
        found = jax.grad(price)(values)
    assert_close(found.pop("r"), exact.pop("r"), rtol=0.025)
    # The best difference of plain solves is off by 2.5% in the delta.
    assert_close(found, exact, rtol=0.015)


@pytest.mark.long_running
def test_a_vega_that_is_the_small_rest_of_large_terms_has_no_bias():
    def price(sigma):
        sizes = {"num_steps": 12, "num_samples": 8192, "num_replicas": 192}
        return solve_model(models.barrier_call(sigma=sigma), **sizes).mean[-1]

    exact = differences(lambda p: models.barrier_call(**p).exact(1.0), {"sigma": 0.5})
    # Without the barrier it is 18.
    assert_close(jax.jacfwd(price)(0.5), exact["sigma"], atol=0.07)


@pytest.mark.long_running
def test_a_decision_by_its_drift_its_noise_and_its_bound():
    values = {"drift": 0.4, "b": 1.0, "bound": 1.0}

    def means(values):
        sizes = {"t1": 10.0, "num_steps": 100, "num_samples": 8192, "num_replicas": 8}
        return jax.tree.map(jnp.sum, solve_model(models.decision(**values), **sizes).mean)

    found = jax.jacfwd(means)(values)
    for name, exact in differences(lambda v: models.decision(**v).steady(), values).items():
        assert_close({key: found[key][name] for key in exact}, exact, rtol=0.04)


RACE = jpos.SDE(
    lambda t, x, p: jnp.array([p["drift"], 1, 0]),
    lambda t, x, p: jnp.array([1.0, 0, 1]),
    # The wall moves, and the distance is not defined far behind it.
    boundary=jpos.Absorbing(
        lambda t, x, p: jnp.sqrt(p["gap"] + p["speed"] * t - x[0] + 0.1) - 0.1**0.5
    ),
)


def reached(p, t):
    rate, gap = p["drift"] - p["speed"], p["gap"]
    early, late = ((side * rate * t - gap) / t**0.5 for side in (1, -1))
    return norm.cdf(early) + jnp.exp(2 * rate * gap) * norm.cdf(late)


@pytest.mark.long_running
@pytest.mark.parametrize(
    "method", [jpos.Combined(), jpos.Independent()], ids=["ranks", "plain"]
)
def test_the_distribution_of_an_exit_time_beside_another_noise(method):
    def chance(p):
        settings = {"args": p, "method": method, "num_samples": 8192, "num_replicas": 8}
        measure = lambda t, x, p: x[1] < p["before"]  # noqa: E731
        return solve(RACE, jpos.Point(np.zeros(3)), measure=measure, **settings).mean[-1]

    p = {"drift": 0.5, "gap": 1.0, "speed": 0.2, "before": 0.61}
    assert_close(
        jax.grad(chance)(p), jax.grad(lambda p: reached(p, p["before"]))(p), rtol=0.05
    )


def survival(drift, **settings):
    # The drift is not defined beyond the wall, where a scheme looks.
    sde = jpos.SDE(
        lambda t, x, drift: drift * (1 + 0 * jnp.sqrt(1 - x)),
        lambda t, x, drift: 1.0,
        boundary=jpos.Absorbing(lambda t, x, drift: 1 - x),
    )
    own = {"args": drift, "measure": lambda t, x, drift: x < 1, "num_steps": 20}
    return solve(sde, jpos.Point(0.0), **own | settings)


@pytest.mark.long_running
def test_the_error_shrinks_with_the_samples():
    exact = -jax.grad(lambda drift: reached({"drift": drift, "speed": 0, "gap": 1}, 1))(0.5)

    def error(size):
        def slope(key):
            return jax.jacfwd(lambda d: survival(d, num_samples=size, key=key).mean[-1])(
                0.5
            )

        return rms(jax.lax.map(slope, keys(8)) / exact - 1)

    assert error(2**14) < min(error(2**8) / 8, 5e-3)


def test_both_modes_and_a_mesh_agree():
    mesh = jax.sharding.Mesh(jax.devices(), ("samples",))
    found = jax.jacfwd(lambda drift: survival(drift).mean[-1])(0.5)
    exact = -jax.grad(lambda drift: reached({"drift": drift, "speed": 0, "gap": 1}, 1))(0.5)
    assert_close(found, exact, rtol=0.03)
    assert_close(
        jax.grad(lambda drift: survival(drift, mesh=mesh).mean[-1])(0.5), found, rtol=1e-6
    )


def test_what_would_miss_the_stops_is_refused():
    def run(drift):
        return survival(drift, method=jpos.Independent(), num_replicas=2)

    with pytest.raises(RuntimeError, match=r"`samples`.*`Absorbing`"):
        jax.eval_shape(jax.grad(lambda drift: run(drift).samples.mean()), 0.5)
    for twice in (jax.hessian, lambda f: jax.grad(jax.grad(f))):
        with pytest.raises(ValueError, match=r"Absorbing.*second derivative"):
            jax.eval_shape(twice(lambda drift: run(drift).mean[-1]), 0.5)
