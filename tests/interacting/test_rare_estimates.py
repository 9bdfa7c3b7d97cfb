"""`estimate` on rare events, for which it has to turn to splitting by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import BROWNIAN, KEY
from scipy.integrate import quad
from scipy.stats import norm

import jpos

pytestmark = pytest.mark.long_running

ORIGIN = jpos.Point(0.0)


def estimate(sde, initial, measure, **settings):
    defaults = {"t1": 1.0, "key": KEY, "max_seconds": 120}
    return jpos.estimate(sde, initial, measure=measure, **defaults | settings)


def assert_split(found, exact):
    assert found.result == jpos.RESULTS.successful
    assert found.settings["method"] == "Splitting()"
    assert np.all(abs(found.value - exact) <= found.error)


def test_a_radius_in_ten_dimensions():
    level, start = scipy.stats.chi2.isf(1e-8, 10), jpos.Point(np.zeros(10))
    assert_split(
        estimate(BROWNIAN, start, lambda t, x, args: x @ x > level, rtol=0.1), 1e-8
    )


@pytest.mark.slow
def test_an_escape_from_a_well():
    wall = jpos.Absorbing(lambda t, x, args: 1 - x)
    sde = jpos.SDE(lambda t, x, args: x - x**3, lambda t, x, args: 0.1**0.5, boundary=wall)
    found = estimate(sde, jpos.Point(-1.0), lambda t, x, args: x >= 1, t1=2.0, rtol=0.03)
    assert_split(found, 3.964e-6)


def test_a_large_loss_that_no_plain_path_meets():
    found = estimate(BROWNIAN, ORIGIN, lambda t, x, args: x - 1e7 * (x < -5.1993), tol=0.02)
    assert_split(found, -1e7 * norm.sf(5.1993))


@pytest.mark.slow
def test_a_far_put_in_float32():
    sde = jpos.SDE(lambda t, s, args: 0 * s, lambda t, s, args: 0.2 * s)
    d = np.log(100 / 35) / 0.2 + 0.1
    exact = 35 * norm.sf(d - 0.2) - 100 * norm.sf(d)
    start = jpos.Point(np.float32(100))
    found = estimate(sde, start, lambda t, s, args: jnp.maximum(35 - s, 0), rtol=0.05)
    assert_split(found, exact)


@pytest.mark.slow
def test_jumps_show_their_rarity_only_in_the_first_round():
    jumps = jpos.Jumps(lambda t, x, args: 3.0, lambda t, x, args, mark: 1.0)
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 0.0, jumps=jumps)
    found = estimate(sde, ORIGIN, lambda t, x, args: x > 14.5, rtol=0.1)
    assert_split(found, scipy.stats.poisson.sf(14, 3))


@pytest.mark.slow
def test_an_event_that_is_rare_only_at_an_early_time():
    ts = np.array([0.15, 1.0])
    found = estimate(BROWNIAN, ORIGIN, lambda t, x, args: x > 2, ts=ts, rtol=0.05)
    assert_split(found, norm.sf(2 / np.sqrt(ts)))


@pytest.mark.slow
def test_a_position_that_lags_behind_its_velocity():
    sde = jpos.SDE(
        lambda t, x, args: jnp.stack([x[1], 0]), lambda t, x, args: jnp.array([0, 1.0])
    )
    mesh, start = (
        jax.sharding.Mesh(jax.devices()[:2], ("ensembles",)),
        jpos.Point([0.0, 0.0]),
    )
    found = estimate(sde, start, lambda t, x, args: x[0] > 6 / 3**0.5, rtol=0.05, mesh=mesh)
    assert_split(found, norm.sf(6))


def test_a_rare_threshold_that_does_not_matter_is_not_split_for():
    found = estimate(BROWNIAN, ORIGIN, lambda t, x, args: jnp.minimum(x, 5) ** 2, rtol=2e-3)
    assert "Splitting" not in found.plan
    assert abs(found.value - 1) <= found.error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`max_seconds` ran out")
@pytest.mark.parametrize("score", [lambda t, x, args: x[0], lambda t, x, args: -x[1]])
def test_a_poor_score_never_gives_a_narrow_error(score):
    def either(t, x, args):
        return (x[0] > 5.5) | (x[1] > 5)

    settings = {
        "method": jpos.Splitting(score),
        "rtol": 0.1,
        "max_seconds": 15,
        "throw": False,
    }
    found = estimate(BROWNIAN, jpos.Point([0.0, 0.0]), either, **settings)
    assert abs(found.value - norm.sf(5.5) - norm.sf(5)) <= found.error


def test_a_stiff_drift_is_not_mistaken_for_a_rare_event():
    sde = jpos.SDE(lambda t, x, args: -139 * x, lambda t, x, args: 1.0)
    found = estimate(sde, ORIGIN, lambda t, x, args: x**2 < 1 / 278, rtol=0.03)
    assert "Splitting" not in found.plan
    assert abs(found.value - (1 - 2 * norm.sf(1))) <= found.error


@pytest.mark.slow
def test_a_joint_event_of_which_no_part_is_rare():
    start = jpos.Point(np.zeros(4))
    found = estimate(BROWNIAN, start, lambda t, x, args: jnp.all(x > 2), rtol=0.1)
    assert_split(found, norm.sf(2) ** 4)


@pytest.mark.parametrize("tolerance", [{"tol": 1e-3}, {"rtol": 0.1}])
def test_a_spike_that_no_plain_path_has(tolerance):
    wall = jpos.Resetting(
        lambda t, x, args: 5 - x[0], lambda t, x, args: jnp.array([0.0, x[1] + 1])
    )
    sde = jpos.SDE(
        lambda t, x, args: jnp.zeros(2),
        lambda t, x, args: jnp.array([1.0, 0.0]),
        boundary=wall,
    )
    found = estimate(sde, jpos.Point([0.0, 0.0]), lambda t, x, args: x[1], **tolerance)
    assert abs(found.value - 2 * norm.sf(5)) <= found.error
    assert ("Splitting" in found.settings["method"]) == ("rtol" in tolerance)


def recording(drift=0.0, **options):
    """Brownian motion in `x[0]`, and an `x[1]` that only `drift` or `options` change."""
    return jpos.SDE(
        lambda t, x, args: jnp.eye(2)[1] * (drift(t, x[0]) if drift else 0),
        lambda t, x, args: jnp.eye(2)[0],
        **options,
    )


def flagged(t, x, args):
    """Flag a high `x[0]`, and then take all its spread."""
    return jnp.array([0, x[1] + (x[0] > 5 * t**0.5)])


DORMANT = {
    "update": (recording(updates=jpos.Update([1.0], flagged)), norm.sf(5)),
    "drift": (
        recording(lambda t, x: (t < 0.5) * (x > 3.5)),
        quad(lambda t: norm.sf(3.5 / t**0.5), 0, 0.5, epsabs=0)[0],
    ),
    "change": (
        recording(
            jumps=jpos.Jumps(lambda *_: 1.0, lambda t, x, *_: jnp.eye(2)[1] * (x[0] > 5))
        ),
        quad(lambda t: norm.sf(5 / t**0.5), 0, 1, epsabs=0)[0],
    ),
    "rate": (
        recording(
            jumps=jpos.Jumps(lambda t, x, args: 1.0 * (x[0] > 5), lambda *_: jnp.eye(2)[1])
        ),
        quad(lambda t: norm.sf(5 / t**0.5), 0, 1, epsabs=0)[0],
    ),
}


@pytest.mark.parametrize("name", DORMANT)
def test_a_term_that_no_path_has_woken_is_covered(name):
    sde, exact = DORMANT[name]
    found = estimate(sde, jpos.Point([0.0, 0.1]), lambda t, x, args: x[1], tol=1e-3)
    assert abs(found.value - 0.1 - exact) <= found.error <= 1e-3


@pytest.mark.slow
def test_a_flag_is_exactly_zero_before_its_date():
    sde, ts = recording(updates=jpos.Update([0.5], flagged)), np.array([0.25, 1.0])
    found = estimate(sde, jpos.Point([0.0, 0.0]), lambda t, x, args: x[1], ts=ts, rtol=0.1)
    assert_split(found, np.array([0, norm.sf(5)]))


def test_a_count_of_updates_beside_a_kink_has_no_error():
    counted = jpos.Update([-1, 0.5], lambda t, x, args: jnp.array([abs(x[0]), x[1] + 1]))
    sde, start = recording(updates=counted), jpos.Point([0.0, 0.0])
    found = estimate(sde, start, lambda t, x, args: x[1], tol=1e-9)
    assert abs(found.value - 1) <= found.error <= 1e-9


@pytest.mark.parametrize("tolerance", [{"tol": 1e-3}, {"rtol": 0.1}])
def test_the_rare_one_of_two_walls_when_all_paths_stop(tolerance):
    walls = jpos.Absorbing(lambda t, x, args: jnp.stack([x, 1 - x]))
    sde = jpos.SDE(lambda t, x, args: -6.0, lambda t, x, args: 1.0, boundary=walls)
    found = estimate(sde, jpos.Point(0.05), lambda t, x, args: x >= 1, t1=2.0, **tolerance)
    assert found.result == jpos.RESULTS.successful
    assert abs(found.value - np.expm1(0.6) / np.expm1(12)) <= found.error


def test_a_count_that_no_path_has_had_is_covered():
    arrivals = jpos.Jumps(lambda t, n, args: 14.0, lambda t, n, args, mark: 1.0)
    sde = jpos.SDE(lambda t, n, args: 0.0, lambda t, n, args: 0.0, jumps=arrivals)
    found = estimate(sde, jpos.Point(0.0), lambda t, n, args: n == 0, tol=1e-3)
    assert abs(found.value - np.exp(-14)) <= found.error <= 1e-3


def test_survival_is_covered_when_all_paths_have_stopped():
    sde = jpos.SDE(
        lambda t, x, args: -6.0,
        lambda t, x, args: 1.0,
        boundary=jpos.Absorbing(lambda t, x, args: x),
    )
    found = estimate(sde, jpos.Point(1.0), lambda t, x, args: x > 0, tol=1e-3)
    assert abs(found.value - norm.sf(5) + np.exp(12) * norm.sf(7)) <= found.error <= 1e-3


def test_a_steady_state_is_refused():
    with pytest.raises(ValueError, match="`Splitting` cannot go with `t1=inf`"):
        estimate(
            BROWNIAN,
            ORIGIN,
            lambda t, x, args: x > 5,
            t1=np.inf,
            rtol=0.1,
            method=jpos.Splitting(),
        )
