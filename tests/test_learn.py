import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    BROWNIAN,
    START,
    assert_close,
    over_keys,
    rms,
    solve,
    solve_model,
    square,
)

import jpos
from jpos import models


def learn(model):
    settings = {"t1": 1.0, "num_steps": 50, "key": jax.random.key(1)}
    return jpos.learn_observables(
        model.sde, model.initial, measure=model.measure, args=model.args, **settings
    )


def errors(model, observables):
    means = over_keys(12, solve_model, model, observables=observables, num_samples=4096)
    return means - model.exact(1.0)


@pytest.mark.slow
@pytest.mark.long_running
def test_heston_with_right_and_with_wrong_observables():
    # Plain Monte Carlo has errors of 0.28 and 0.07 on these.
    usual, other = models.heston(), models.heston(strike=120, v0=0.04, theta=0.06, rho=-0.3)
    learned = learn(usual)
    assert rms(errors(usual, learned)) < 0.01
    assert rms(errors(other, learn(other))) < 0.005
    wrong = errors(other, learned)
    assert abs(np.mean(wrong)) < 3 * np.std(wrong) / 12**0.5
    with pytest.raises(ValueError, match="another shape"):
        solve(BROWNIAN, START, observables=learned)


def test_the_exact_conditional_mean_as_a_plain_function():
    sde = jpos.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0)

    def u(t, x, args):
        decay = jnp.exp(2 * (t - 1))
        return x**2 * decay + (1 - decay) / 2

    solution = solve(sde, jpos.Point(2.0), observables=u, measure=square)
    assert_close(solution.mean[-1], u(0.0, 2.0, None), atol=2e-4)  # Monte Carlo: 3e-2.


def test_a_pilot_that_blows_up_is_an_error():
    model = models.Model(jpos.SDE(square, lambda t, x, args: 1.0), jpos.Point(3.0), square)
    with pytest.raises(RuntimeError, match="not finite"):
        learn(model)
