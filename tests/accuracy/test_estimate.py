import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, DOUBLE_WELL, KEY, START, W1, assert_close, keys, rms, square

import jpos
from jpos import models
from jpos._accuracy.errors import Replicas, measure_errors


def estimate(sde=DOUBLE_WELL, initial=START, **settings):
    return jpos.estimate(
        sde, initial, **{"t1": 4.0, "measure": square, "key": KEY} | settings
    )


@pytest.mark.slow
@pytest.mark.long_running
def test_w1_meets_its_tolerance():
    found = estimate(tol=1e-5)
    assert found.result == jpos.RESULTS.successful
    assert abs(found.value - W1) < found.error <= 1e-5
    assert_close(
        found.error,
        found.sampling_error + found.step_error + found.ensemble_bias,
        rtol=1e-12,
    )
    for word in (
        "0.89342",
        "sampling error",
        "step error",
        "ensemble bias",
        f"{found.num_steps} steps",
    ):
        assert word in repr(found)


def kink(t, x, args):
    return jnp.abs(x)


@pytest.mark.slow
@pytest.mark.long_running
def test_the_error_covers_and_is_tight_for_a_kink():
    model = models.ornstein_uhlenbeck(f=0.0, std=0.0)
    settings = {
        "t1": 1.0,
        "args": model.args,
        "measure": kink,
        "observables": jpos.Moments(4),
    }
    found = [
        estimate(model.sde, jpos.Point(0.5), tol=2e-3, key=key, **settings)
        for key in keys(30)
    ]
    misses = np.array([abs(one.value - model.exact(1.0)["abs(x)"]) for one in found])
    errors = np.array([one.error for one in found])
    assert np.mean(misses <= errors) >= 0.9
    assert np.median(errors) < 10 * rms(misses)


@pytest.mark.slow
def test_a_complex_pytree_to_a_relative_tolerance(capfd):
    model = models.kubo_oscillator(omega=1.0)
    found = estimate(
        model.sde,
        model.initial,
        t1=1.0,
        args=model.args,
        rtol=1e-3,
        observables=jpos.Moments(1),
        progress=True,
        measure=lambda t, z, args: {"z": z, "parts": jnp.stack([z.real, z.imag])},
    )
    exact = model.exact(1.0)
    assert abs(found.value["z"] - exact) <= found.error["z"] <= 1e-3 * abs(exact)
    assert found.value["parts"].dtype == float
    assert_close(found.value["parts"], np.array([exact.real, exact.imag]), rtol=1e-3)
    assert "100%" in capfd.readouterr().err


def test_a_real_start_that_turns_complex_keeps_its_imaginary_part():
    found = estimate(
        jpos.SDE(lambda t, x, args: 1j * x, lambda t, x, args: 0.1),
        jpos.Point(1.0),
        t1=1.0,
        tol=1e-2,
        measure=lambda t, x, args: x,
        observables=jpos.Moments(1),
    )
    assert abs(found.value - np.exp(1j)) <= found.error <= 1e-2


def test_running_out_of_time_gives_an_honest_error():
    with pytest.warns(RuntimeWarning, match="max_seconds"):
        found = estimate(tol=1e-9, max_seconds=1e-3)
    assert found.result == jpos.RESULTS.max_seconds_reached
    assert abs(found.value - W1) < found.error < 0.1


@pytest.mark.slow
def test_a_tolerance_below_rounding_says_so():
    with pytest.warns(RuntimeWarning, match="rounding"):
        found = estimate(
            BROWNIAN, jpos.Point(jnp.float32(1)), tol=1e-12, observables=jpos.Moments(2)
        )
    assert found.result == jpos.RESULTS.precision_limit
    assert abs(found.value - 5) < found.error < 1e-3


@pytest.mark.slow
@pytest.mark.long_running
def test_a_true_blow_up_is_reported():
    with pytest.warns(RuntimeWarning, match="not finite"):
        # Without noise the solution would be 1 / (1 - t).
        sde = jpos.SDE(square, lambda t, x, args: 0.1)
        found = estimate(sde, jpos.Point(1.0), tol=1.0, observables=jpos.Moments(1))
    assert np.isnan(found.value)
    assert found.num_steps > 10_000
    assert found.result == jpos.RESULTS.nonfinite
    early = estimate(sde, jpos.Point(1.0), t1=0.25, tol=1e-2, observables=jpos.Moments(1))
    assert_close(early.value, 16 / 9, atol=0.03)


@pytest.mark.parametrize(
    ("name", "value"),
    [("tol", 0), ("tol", -1.0), ("tol", np.nan), ("tol", None), ("rtol", 0.0)],
)
def test_a_bad_tolerance_is_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        estimate(**{name: value})


@pytest.mark.parametrize(("name", "value"), [("min_steps", 0), ("ts", [5.0])])
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        estimate(tol=1.0, **{name: value})


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="Use `solve`"):
        jax.grad(lambda t1: estimate(t1=t1, tol=1.0).value)(1.0)


@pytest.mark.parametrize("order", [1, 2])
def test_optimal_sizes_beat_a_search(order):
    steps, samples = jpos.optimal_sizes(
        1e-4, step_constant=0.5, sampling_constant=2.0, order=order
    )
    assert 0.5 / steps**order + 2 / samples**0.5 <= 1e-4
    tried = np.arange(1, 100_000.0)
    room = 1e-4 - 0.5 / tried**order
    assert steps * samples < 1.01 * np.min(tried[room > 0] * (2 / room[room > 0]) ** 2)


def made_up_errors(steps, bias, earlier_shift=None, mismatch=0.01):
    """From runs whose true value is zero, and in which many paths carry the measure."""
    noise = 1e-6 * np.random.default_rng(0).normal(size=(4, 16, 1))
    means = (np.append(steps, steps[1]) + bias)[:, None, None] + noise
    summary = np.array([1, 1, 3, 0, 0, mismatch])[:, None, None] * np.ones((16, 1))
    replicas = Replicas(*means, *summary)
    return measure_errors(replicas, (23, 11, 6), 2, 1024, np.zeros(1), earlier_shift)


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_the_step_error_is_found_in_made_up_runs(order):
    errors = made_up_errors(1e-3 * (23 / np.array([23, 11, 6])) ** order, 0)
    if order == 2:
        assert abs(errors.value) < 2e-6 < errors.step.size < 1e-4
    else:
        assert abs(errors.value) < errors.step.size < 4 * abs(errors.value)


def test_a_first_order_that_looks_nearly_like_the_second():
    steps = 23 / np.array([23, 11, 6])
    for cubic in np.linspace(0, 0.04, 9):
        errors = made_up_errors(1e-3 * (steps + cubic * steps**3), 0)
        assert abs(errors.value) < errors.step.size


def test_an_order_that_looks_right_because_the_measure_saturates():
    # From a damped oscillator, which the middle grid displaces by 0.4 of its width.
    errors = made_up_errors(np.array([-0.0088, -0.054, -0.2]), 0, mismatch=0.4)
    assert 3e-3 < abs(errors.value) < errors.step.size


@pytest.mark.parametrize("decay", [1.6, 2, 4])
def test_the_decay_of_the_bias_is_measured(decay):
    bias = 1e-4 * np.array([1, 1, 1, decay])
    measured = made_up_errors(np.zeros(3), bias, 1e-4 * np.array([decay**2 - decay]))
    assert 0.95e-4 < measured.bias.size < 1.6e-4
    assert measured.bias.size < made_up_errors(np.zeros(3), bias).bias.size


@pytest.mark.slow
@pytest.mark.parametrize("linear", [None, -1.0])
def test_each_reason_for_a_missing_bound_is_the_true_one(linear, monkeypatch):
    sde = jpos.SDE(lambda t, x, args: -100 * x, lambda t, x, args: 1.0, linear=linear)
    settings = {"t1": 1.0, "tol": 1e-3, "observables": jpos.Moments(1)}
    with pytest.warns(RuntimeWarning, match="`max_seconds` ran out.*shorter steps"):
        found = estimate(sde, max_seconds=1e-3, **settings)
    assert found.result == jpos.RESULTS.max_seconds_reached
    assert "chaotic" not in found.settings["reason"]

    monkeypatch.setattr("jpos._accuracy.sizes.MAX_COARSE_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="do not agree on where the paths go"):
        found = estimate(sde, **settings)
    assert found.result == jpos.RESULTS.unreliable
    assert ("`linear`" in found.settings["reason"]) == (linear is None)
