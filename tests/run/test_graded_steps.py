"""`step_ts`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DOUBLE_WELL, KEY, QUICK, START, assert_close, solve, square

import jpos

GRID = np.array([0.0, 0.01, 0.03, 0.3, 0.31, 0.7, 1.0])
DECAY = jpos.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0)
WIDTH = 0.01


def graded(sde, initial, step_ts=GRID, **settings):
    return solve(sde, initial, **{"num_steps": None, "step_ts": step_ts} | settings)


def euler_moments(times):
    mean, variance = 1.0, 0.0
    for dt in np.diff(times):
        mean, variance = (1 - dt) * mean, (1 - dt) ** 2 * variance + dt
    return mean, variance


def reverse_diffusion():
    """Of a variance-preserving diffusion, with the exact score of two narrow peaks."""

    def beta(t):
        return 20 - 19.9 * t

    def log_density(x, t):
        integral = 0.1 * (1 - t) + 9.95 * (1 - t) ** 2
        centre = jnp.exp(-integral / 2) * jnp.array([-1, 1])
        variance = WIDTH**2 * jnp.exp(-integral) - jnp.expm1(-integral)
        return jax.nn.logsumexp(
            -((x - centre) ** 2) / (2 * variance), b=jnp.array([0.3, 0.7])
        )

    return jpos.SDE(
        lambda t, x, args: beta(t) * (x / 2 + jax.grad(log_density)(x, t)),
        lambda t, x, args: jnp.sqrt(beta(t)),
    )


@pytest.mark.parametrize(
    "method",
    [jpos.Sobol(), pytest.param(None, marks=pytest.mark.slow)],
    ids=["Sobol", "POS"],
)
def test_a_reverse_diffusion_ends_in_its_narrow_peaks(method):
    left = np.concatenate([np.linspace(1, 0.05, 80), np.geomspace(0.05, 1e-4, 41)[1:], [0]])
    solution = graded(
        reverse_diffusion(),
        jpos.Normal(0.0, 1.0),
        1 - left,
        measure=lambda t, x, args: ((jnp.abs(x) - 1) ** 2 / WIDTH**2, x > 0),
        num_samples=16384,
        num_replicas=4,
        method=method,
    )
    assert solution.settings["num_steps"] == 120
    assert_close(solution.mean[0][-1], 1.0, rtol=0.03)
    assert_close(solution.mean[1][-1], 0.7, atol=0.01)


def test_the_steps_are_those_given_and_are_split_at_saves():
    solution = graded(
        DECAY,
        jpos.Point(1.0),
        ts=[1.0, 0.3, 0.5],
        measure=lambda t, x, _: (x, x * x),
        method=jpos.Combined(targets="cubature"),
        **QUICK,
    )
    times = np.union1d(GRID, [0.5])
    mean, variance = np.transpose([euler_moments(times[times <= t]) for t in (1, 0.3, 0.5)])
    assert_close(solution.mean, (mean, variance + mean**2), atol=1e-9)
    assert solution.settings["step_ts"] == list(GRID)


def test_equal_steps_give_what_their_number_gives():
    own = graded(DOUBLE_WELL, START, np.linspace(0, 1, 51), num_steps=50, **QUICK)
    assert_close(own.samples, solve(DOUBLE_WELL, START, **QUICK).samples, atol=1e-9)


def test_a_step_as_short_as_rounding_beside_a_save_time():
    times = np.float32([0, 0.5, np.nextafter(np.float32(0.5), 1), 1])
    with jax.enable_x64(False):
        solution = graded(DECAY, jpos.Point(1.0), times, ts=times[2:], **QUICK)
    assert_close(solution.mean, np.array([0.5, 0.25]), atol=1e-5)


@pytest.mark.parametrize("linear", [-3.0, np.array([[-3.0]])], ids=["rate", "matrix"])
def test_a_linear_part_is_exact_in_each_step(linear):
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0, linear=linear)
    solution = graded(sde, jpos.Point([0.0]), measure=square, **QUICK)
    assert_close(solution.mean[-1], -np.expm1(-6) / 6, rtol=1e-8)


def test_short_last_steps_lift_the_doubt_about_a_fast_mode():
    sde = jpos.SDE(lambda t, x, args: -1e3 * x, lambda t, x, args: 1.0)
    options = {"scheme": jpos.Implicit(), "method": jpos.Sobol(), "measure": square}
    left = np.geomspace(1, 1e-4, 60)
    resolved = graded(sde, jpos.Point(0.0), np.append(1 - left, 1), **options)
    assert_close(resolved.mean[-1], 5e-4, rtol=0.05)
    with pytest.raises(RuntimeError, match="too fast for the step"):
        graded(sde, jpos.Point(0.0), np.append(np.linspace(0, 0.99999, 60), 1), **options)


def test_traced_steps_have_derivatives_and_are_checked():
    def run(times):
        return graded(DECAY, jpos.Point(1.0), times, throw=False, **QUICK)

    slopes = jax.grad(lambda inner: run(jnp.array([0, *inner, 1])).mean[-1])([0.2, 0.7])
    # The mean is (1 - a) (1 - b + a) b.
    assert_close(slopes, [0.7 * 0.3, 0.8 * -0.2], atol=1e-9)
    times = np.array([[0, 0.2, 0.7, 1], [0, 0.7, 0.2, 1], [0, 0.2, 0.7, 0.9]])
    invalid = jax.vmap(lambda times: run(times).result == jpos.RESULTS.invalid_times)(times)
    assert invalid.tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step_ts": [0.1, 1.0]}, "`step_ts` must increase from t0 = 0.0"),
        ({"step_ts": [0.0, 0.5]}, "runs from 0.0 to 0.5"),
        ({"step_ts": [0.0, 0.5, 0.5, 1.0]}, "shortest step is 0 "),
        ({"step_ts": [0.0, np.nan, 1.0]}, "`step_ts` must increase"),
        ({"step_ts": [[0.0, 1.0]]}, "`step_ts` must be a 1-D array"),
        ({"step_ts": [1.0]}, "`step_ts` must be a 1-D array"),
        ({"step_ts": GRID, "num_steps": 7}, "Leave `num_steps` out"),
        ({}, "Give `num_steps`.*`step_ts`"),
    ],
)
def test_bad_steps_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jpos.solve(DECAY, START, t1=1.0, num_samples=8, key=KEY, **settings)


@pytest.mark.slow
@pytest.mark.long_running
def test_estimate_finds_a_grid_for_the_reverse_diffusion():
    def measure(t, x, args):
        return (jnp.abs(x) - 1) ** 2 / WIDTH**2

    found = jpos.estimate(
        reverse_diffusion(),
        jpos.Normal(0.0, 1.0),
        t1=1.0,
        measure=measure,
        tol=0.03,
        key=KEY,
    )
    assert abs(found.value - 1) <= found.error <= 0.03
    solution = graded(
        reverse_diffusion(),
        jpos.Normal(0.0, 1.0),
        found.step_ts,
        measure=measure,
        num_samples=2**15,
        method=jpos.Sobol(),
    )
    assert_close(solution.mean[-1], 1.0, atol=0.04)
    steps = np.diff(found.step_ts)
    assert found.num_steps < 400 and steps[-1] < steps[0] / 50
