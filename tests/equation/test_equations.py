"""Kinds of noise, calculus, state and start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, assert_close, last, solve, square

import jpos


@pytest.mark.slow
@pytest.mark.parametrize(("calculus", "rate"), [("ito", 0.05), ("stratonovich", 0.175)])
def test_the_calculus_belongs_to_the_equation(calculus, rate):
    sde = jpos.SDE(
        lambda t, x, args: 0.05 * x, lambda t, x, args: 0.5 * x, calculus=calculus
    )
    assert_close(solve(sde, jpos.Point(1)).mean[-1], np.exp(rate), atol=1e-5)


@pytest.mark.slow
def test_a_real_start_becomes_complex():
    sde = jpos.SDE(lambda t, z, args: 0, lambda t, z, args: 1j * z, calculus="stratonovich")
    solution = solve(sde, jpos.Point(1), num_replicas=2)
    assert solution.samples.dtype == complex
    assert solution.stderr.dtype == float
    assert_close(solution.mean[-1], np.exp(-0.5), atol=2e-4)


def two_components(noise):
    sde = jpos.SDE(
        lambda t, x, args: 0.0, lambda t, x, args: jnp.array([1, 0.5]), noise=noise
    )
    return solve(sde, jpos.Point([0, 0]), measure=lambda t, x, args: jnp.outer(x, x)).mean[
        -1
    ]


@pytest.mark.slow
def test_the_noise_kind_sets_the_covariance():
    assert_close(two_components("diagonal"), np.diag([1, 0.25]), atol=1e-9)
    assert_close(two_components("scalar"), np.array([[1, 0.5], [0.5, 0.25]]), atol=1e-9)
    with pytest.raises(
        ValueError, match=r"`diffusion` must return the shape \(2,\) \+ \(k,\)"
    ):
        two_components("matrix")


@pytest.mark.slow
def test_complex_noise_is_not_conjugated():
    sde = jpos.SDE(lambda t, z, args: 0.0, lambda t, z, args: 1 + 2j, noise="complex")
    solution = solve(sde, jpos.Point(0), measure=lambda t, z, args: (z * z.conj(), z * z))
    assert_close(last(solution.mean), (10.0, 0.0), atol=1e-9)


def test_positive_p_kerr_oscillator():
    chi, amplitude = 0.1, 1.5

    def drift(t, s, args):
        number = s["a"] * s["b"]
        return {"a": -1j * chi * number * s["a"], "b": 1j * chi * number * s["b"]}

    def diffusion(t, s, args):
        return {"a": np.sqrt(-1j * chi) * s["a"], "b": np.sqrt(1j * chi) * s["b"]}

    start = jpos.Point({"a": amplitude, "b": amplitude})
    solution = solve(jpos.SDE(drift, diffusion), start, measure=lambda t, s, args: s["a"])
    exact = amplitude * np.exp(amplitude**2 * (np.exp(-1j * chi) - 1))
    assert_close(solution.mean[-1], exact, atol=1e-3)  # Monte Carlo: 1.5e-2.


@pytest.mark.slow
def test_coefficients_may_depend_on_time():
    sde = jpos.SDE(lambda t, x, args: jnp.cos(t), lambda t, x, args: t)
    solution = solve(sde, jpos.Point(0.0), t0=1.0, t1=2.0, measure=square)
    assert_close(solution.mean[-1], (np.sin(2) - np.sin(1)) ** 2 + 7 / 3, atol=3e-4)


def test_a_pytree_state_with_a_user_distribution():
    class Signs(jpos.AbstractDistribution):
        size: float

        def sample(self, key):
            return {"a": self.size * jax.random.rademacher(key, (2, 3)), "b": 1}

    sde = jpos.SDE(lambda t, x, args: jax.tree.map(jnp.negative, x), lambda t, x, args: 1.0)
    solution = solve(
        sde, Signs(2.0), measure=lambda t, x, args: jax.tree.map(jnp.square, x)
    )
    assert solution.samples["a"].shape == (1, 1024, 2, 3)
    noise = (1 - np.exp(-2)) / 2
    assert_close(
        last(solution.mean),
        {"a": 4 * np.exp(-2) + noise, "b": np.exp(-2) + noise},
        atol=5e-4,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        (jpos.Uniform(1, 3), 13 / 3),
        (jpos.Samples(np.arange(1024) % 3), np.mean((np.arange(1024) % 3) ** 2)),
        (jpos.Normal(jnp.ones(5), 2.0), 5.0),
    ],
    ids=["uniform", "samples", "five dimensions"],
)
def test_initial_means_are_exact(initial, expected):
    solution = solve(BROWNIAN, initial, measure=square, ts=[0.0, 1.0], observables=square)
    assert_close(solution.mean[0], expected, atol=1e-10)
    assert_close(solution.mean[1], expected + 1, atol=1e-9)


def test_sixty_scalar_leaves_are_like_one_array():
    names = [f"x{i:02}" for i in range(60)]
    settings = {"num_steps": 5, "num_replicas": 2, "save_paths": True, "ts": [1.0, 0.5]}

    def drift(t, x, args):
        return {name: x[names[i - 1]] - x[name] ** 3 for i, name in enumerate(names)}

    def run(drift, mean):
        sde = jpos.SDE(drift, lambda t, x, args: 0.5)
        found = solve(sde, jpos.Normal(mean, 0.1), method=jpos.Independent(), **settings)
        return found.mean, found.stderr, found.replica_means, found.samples, found.paths

    mean = np.linspace(-1, 1, 60)
    leaves = run(drift, dict(zip(names, mean, strict=True)))
    stacked = tuple(np.stack(list(part.values()), axis=-1) for part in leaves)
    assert_close(stacked, run(lambda t, x, args: jnp.roll(x, 1) - x**3, mean), atol=1e-12)


def test_many_leaves_keep_their_gain_and_their_derivatives():
    def mean(rate):
        sde = jpos.SDE(
            lambda t, x, args: [-rate * leaf for leaf in x],
            lambda t, x, args: 1.0,
            noise="scalar",
        )
        start = jpos.Point([jnp.array(1.0)] * 9)
        return solve(sde, start, num_samples=64, scheme=jpos.Euler()).mean[8][-1]

    expected = jax.value_and_grad(lambda rate: (1 - rate / 50) ** 50)(1.0)
    assert_close(jax.value_and_grad(mean)(1.0), expected, atol=1e-9)
