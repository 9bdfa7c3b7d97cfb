"""Invariances, and constraints that cannot or should not be met."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import (
    BROWNIAN,
    DOUBLE_WELL,
    QUICK,
    START,
    W1,
    assert_close,
    keys,
    over_keys,
    rms,
    solve,
    square,
)
from hypothesis import given
from hypothesis import strategies as st

import jpos

pytestmark = pytest.mark.slow

SCALED = jpos.SDE(
    lambda t, x, u: u["length"] / u["time"] * ((y := x / u["length"] - u["origin"]) - y**3),
    lambda t, x, u: u["length"] / jnp.sqrt(u["time"]),
)


def scaled_square(t, x, units):
    return (x / units["length"] - units["origin"]) ** 2


def in_units(length, time, origin, start):
    return solve(
        SCALED,
        jpos.Normal(length * (0.5 + origin), 0.5 * length),
        t0=start * time,
        t1=(start + 1) * time,
        args={"length": length, "time": time, "origin": origin},
        measure=scaled_square,
    ).mean[-1]


exponents, offsets = st.integers(-25, 10), st.integers(-1000, 1000).map(float)


@given(exponents, exponents, offsets, offsets)
def test_units_and_origins_do_not_matter(length, time, origin, start):
    expected = in_units(1.0, 1.0, 0.0, 0.0)
    assert_close(in_units(10.0**length, 10.0**time, origin, start), expected, atol=1e-8)


def test_si_units_in_float32():
    with jax.enable_x64(False):
        value, expected = in_units(1e-24, 1e-12, 0.0, 0.0), in_units(1.0, 1.0, 0.0, 0.0)
    assert value.dtype == jnp.float32
    assert_close(value, expected, atol=2e-5)


def test_float32_accuracy():
    with jax.enable_x64(False):
        sizes = {"t1": 4.0, "num_steps": 200, "num_samples": 4096}
        means = over_keys(
            8, solve, DOUBLE_WELL, jpos.Normal(0.5, 0.5), measure=square, **sizes
        )
    assert means.dtype == np.float32
    assert rms(means - W1) < 1e-3


EXCHANGE = jpos.SDE(
    lambda t, x, w: jnp.array([w * (x[1] - x[0] ** 3), x[0] ** 3 - x[1], -x[2]]),
    lambda t, x, w: jnp.array([w, -1.0, 0.0]) * (1 + jnp.cos(x[0]) / 2),
    noise="scalar",
)


@given(st.floats(0.2, 1.0), st.integers(0, 1000))
def test_conserved_and_noiseless_quantities_are_not_disturbed(weight, seed):
    start = np.random.default_rng(seed).uniform(-1, 1, (1024, 3))
    solution = solve(EXCHANGE, jpos.Samples(start), args=weight, key=jax.random.key(seed))
    end = np.asarray(solution.samples[0])
    assert solution.stats["distance"] > 1e-3
    assert_close(end @ [1, weight, 0], start @ [1, weight, 0], atol=1e-12)
    assert_close(end[:, 2], start[:, 2] * (1 - 0.02 + 0.02**2 / 2) ** 50, atol=1e-13)


def bumps(t, x, args):
    x = jnp.ravel(x)[0]
    return jnp.stack([jnp.cos(x), 1 / (1 + x * x)])


def exact_bumps(drift, diffusion, mean, std, reach):
    settings = {"t1": 2.0, "mean": mean, "std": std, "bounds": (-reach, reach), "size": 400}
    functions = (np.cos, lambda x: 1 / (1 + x * x))
    return [reference.expectation(drift, diffusion, f, **settings) for f in functions]


WELL = (lambda x: x - x**3, lambda x: 1.0)
STUDENT = (lambda x: -x, lambda x: (1 + x * x) ** 0.5)
HARD = {
    "point start": (
        WELL,
        0.5,
        0.0,
        {"observables": jpos.Moments(6), "scheme": jpos.Euler()},
    ),
    "coinciding": (
        WELL,
        [0.5, 0.5],
        0.0,
        {"observables": jpos.Moments(4), "scheme": jpos.Euler()},
    ),
    "12 on 1024": (WELL, 0.5, 0.0, {"observables": jpos.Moments(12)}),
    "6 on 32": (WELL, 0.5, 0.5, {"observables": jpos.Moments(6), "num_samples": 32}),
    "heavy tails": (STUDENT, 0.0, 0.0, {"observables": jpos.Moments(6)}),
    "long steps": (WELL, 0.5, 0.0, {"num_steps": 20}),
    "sharp": (WELL, 0.5, 0.0, {"observables": lambda t, x, args: jnp.tanh(30 * x)}),
    "undefined": (WELL, 0.5, 0.0, {"observables": lambda t, x, args: jnp.sqrt(x)}),
}


@pytest.mark.parametrize("case", HARD)
def test_hard_constraints_degrade_gracefully(case):
    (drift, diffusion), mean, std, settings = HARD[case]
    sde = jpos.SDE(
        lambda t, x, args: drift(x), lambda t, x, args: diffusion(x), noise="scalar"
    )
    initial = jpos.Normal(mean, std) if std else jpos.Point(mean)
    settings = {"t1": 2.0, "num_steps": 100, "measure": bumps} | settings
    exact = exact_bumps(
        drift, diffusion, np.ravel(mean)[0], std, 60 if case == "heavy tails" else 6
    )
    solutions = [solve(sde, initial, key=key, **settings) for key in keys(32)]
    means = np.array([solution.mean[-1] for solution in solutions])
    samples = np.concatenate([solution.samples[0] for solution in solutions])
    plain = np.std(jax.vmap(bumps, (None, 0, None))(0, samples, None), axis=0)
    assert np.all(rms(means - exact) < 1.5 * plain / np.sqrt(len(samples) / 32))
    assert sum(solution.stats["unmatched_steps"] for solution in solutions) > 0


def test_redundant_constraints_are_met():
    start, euler = jpos.Samples(np.linspace(-1, 1, 1024)), {"scheme": jpos.Euler()}
    twice = solve(DOUBLE_WELL, start, observables=[jpos.Moments(2), square], **euler)
    once = solve(DOUBLE_WELL, start, observables=jpos.Moments(2), **euler)
    assert twice.stats["unmatched_steps"] == 0
    assert_close(twice.samples, once.samples, atol=1e-8)


def test_zero_noise_gives_the_ordinary_solution():
    solution = solve(jpos.SDE(lambda t, x, args: -x, lambda t, x, args: 0), jpos.Point(1.0))
    assert_close(solution.samples, (1 - 0.02 + 0.02**2 / 2) ** 50, atol=1e-14)


def test_one_trajectory_keeps_its_noise():
    one = {"num_samples": 1, **QUICK}
    plain = solve(BROWNIAN, START, method=jpos.Independent(), **one)
    assert_close(solve(BROWNIAN, START, **one).samples, plain.samples, atol=1e-14)


def test_a_kinked_observable_adds_no_bias():
    def kink(t, x, args):
        return jnp.abs(x)

    # Itô's formula by autodiff would keep this mean at zero.
    solution = solve(
        BROWNIAN, jpos.Point(0.0), observables=kink, measure=kink, num_replicas=16
    )
    assert_close(solution.mean[-1], np.sqrt(2 / np.pi), atol=3 * float(solution.stderr[-1]))
    with pytest.raises(ValueError, match="kink"):
        solve(BROWNIAN, START, observables=kink, method=jpos.Combined(targets="generator"))
