"""`estimate` with `t1=inf`, against stationary laws in closed form."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, DOUBLE_WELL, KEY, START, square

import jpos
from jpos import models

pytestmark = pytest.mark.long_running


def steady(sde, initial, measure=square, **settings):
    defaults = {"t1": jnp.inf, "tol": 1e-2, "key": KEY, "max_seconds": 120}
    return jpos.estimate(sde, initial, measure=measure, **defaults | settings)


def state(t, x, args):
    return x


def additive(drift, noise):
    return jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: noise)


def assert_holds(found, exact):
    assert found.result == jpos.RESULTS.successful
    assert np.all(abs(found.value - exact) <= found.error)


def test_the_double_well_to_five_digits(tmp_path):
    found = steady(DOUBLE_WELL, START, tol=2e-5)
    assert_holds(found, 0.893464969574237)
    assert "control variates" in found.plan
    jpos.save(tmp_path / "found.npz", found)
    assert jpos.load(tmp_path / "found.npz").settings["t1"] == np.inf


@pytest.mark.slow
def test_a_start_far_away_is_outlasted_without_controls():
    sde, start = additive(lambda x: -x, 2**0.5), jpos.Point(1e6)
    assert_holds(steady(sde, start, state, method=jpos.Sobol(), tol=2e-3), 0)


@pytest.mark.slow
def test_slow_hops_between_tilted_wells():
    sde = additive(lambda x: x - x**3 + 0.03, 0.12**0.5)
    assert_holds(steady(sde, jpos.Point(-1.0), state, tol=1e-3), 0.430740261825721)


@pytest.mark.slow
def test_a_complex_state():
    model = models.laser()
    found = steady(model.sde, model.initial, model.measure, args=model.args, tol=1e-3)
    assert_holds(found, model.steady())


@pytest.mark.slow
def test_a_slow_leak_without_noise_beside_a_fast_exchange():
    sde = jpos.SDE(
        lambda t, x, _: (x[::-1] - x) / 2 - 0.01 * jnp.mean(x),
        lambda t, x, _: jnp.array([1.0, -1]),
        noise="scalar",
    )
    found = steady(
        sde, jpos.Point([1.0, 1]), lambda t, x, _: x[0], tol=0.3, method=jpos.Independent()
    )
    assert_holds(found, 0)


@pytest.mark.slow
def test_a_wall_beside_a_linear_part():
    wall, rates = jpos.Reflecting(0, np.inf), -np.array([1.0, 10])
    sde = jpos.SDE(lambda t, x, _: 0.0, lambda t, x, _: 1.0, linear=rates, boundary=wall)
    assert_holds(steady(sde, jpos.Point([1.0, 1])), -0.5 / rates)


@pytest.mark.slow
def test_a_variance_that_is_mostly_near_zero():
    cir = models.cir()
    sde = jpos.SDE(cir.sde.drift, cir.sde.diffusion, support=(0, np.inf))
    assert_holds(steady(sde, cir.initial, state, args=cir.args, tol=1e-3), 0.04)


@pytest.mark.slow
def test_controls_that_leave_only_a_tail():
    sde = jpos.SDE(
        lambda t, x, _: jnp.stack([x[1], -x[0] - 0.2 * x[1]]),
        lambda t, x, _: jnp.array([0, 0.4**0.5]),
    )
    assert_holds(steady(sde, jpos.Point([3.0, 0]), lambda t, x, _: x[0] ** 2, tol=2e-3), 1)


@pytest.mark.slow
def test_a_measure_without_a_mean_gets_no_error(monkeypatch):
    # The law is Student's with 1.5 degrees of freedom, and a control could cancel `x**2`.
    monkeypatch.setattr("jpos._error.search.search.MAX_SAMPLES_FOR_TAIL", 2**13)
    sde = jpos.SDE(lambda t, x, _: -x / 4, lambda t, x, _: jnp.sqrt(1 + x**2))
    with pytest.raises(RuntimeError, match=r"a few paths carry|no steady state"):
        steady(sde, jpos.Point(0.0), tol=1.0)


@pytest.mark.slow
def test_si_units_in_float32():
    sde = additive(lambda x: -1e9 * x, 1e-9 * 2e9**0.5)
    with jax.enable_x64(False):
        found = steady(sde, jpos.Point(5e-9), tol=None, rtol=1e-3)
    assert_holds(found, 1e-18)


@pytest.mark.slow
def test_the_turns_of_an_angle_need_no_steady_state():
    found = steady(
        additive(lambda x: -jnp.sin(x), 2**0.5), jpos.Point(0.0), lambda t, x, _: jnp.cos(x)
    )
    assert_holds(found, 0.446390)  # I1(1) / I0(1).


@pytest.mark.slow
def test_counts_reach_poissons_law():
    jumps = [
        jpos.Jumps(lambda t, n, _: 5.0, lambda t, n, _, mark: 1),
        jpos.Jumps(lambda t, n, _: n, lambda t, n, _, mark: -1),
    ]
    sde = jpos.SDE(lambda t, n, _: 0.0, lambda t, n, _: 0.0, jumps=jumps)
    assert_holds(steady(sde, jpos.Point(0.0), tol=0.2), 30)


@pytest.mark.slow
def test_paths_that_all_come_to_rest_remember_their_start():
    sde = jpos.SDE(
        lambda t, x, _: 0.0,
        lambda t, x, _: 1.0,
        boundary=jpos.Absorbing(lambda t, x, _: jnp.stack([x, 1 - x])),
    )
    assert_holds(steady(sde, jpos.Point(0.3), state), 0.3)


@pytest.mark.parametrize(
    "sde",
    [BROWNIAN, pytest.param(additive(lambda x: x, 1.0), marks=pytest.mark.slow)],
    ids=["spreading", "growing"],
)
def test_no_steady_state_gets_no_error(sde):
    # The mean of `x` is zero at all times.
    with pytest.raises(RuntimeError, match="no steady state") as caught:
        steady(sde, jpos.Point(0.0), state)
    assert np.isnan(caught.value.result.error)


@pytest.mark.slow
@pytest.mark.parametrize("start", [jpos.Normal(-1.0, 0.0), jpos.Normal(0.1, 1.0)])
def test_wells_that_have_not_mixed_get_no_error(start, monkeypatch):
    # This clock counts blocks of steps, so that the test does not depend on the machine.
    clock = itertools.count()
    monkeypatch.setattr("jpos._error.search.goal._GRACE_SECONDS", 0)
    monkeypatch.setattr(
        "jpos._error.search.goal.time", types.SimpleNamespace(monotonic=lambda: next(clock))
    )
    with pytest.raises(RuntimeError, match=r"had not mixed by t = [\d.]+e\+0[3-9]"):
        steady(additive(lambda x: x - x**3, 0.15), start, state, max_seconds=200)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ts": [1.0]}, "`ts`"),
        ({"min_steps": 10}, "`min_steps`"),
        ({"measure": lambda t, x, _: t * x}, "depend on the time"),
    ],
)
def test_what_cannot_settle_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        steady(DOUBLE_WELL, START, **settings)


def test_solve_points_to_estimate():
    with pytest.raises(ValueError, match="steady state, use `estimate`"):
        jpos.solve(BROWNIAN, START, t1=np.inf, num_steps=1, num_samples=8, key=KEY)
