import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations, forget
from helpers import BROWNIAN, DOUBLE_WELL, KEY, START, W1, assert_close, keys, rms, square

import jpos
from jpos import models
from jpos._error.search.goal import _GRACE_SECONDS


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
    assert "Method: Combined with ensembles of" in found.plan
    for word in (
        "0.89342",
        "sampling error",
        "step error",
        "ensemble bias",
        f"{found.num_steps} steps",
    ):
        assert word in repr(found)


def test_a_loose_tolerance_compiles_one_program_and_a_key_gives_one_result(tmp_path):
    forget()
    with compilations() as compiled:
        found = estimate(tol=0.02)
    assert compiled.count("jit(_block)") == 1
    assert found.plan.startswith("Method: Independent.")
    assert abs(found.value - W1) <= found.error <= 0.02
    assert (
        estimate(tol=0.02).value == found.value != estimate(tol=0.02, key=keys(1)[0]).value
    )

    jpos.save(tmp_path / "found.npz", found)
    loaded = jpos.load(tmp_path / "found.npz")
    assert loaded.plan == found.plan
    assert_close(loaded.step_ts, found.step_ts, atol=0)
    assert (found.step_ts[0], found.step_ts[-1]) == (0, 4)
    assert len(found.step_ts) == found.num_steps + 1


@pytest.mark.parametrize(
    "method",
    [
        jpos.Sobol(),
        *(
            pytest.param(m, marks=pytest.mark.slow)
            for m in (jpos.Independent(), jpos.Individual())
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_given_method_is_the_only_one(method):
    found = estimate(tol=0.02, method=method)
    assert abs(found.value - W1) <= found.error <= 0.02
    assert found.plan.startswith(f"Method: {type(method).__name__}")
    assert "also tried" not in found.plan


@pytest.mark.slow
@pytest.mark.long_running
def test_sobol_points_are_chosen_where_they_suffice():
    model = models.geometric_brownian_motion()
    found = estimate(model.sde, model.initial, t1=1.0, args=model.args, tol=1e-4)
    assert abs(found.value - model.exact(1.0)["x^2"]) <= found.error <= 1e-4
    assert found.plan.startswith("Method: Sobol; also tried: Independent.")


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
    }
    found = [
        estimate(model.sde, jpos.Point(0.5), tol=2e-3, key=key, **settings)
        for key in keys(30)
    ]
    misses = np.array([abs(one.value - model.exact(1.0)["abs(x)"]) for one in found])
    errors = np.array([one.error for one in found])
    assert np.mean(misses <= errors) >= 0.9
    assert np.median(errors) < 4 * rms(misses)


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
def test_a_tolerance_far_out_of_reach_is_approached_in_rounds(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(
        "jpos._error.search.goal.time", types.SimpleNamespace(monotonic=lambda: next(clock))
    )
    settings = {"measure": kink, "method": jpos.Independent(), "max_seconds": 300}
    with pytest.warns(RuntimeWarning):
        found = estimate(BROWNIAN, jpos.Point(0.0), tol=1e-14, **settings)
    assert abs(found.value - (8 / np.pi) ** 0.5) <= found.error < 0.01


@pytest.mark.slow
def test_a_tolerance_below_rounding_says_so():
    with pytest.warns(RuntimeWarning, match="rounding") as caught:
        found = estimate(
            BROWNIAN, jpos.Point(jnp.float32(1)), tol=1e-12, observables=jpos.Moments(2)
        )
    assert caught[0].filename == __file__
    assert found.result == jpos.RESULTS.precision_limit
    assert abs(found.value - 5) / 2 < found.error < 1e-3


@pytest.mark.slow
@pytest.mark.long_running
def test_a_true_blow_up_is_reported():
    # Without noise the solution would be 1 / (1 - t).
    sde = jpos.SDE(square, lambda t, x, args: 0.1)
    with pytest.raises(RuntimeError, match="not finite") as caught:
        estimate(sde, jpos.Point(1.0), tol=1.0, observables=jpos.Moments(1))
    found = caught.value.result
    assert np.isnan(found.value)
    assert found.result == jpos.RESULTS.nonfinite
    early = estimate(sde, jpos.Point(1.0), t1=0.25, tol=1e-2, observables=jpos.Moments(1))
    assert_close(early.value, 16 / 9, atol=0.03)


def test_the_time_limit_holds_while_paths_blow_up(monkeypatch, capsys):
    # This clock counts blocks of steps, so that the test does not depend on the machine.
    clock = itertools.count(step=0.1)
    monkeypatch.setattr("jpos._error.search.goal._GRACE_SECONDS", _GRACE_SECONDS)
    monkeypatch.setattr(
        "jpos._error.search.goal.time", types.SimpleNamespace(monotonic=lambda: next(clock))
    )
    sde = jpos.SDE(lambda t, x, args: -1e200 * x, lambda t, x, args: 0.1)
    settings = {"tol": 1.0, "max_seconds": 2, "progress": True}
    with pytest.raises(RuntimeError, match=r"`max_seconds` ran out.*blew up") as caught:
        estimate(sde, jpos.Point(1.0), **settings)
    assert next(clock) < 2 + 2 + 0.5
    assert "99%" in capsys.readouterr().err
    for found in (
        caught.value.result,
        estimate(sde, jpos.Point(1.0), throw=False, **settings),
    ):
        assert found.result == jpos.RESULTS.max_seconds_reached
        assert np.isnan(found.value) and "blew up" in repr(found)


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


@pytest.mark.slow
@pytest.mark.parametrize("linear", [None, -1.0])
def test_each_reason_for_a_missing_bound_is_the_true_one(linear, monkeypatch):
    sde = jpos.SDE(lambda t, x, args: -100 * x, lambda t, x, args: 1.0, linear=linear)
    settings = {"t1": 1.0, "tol": 1e-3, "observables": jpos.Moments(1)}
    with pytest.raises(
        RuntimeError, match=r"`max_seconds` ran out.*shorter steps"
    ) as caught:
        estimate(sde, max_seconds=1e-3, **settings)
    found = caught.value.result
    assert found.result == jpos.RESULTS.max_seconds_reached
    assert "chaotic" not in found.settings["reason"]

    monkeypatch.setattr("jpos._error.search.search.MAX_STEPS", 1)
    with pytest.raises(RuntimeError, match="do not agree on where the paths go") as caught:
        estimate(sde, **settings)
    found = caught.value.result
    assert found.result == jpos.RESULTS.unreliable
    assert ("`linear`" in found.settings["reason"]) == (linear is None)
