"""What `solve` records, reports and refuses."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    BROWNIAN,
    DOUBLE_WELL,
    KEY,
    QUICK,
    START,
    as_users_compile,
    assert_close,
    keys,
    solve,
    square,
)

import jpos

PLAIN = {"method": jpos.Independent()}
ORIGIN = jpos.Point(0.0)


def test_shapes_and_standard_error():
    solution = solve(
        DOUBLE_WELL, START, ts=[0.5, 1.0], num_replicas=3, save_paths=True, **PLAIN
    )
    assert solution.paths.shape == (2, 3, 1024)
    assert_close(solution.paths[-1], solution.samples)
    means = np.mean(solution.paths, axis=2)
    assert_close(solution.mean, means.mean(axis=1), atol=1e-14)
    assert_close(solution.stderr, means.std(axis=1, ddof=1) / 3**0.5, atol=1e-14)
    assert "3 x 1024 samples, 50 steps" in repr(solution)


def test_one_replica_has_no_standard_error():
    solution = solve(DOUBLE_WELL, START, **PLAIN)
    assert np.isnan(solution.stderr).all()
    assert solution.paths is None
    assert solution.result == jpos.RESULTS.successful


def test_old_style_keys_equal_typed_ones():
    old, new = (
        solve(DOUBLE_WELL, START, key=k, **PLAIN) for k in (jax.random.PRNGKey(0), KEY)
    )
    assert_close(old.samples, new.samples)


@pytest.mark.slow
def test_traced_save_times_in_any_order_have_the_right_covariance():
    ts = jnp.array([0.3, 0.0, 1.0, 0.1, 0.3, 0.5, 0.35])

    @jax.jit
    def run(ts):
        return solve(BROWNIAN, ORIGIN, num_steps=4, ts=ts, measure=square, save_paths=True)

    solution = run(ts)
    assert_close(solution.mean, ts, atol=1e-10)
    paths = np.asarray(solution.paths[:, 0])
    assert_close(paths @ paths.T / 1024, np.minimum.outer(ts, ts), atol=0.03)


def test_saving_on_the_grid_changes_nothing():
    saved = solve(DOUBLE_WELL, START, ts=np.linspace(0, 1, 11), **PLAIN)
    assert_close(saved.samples, solve(DOUBLE_WELL, START, **PLAIN).samples, atol=1e-12)


@pytest.mark.slow
def test_memory_is_linear_in_the_samples_and_flat_in_the_steps():
    def memory(num_samples, num_steps):
        def run(key):
            sizes = {"num_samples": num_samples, "num_steps": num_steps, "throw": False}
            return solve(DOUBLE_WELL, ORIGIN, key=key, **QUICK, **sizes).mean

        return jax.jit(run).lower(KEY).compile().memory_analysis().temp_size_in_bytes

    base = memory(2**14, 10)
    assert memory(2**14, 100_000) < 1.01 * base
    assert memory(2**20, 10) < 70 * base


@pytest.mark.slow
def test_replicas_side_by_side_equal_replicas_in_turn(as_on_a_gpu):
    def run():
        sde = jpos.SDE(lambda t, x, args: x - x**3, lambda t, x, args: 1.0)
        sizes = {"num_replicas": 3, **QUICK}
        return as_users_compile(lambda: solve(sde, ORIGIN, **sizes).samples)()

    in_turn = run()
    as_on_a_gpu()
    assert_close(run(), in_turn, atol=1e-9)


EXPLOSIVE = jpos.SDE(lambda t, x, rate: rate * x**2, lambda t, x, rate: 0.01)


def explode(rate, **settings):
    return solve(EXPLOSIVE, jpos.Point(1.0), args=rate, **QUICK, **settings)


def test_a_blow_up_raises_and_says_when():
    with pytest.raises(RuntimeError, match=r"not finite\. Try more steps.*at t = 0\.[5-7]"):
        explode(2.0)


@pytest.mark.parametrize(
    "transform", [jax.jit, lambda f: eqx.filter_jit(jax.grad(f))], ids=["jit", "grad"]
)
def test_under_jit_a_warning_says_when(transform):
    run = transform(lambda rate: explode(rate).mean[-1])
    with (
        pytest.warns(RuntimeWarning, match=r"at t = 0\.[5-7]"),
        pytest.raises(RuntimeError, match=r"not finite\. Try more steps"),
    ):
        jax.block_until_ready(run(jnp.array(2.0)))


@pytest.mark.slow
def test_under_vmap_only_the_failed_element_is_marked():
    solutions = jax.vmap(lambda rate: explode(rate, throw=False))(jnp.array([-1.0, 2.0]))
    assert (solutions.result == jpos.RESULTS.nonfinite).tolist() == [False, True]
    assert_close(solutions.mean[0, -1], 0.5, atol=1e-2)


def test_a_measure_that_is_not_finite_is_a_failure():
    with pytest.raises(RuntimeError, match="not finite"):
        solve(BROWNIAN, ORIGIN, measure=lambda t, x, args: jnp.log(x), **PLAIN)


def test_traced_times_are_checked():
    @eqx.filter_jit
    def run(t1, ts):
        return solve(BROWNIAN, ORIGIN, t1=t1, ts=ts, throw=False, **PLAIN).result

    assert run(jnp.array(1.0), jnp.array([0.5])) == jpos.RESULTS.successful
    assert run(jnp.array(1.0), jnp.array([1.5])) == jpos.RESULTS.invalid_times
    assert run(jnp.array(-1.0), jnp.array([-1.0])) == jpos.RESULTS.invalid_times


@pytest.mark.parametrize("num_replicas", [1, 2])
def test_progress_shows_one_bar_under_jit_and_vmap(capfd, num_replicas):
    def run(key):
        return solve(
            BROWNIAN, ORIGIN, key=key, progress=True, num_replicas=num_replicas, **PLAIN
        ).mean

    jax.block_until_ready(jax.jit(jax.vmap(run))(keys(3)))
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert shown.count("\n") == 1
    assert "100%" in shown


def test_importing_changes_no_setting_and_loads_no_matplotlib():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jpos;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("num_steps", 0),
        ("num_steps", 2.5),
        ("num_samples", -4),
        ("num_replicas", True),
        ("t1", 0.0),
        ("t1", np.nan),
        ("t0", [0.0, 0.1]),
        ("ts", [0.5, 1.5]),
        ("ts", 0.5),
        ("key", 0),
        ("method", jpos.Combined),
        ("scheme", "euler"),
        ("measure", 1.0),
        ("observables", []),
        ("observables", 6),
        ("observables", lambda t, x, args: jnp.ones((2, 2)) * x),
        ("mesh", 2),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        solve(DOUBLE_WELL, START, **{name: value})


def with_drift(drift, initial):
    return solve(jpos.SDE(drift, lambda t, x, args: 1.0), initial)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("noise", lambda: jpos.SDE(square, square, noise="additive")),
        ("calculus", lambda: jpos.SDE(square, square, calculus="Ito")),
        ("diffusion", lambda: jpos.SDE(square, 1.0)),
        ("drift", lambda: with_drift(lambda t, x, args: x[:1], jpos.Point([1, 2]))),
        ("drift", lambda: with_drift(lambda t, x, args: {"b": 1.0}, jpos.Point({"a": 1}))),
        ("initial", lambda: solve(BROWNIAN, 0.0)),
        ("num_samples", lambda: solve(BROWNIAN, jpos.Samples(jnp.zeros(5)))),
        ("array", lambda: jpos.Samples(1.0)),
        ("x0", lambda: jpos.Point("zero")),
        ("std", lambda: jpos.Normal(0, -1)),
        ("std", lambda: jpos.Normal([0, 0], [1, 1, 1])),
        ("high", lambda: jpos.Uniform(1, 0)),
        ("degree", lambda: jpos.Spectral(0)),
        (
            "degree",
            lambda: solve(
                BROWNIAN, jpos.Point(jnp.zeros(200)), observables=jpos.Moments(8)
            ),
        ),
        ("targets", lambda: jpos.Combined(targets="exact")),
        ("targets", lambda: jpos.match(jnp.arange(9.0), jpos.Moments(2), [0.0])),
        ("observables", lambda: jpos.match(jnp.arange(9.0), jpos.Spectral(1), [0.0])),
        (
            "solver",
            lambda: jpos.match(jnp.arange(9.0), jpos.Moments(1), [0.0], solver="qr"),
        ),
        ("moments", lambda: jpos.cumulants(1.0)),
    ],
)
def test_a_bad_part_is_named(name, call):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call()
