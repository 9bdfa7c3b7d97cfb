"""Small steps on a large state, and short runs at a late time, in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, QUICK, assert_close, solve

import jpos

SDE = jpos.SDE(lambda t, x, p: p["drift"], lambda t, x, p: p["diffusion"])


def moments(t, x, p):
    return (x - p["origin"]) ** jnp.arange(1, 3)


def run(start, drift, diffusion, origin=None, **settings):
    args = {"drift": drift, "diffusion": diffusion, "origin": origin or start}
    settings |= {"method": jpos.Independent(), "num_steps": 100, "num_samples": 4096}
    with jax.enable_x64(False):
        return solve(SDE, jpos.Point(start), args=args, measure=moments, **settings)


@pytest.mark.parametrize("case", [(2e7, 10.0, 0.0), (2e7, 0.0, 1.0), (1e3, 0.01, 0.0)])
def test_steps_that_implicit_loses_are_doubted_if_the_measure_can_tell(case):
    implicit = functools.partial(run, *case, scheme=jpos.Implicit())
    with pytest.raises(RuntimeError, match=r"float32.*`drift`.*float64") as caught:
        implicit()
    assert caught.value.result.result == jpos.RESULTS.unreliable
    assert_close(implicit(origin=1.0).mean[-1, 0], case[0] - 1 + case[1], rtol=1e-5)


@pytest.mark.parametrize(
    "case",
    [(1e5, 0.0, 1.0), (1e3, 1.0, 0.0), (1e3, 1e-3, 1.0), (2e7, 10.0, 0.0), (1e6, 0.0, 0.5)],
)
def test_the_explicit_schemes_lose_none(case):
    _, drift, diffusion = case
    assert_close(run(*case).mean[-1], [drift, drift**2 + diffusion**2], atol=0.06)


@pytest.mark.slow
def test_estimate_does_not_trust_lost_steps():
    args = {"drift": 10.0, "diffusion": 0.0, "origin": 2e7}
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float32") as caught:
        jpos.estimate(
            SDE,
            jpos.Point(2e7),
            t1=1.0,
            args=args,
            measure=moments,
            tol=0.05,
            key=KEY,
            scheme=jpos.Implicit(),
        )
    found = caught.value.result
    assert found.result == jpos.RESULTS.unreliable


@pytest.mark.parametrize(
    "settings",
    [
        {"method": jpos.Independent()},
        QUICK,
        {"method": jpos.Independent(), "linear": np.array([0, -1e4])},
    ],
    ids=["plain", "POS", "linear"],
)
def test_many_small_steps_add_up(settings):
    sde = jpos.SDE(
        lambda t, x, drift: jnp.stack([drift, 0]),
        lambda t, x, drift: jnp.array([0, 1.0]),
        linear=settings.get("linear"),
    )
    own = {name: value for name, value in settings.items() if name != "linear"}
    own |= {"num_steps": 1000, "num_samples": 64, "measure": lambda t, x, _: x[0] - 300}
    with jax.enable_x64(False):
        for drift in (0.35, 0.01):
            found = solve(sde, jpos.Point([300.0, 0]), args=drift, **own).mean[-1]
            assert_close(found, drift, atol=np.spacing(np.float32(300)))


@pytest.mark.parametrize("case", [(300.0, 0.01, 0.0), (2e7, 1.3, 0.0), (2e7, 0.0, 1.0)])
def test_the_error_covers_what_the_state_cannot_hold(case):
    start, drift, diffusion = case
    found = run(*case, total_error=True)
    misses = abs(np.asarray(found.mean[-1]) - [drift, drift**2 + diffusion**2])
    assert np.all(misses <= found.total_error[-1])
    assert found.total_error[-1, 0] < 4 * np.spacing(np.float32(start))


LATE = 1.7e9
CLOCK = jpos.SDE(
    lambda t, x, args: 1.0,
    lambda t, x, args: 0.0,
    updates=jpos.Update(LATE + 1000, lambda t, x, args: x + 0.5),
)


def test_a_late_start_loses_nothing(tmp_path):
    settings = {"method": jpos.Independent(), "num_samples": 4}
    with jax.enable_x64(False):
        times = {"t0": LATE + 3, "t1": LATE + 1000, "ts": [LATE + 10, LATE + 1000]}
        first = solve(CLOCK, jpos.Point(0.0), **times, **settings)
        assert_close(first.mean, np.array([7, 997.5]), rtol=1e-6)
        assert (first.settings["t0"], first.settings["t1"]) == (LATE + 3, LATE + 1000)
        jpos.save(tmp_path / "first.npz", first)
        for start in (first, jpos.load(tmp_path / "first.npz")):
            later = solve(CLOCK, start, t1=LATE + 1100, **settings)
            assert_close(later.mean[-1], 1097.5, rtol=1e-6)
        times = {"t0": LATE, "t1": LATE + 999, "measure": lambda t, x, args: x}
        found = jpos.estimate(CLOCK, jpos.Point(0.0), tol=0.1, key=KEY, **times)
        assert_close(found.value, 999, rtol=1e-6)
        assert (found.step_ts[0], found.step_ts[-1]) == (LATE, LATE + 999)


def test_a_function_gets_a_late_time_unless_that_is_too_coarse():
    sde = jpos.SDE(lambda t, x, t0: t - t0, lambda t, x, t0: 0.0)

    def run(t0):
        settings = {"method": jpos.Independent(), "num_samples": 4}
        return solve(sde, jpos.Point(0.0), t0=t0 + 0.1, t1=t0 + 1.1, args=t0, **settings)

    with jax.enable_x64(False):
        assert_close(run(1000.0).mean[-1], 0.6, rtol=1e-5)
        with pytest.raises(ValueError, match=r"`t0` is 1e\+06.*reads the time.*float64"):
            run(1e6)
