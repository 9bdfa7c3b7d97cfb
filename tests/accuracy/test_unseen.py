"""Comparisons in the trace that no step and no path would see flip."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import AT_RUN_TIME, BROWNIAN, KEY, assert_close, solve
from scipy.stats import norm

import jpos

PLAIN = {"method": jpos.Independent(), "num_samples": 4, "num_steps": 10}
# Each has an area of one.
PULSES = {
    "window": lambda t: 1e5 * ((t > 0.4) & (t < 0.40001)),
    "square": lambda t: jnp.where((t - 0.7) ** 2 < 25e-14, 1e6, 0),
    "tent": lambda t: 1e5 * jnp.maximum(1 - 1e5 * jnp.abs(t - 0.3), 0),
    "periodic": lambda t: 1e4 * (t % 0.1 < 1e-5),
}


def driven(pulse, noise=0.0):
    return jpos.SDE(lambda t, x, args: pulse(t), lambda t, x, args: noise)


def state(t, x, args):
    return x


@pytest.mark.parametrize("name", PULSES)
def test_steps_are_split_at_a_short_pulse(name):
    assert_close(
        solve(driven(PULSES[name]), jpos.Point(0.0), **PLAIN).mean[-1], 1, rtol=1e-6
    )


def test_under_jit_a_few_pulses_are_found_and_more_are_refused():
    @jax.jit
    def mean(period):
        sde = driven(lambda t: 1e5 * ((t + 0.01) % period < 1e-5))
        return solve(sde, jpos.Point(0.0), **PLAIN).mean[-1]

    assert_close(mean(0.3), 3, rtol=1e-6)
    with pytest.raises(AT_RUN_TIME, match=r"short pulses.*`breakpoints`"):
        mean(0.1).block_until_ready()


def test_estimate_finds_a_pulse_of_drift_or_of_noise():
    def noise(t, x, args):
        return jnp.sqrt(PULSES["window"](t - 0.2))

    sde = jpos.SDE(lambda t, x, args: PULSES["window"](t), noise)
    found = jpos.estimate(
        sde, jpos.Point(0.0), t1=1, measure=lambda t, x, args: x**2, tol=0.05, key=KEY
    )
    assert abs(found.value - 2) <= found.error


@pytest.mark.parametrize("height", [1e6, 1.0])
def test_a_pulse_on_a_clock_leaves_no_bound_unless_it_is_harmless(height):
    def drift(t, x, args):
        return jnp.stack([height * (jnp.abs(x[1] - 0.43) < 5e-7), 1])

    sde = jpos.SDE(drift, lambda t, x, args: jnp.array([1.0, 0]))
    settings = {"method": jpos.Independent(), "num_steps": 10, "total_error": True}
    found = solve(sde, jpos.Point([0.0, 0]), measure=lambda t, x, args: x[0], **settings)
    assert abs(found.mean[-1] - 1e-6 * height) <= found.total_error[-1]
    assert np.isfinite(found.total_error[-1]) == (height == 1)


def loss(t, x, args):
    return x - 1e7 * (x < norm.ppf(1e-7))


@pytest.mark.parametrize("where", ["measure", "update"])
def test_the_error_of_a_solve_covers_a_large_loss_that_no_path_has_had(where):
    sde, measure = BROWNIAN, loss
    if where == "update":
        sde, measure = (
            jpos.SDE(sde.drift, sde.diffusion, updates=jpos.Update(1, loss)),
            state,
        )
    settings = {"method": jpos.Independent(), "num_steps": 10, "total_error": True}
    found = solve(sde, jpos.Point(0.0), measure=measure, **settings)
    assert abs(found.mean[-1]) < 0.1
    assert 1.1 < found.total_error[-1] < np.inf


def test_and_so_does_that_of_an_estimate():
    with pytest.warns(RuntimeWarning, match="max_seconds"):
        found = jpos.estimate(
            BROWNIAN,
            jpos.Point(0.0),
            t1=1,
            measure=loss,
            tol=0.02,
            key=KEY,
            max_seconds=1e-3,
        )
    assert abs(found.value + 1) <= found.error


def test_a_distant_guard_adds_little():
    def measure(t, x, args):
        return jnp.stack([x + 8, jnp.abs(x + 8), jnp.where(x > -8, jnp.log(x + 8), 0) * 8])

    settings = {"method": jpos.Independent(), "num_steps": 10, "total_error": True}
    plain, *guarded = solve(
        BROWNIAN, jpos.Point(0.0), measure=measure, **settings
    ).total_error[-1]
    assert max(guarded) < 1.2 * plain
