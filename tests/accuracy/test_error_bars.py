"""`estimate` never calls a wrong value successful."""

import jax
import jax.numpy as jnp
import numpy as np
import population
import pytest
import scipy.special
from helpers import BROWNIAN, KEY, assert_close, square

import jpos
from jpos._error.search.split_times import find_split_times
from jpos._run.setup.arguments import make_problem

pytestmark = pytest.mark.slow

ORIGIN = jpos.Point(0.0)
TWO = {"observables": jpos.Moments(2)}


def state(t, x, args):
    return x


def estimate(sde, initial, **settings):
    return jpos.estimate(
        sde, initial, **{"t1": 1.0, "measure": state, "key": KEY} | settings
    )


def assert_holds(found, exact, tol):
    assert found.result == jpos.RESULTS.successful
    assert np.all(np.abs(found.value - exact) <= found.error)
    assert np.all(found.error <= tol)


def driven_drift(t, x, p):
    pulse = p["pulse"] * ((p["on"] <= t) & (t < p["off"]))
    return pulse + p["wave"] * jnp.cos(2 * jnp.pi * t) - p["rate"] * x


def driven_diffusion(t, x, p):
    return jnp.where(t < 0.6, p["early"], p["late"])


def two_moments(t, x, p):
    return p["first"] * x + (1 - p["first"]) * x**2


DRIVEN = jpos.SDE(driven_drift, driven_diffusion)
QUIET = {"pulse": 0, "on": 0, "off": 99, "wave": 0, "early": 0.3, "late": 0.3, "first": 1}


@pytest.mark.parametrize(
    ("changes", "std", "t1", "tol", "exact"),
    [
        (
            {"pulse": 1, "on": 0.72, "rate": 1, "early": 1, "late": 1},
            0.7,
            1,
            1e-4,
            0.24421626,
        ),
        ({"rate": 0.1, "early": 0.1, "first": 0}, 0, 1, 1e-4, 0.03981692),
        ({"pulse": 5, "on": 1, "off": 1.2, "rate": 0.1}, 0, 10, 1e-3, 0.41066260),
        ({"pulse": 500, "on": 3, "off": 3.002, "rate": 0.1}, 0, 10, 1e-4, 0.49663497),
        ({"wave": 1, "rate": 0.05}, 0, 32, 1e-2, 0.00101075),
    ],
    ids=["switch", "noise switch", "pulse", "short pulse", "period"],
)
@pytest.mark.long_running
def test_time_dependence_needs_no_announcement(changes, std, t1, tol, exact):
    args = {name: float(value) for name, value in (QUIET | changes).items()}
    found = estimate(
        DRIVEN, jpos.Normal(0.0, std), args=args, t1=float(t1), tol=tol, measure=two_moments
    )
    assert_holds(found, exact, tol)


def split_times_of(force):
    sde = jpos.SDE(lambda t, x, args: force(t) * x, lambda t, x, args: 1.0)
    problem = make_problem(sde, ORIGIN, t1=1.0, num_samples=1)
    return find_split_times(
        problem, np.array([[0.0], [1e-20]]), np.array([0.0, 1.0]), lambda: None
    )


def test_knots_lie_on_jumps_and_kinks():
    split_times = split_times_of(lambda t: t**2 + 1e-3 * (t > 0.3) + jnp.abs(t - 0.8))
    assert_close(split_times[0], 0.3, atol=1e-14)
    assert_close(split_times[1:], [0.8], atol=1e-4)
    assert len(split_times_of(jnp.exp)) == 0


def test_breakpoints_min_steps_and_times():
    # No scan could find this pulse.
    on, off = 0.5, 0.5 + 2.0**-30
    sde = jpos.SDE(
        lambda t, x, args: 2.0**30 * ((t > on) & (t < off)) - x,
        lambda t, x, args: 1.0,
        breakpoints=[on, off],
    )
    ts = np.array([1.0, 0.0, 0.25, 0.75, 0.25])
    found = estimate(
        sde,
        ORIGIN,
        ts=ts,
        tol=1e-3,
        min_steps=50,
        measure=lambda t, x, args: {"x": x, "t": jnp.stack([t, -t])},
        **TWO,
    )
    assert found.result == jpos.RESULTS.successful
    assert np.all(
        np.abs(found.value["x"] - (ts > on) * np.exp(on - ts)) <= found.error["x"]
    )
    assert_close(found.value["t"], np.stack([ts, -ts], axis=1), atol=1e-14)
    assert found.step_error["t"].shape == (5, 2)
    assert found.num_steps >= 3.5 * 50
    assert found.settings["ts"] == tuple(ts)


GEOMETRIC = jpos.SDE(lambda t, x, p: 0.0, lambda t, x, p: p["sigma"] * x)


def payoff(t, x, p):
    return jnp.maximum(x - p["strike"], 0) ** p["power"]


def lognormal(sigma, strike, power, **settings):
    args = {"sigma": sigma, "strike": strike, "power": power}
    return estimate(GEOMETRIC, jpos.Point(1.0), args=args, measure=payoff, **settings)


@pytest.mark.long_running
def test_a_high_moment_is_covered():
    assert_holds(lognormal(0.3, 0.0, 4.0, tol=0.02), np.exp(6 * 0.3**2), 0.02)


@pytest.mark.parametrize(("sigma", "tol"), [(1.0, 100.0), (0.85, 1.0)])
def test_a_high_moment_without_a_bound_says_that_the_time_ran_out(sigma, tol):
    with pytest.raises(
        RuntimeError, match=r"`max_seconds` ran out.*more samples"
    ) as caught:
        lognormal(sigma, 0.0, 4.0, tol=tol, max_seconds=1e-3)
    found = caught.value.result
    assert (found.result, found.error) == (jpos.RESULTS.max_seconds_reached, np.inf)


@pytest.mark.long_running
def test_a_tail_beyond_reach_is_unreliable(monkeypatch, tmp_path):
    monkeypatch.setattr("jpos._error.search.search.MAX_SAMPLES_FOR_TAIL", 2**16)
    # The tolerance is a tenth of the true value, and thousands of times any sample's mean.
    with pytest.raises(RuntimeError, match="a few paths carry the measure") as caught:
        lognormal(2.2, 0.0, 4.0, tol=0.1 * np.exp(6 * 2.2**2))
    found = caught.value.result
    assert found.result == jpos.RESULTS.unreliable
    assert found.error == np.inf
    jpos.save(tmp_path / "found.npz", found)
    assert "Try a measure with lighter tails" in repr(jpos.load(tmp_path / "found.npz"))


@pytest.mark.long_running
def test_a_heavy_tail_is_not_certified_where_no_path_went_far_out():
    for sigma, key in zip((1.0, 1.0, 1.3, 1.7), jax.random.split(KEY, 4), strict=True):
        with pytest.raises(RuntimeError, match="a few paths carry the measure"):
            lognormal(sigma, 0.0, 4.0, tol=0.3 * np.exp(6 * sigma**2), key=key)


@pytest.mark.parametrize("strike", [5.0, 12.0])
@pytest.mark.long_running
def test_a_rare_payoff(strike):
    upper = (0.125 - np.log(strike)) / 0.5
    exact = scipy.special.ndtr(upper) - strike * scipy.special.ndtr(upper - 0.5)
    assert_holds(lognormal(0.5, strike, 1.0, tol=5e-3), exact, 5e-3)


@pytest.mark.long_running
def test_grids_that_all_explode_do_not_agree_on_zero():
    sde = jpos.SDE(lambda t, x, args: -100 * x, lambda t, x, args: 200**0.5)
    found = estimate(
        sde, ORIGIN, measure=lambda t, x, args: jnp.abs(x) < 1, tol=0.02, **TWO
    )
    assert_holds(found, 0.682689, 0.02)


def test_a_constant_measure_has_no_error():
    assert_holds(
        estimate(BROWNIAN, ORIGIN, measure=lambda t, x, a: 2 * t, tol=1e-9, **TWO), 2, 1e-12
    )


@pytest.mark.long_running
def test_multiplicative_noise_to_a_tight_tolerance():
    sde = jpos.SDE(
        lambda t, x, args: 1 - x - 0.3 * x**3,
        lambda t, x, args: 0.6 * jnp.sqrt(1 + x * x / 2),
    )
    found = estimate(sde, jpos.Normal(-1.0, 0.3), t1=2.0, measure=square, tol=1e-4)
    exact = population.answers.Backward(
        lambda x: sde.drift(0, x, None),
        lambda x: 0.6 * np.sqrt(1 + x * x / 2),
        2,
        -1,
        0.3,
        1,
        9,
    ).means(lambda x: np.stack([x * x]))
    assert_holds(found, exact, 1e-4)


@pytest.mark.parametrize("family", ["pulses", "oscillator", "reflected"])
@pytest.mark.long_running
def test_a_sample_of_the_population(family):
    misses = []
    for number, key in enumerate(jax.random.split(KEY, 5)):
        case = population.draw(family, 11, number)
        found = population.estimate(
            case, number, 0.03 * case.variance[number] ** 0.5, key, 600
        )
        assert found.result == jpos.RESULTS.successful
        misses.append(abs(found.value - case.exact[number]) / found.error)
    assert max(misses) < 1


@pytest.mark.long_running
def test_a_boundary_that_lowers_the_order():
    model = jpos.models.cir()
    for key in jax.random.split(jax.random.key(0), 8):
        found = estimate(
            model.sde, model.initial, args=model.args, measure=square, tol=1e-3, key=key
        )
        assert_holds(found, model.exact(1.0)["x^2"], 1e-3)


FIXATION = jpos.SDE(
    lambda t, x, args: 0.05 * x * (1 - x),
    lambda t, x, args: jnp.sqrt(jnp.maximum(x * (1 - x), 0) / 200),
    boundary=jpos.Absorbing(lambda t, x, args: jnp.stack([x, 1 - x])),
)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_step_error_that_stalls_where_the_noise_vanishes_at_a_wall():
    """Grids of 100 to 400 steps agree on 0.086. The value is Kimura's."""
    exact, settings = np.expm1(-0.1) / np.expm1(-20), {"t1": 600, "key": KEY}
    settings |= {"measure": lambda t, x, args: x}
    for num_steps in (200, 400, 600, 1600):
        sizes = {"num_steps": num_steps, "num_samples": 4096, "num_replicas": 4}
        found = jpos.solve(FIXATION, jpos.Point(0.005), **sizes, **settings)
        assert abs(found.mean[-1] - exact) <= found.total_error[-1]
    assert found.total_error[-1] < 0.02
    found = jpos.estimate(FIXATION, jpos.Point(0.005), tol=0.012, **settings)
    assert abs(found.value - exact) <= found.error
