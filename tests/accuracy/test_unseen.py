"""Comparisons in the trace that no step and no path would see flip."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import AT_RUN_TIME, BROWNIAN, KEY, assert_close, solve
from scipy.integrate import quad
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
            key=jax.random.key(1),  # With the usual key, one path has the loss.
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


def delayed(**events):
    """The second component is zero until an event sets it. It then drains the third."""
    drift = events.pop("drift", lambda x: 0.0)
    return jpos.SDE(
        lambda t, x, args: jnp.stack([0, drift(x[0]), -1e7 * x[1]]),
        lambda t, x, args: jnp.array([1.0, 0, 0.1]),
        **events,
    )


def defaulted(t, x, args):
    return x.at[1].set(x[0] < 0.5**0.5 * norm.ppf(2e-7))


# The equation, and the mean of the third component at the end.
DELAYED = {
    "jump": (
        delayed(jumps=jpos.Jumps(lambda t, x, a: 2e-7, lambda t, x, a, m: jnp.eye(3)[1])),
        -1,
    ),
    "update": (delayed(updates=jpos.Update(0.5, defaulted)), -1),
    # The integral of `-1e9 (1 - t) P(x(t) < -5)`, by quadrature.
    "drift": (
        delayed(drift=lambda x: 100.0 * (x < -5)),
        quad(lambda t: -1e9 * (1 - t) * norm.cdf(-5 / t**0.5), 0, 1)[0],
    ),
}


@pytest.mark.parametrize("name", DELAYED)
def test_the_error_covers_a_rare_event_whose_effect_comes_through_the_drift(name):
    (sde, truth), settings = DELAYED[name], PLAIN | {"num_samples": 1024}
    found = solve(sde, jpos.Point(np.zeros(3)), measure=third, total_error=True, **settings)
    assert 0.5 < abs(found.mean[-1] - truth) <= found.total_error[-1] < np.inf


def third(t, x, args):
    return x[2]


def test_estimate_does_not_settle_beside_a_rare_jump_that_starts_other_jumps():
    """A seed comes at the rate 1e-8, and then adds 1e4 at the rate 1e4."""
    seed = jpos.Jumps(lambda t, x, a: 1e-8, lambda t, x, a, m: jnp.eye(3)[1])
    growth = jpos.Jumps(lambda t, x, a: 1e4 * x[1], lambda t, x, a, m: 1e4 * jnp.eye(3)[2])
    sde = jpos.SDE(lambda t, x, a: 0.0, lambda t, x, a: 0.0, jumps=[seed, growth])
    with pytest.warns(RuntimeWarning):
        found = jpos.estimate(
            sde,
            jpos.Point(np.zeros(3)),
            t1=1,
            measure=third,
            tol=0.01,
            key=KEY,
            max_seconds=1e-3,
        )
    assert abs(found.value - 0.5) <= 1.05 * found.error < 2


def test_a_train_of_very_many_short_pulses_leaves_no_bound():
    sde = driven(lambda t: 1e6 * ((t + 3e-4) % 7e-4 < 7e-10), noise=1.0)
    found = solve(sde, jpos.Point(0.0), total_error=True, **PLAIN | {"num_samples": 1024})
    assert abs(found.mean[-1] - 1) > 0.5
    assert found.total_error[-1] == np.inf


def test_a_thin_layer_with_a_high_rate_leaves_no_bound():
    def rate(t, x, args):
        return 1e9 * (jnp.abs(x[0] - 0.3) < 1e-9)

    counts = jpos.Jumps(rate, lambda t, x, args, mark: jnp.eye(2)[1])
    sde = jpos.SDE(BROWNIAN.drift, lambda t, x, args: jnp.eye(2)[0], jumps=counts)
    found = solve(
        sde, jpos.Point([0.0, 0]), total_error=True, **PLAIN | {"num_samples": 1024}
    )
    assert found.total_error[-1, 1] == np.inf


@pytest.mark.parametrize(("radius", "is_bounded"), [(0.01, False), (2.0, True)])
def test_a_target_that_is_smaller_than_a_step_leaves_no_bound(radius, is_bounded):
    target = jpos.Absorbing(lambda t, x, args: jnp.linalg.norm(x) - radius)
    sde = jpos.SDE(BROWNIAN.drift, BROWNIAN.diffusion, boundary=target)
    settings = PLAIN | {"num_samples": 2048, "num_steps": 50, "total_error": True}
    found = solve(sde, jpos.Point([radius + 0.3, 0]), **settings)
    assert np.isfinite(found.total_error).all() == is_bounded
