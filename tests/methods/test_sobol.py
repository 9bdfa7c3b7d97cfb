"""`Sobol()`, and the defaults on its points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import BROWNIAN, KEY, assert_close, rms, solve, solve_model, square

import jpos
from jpos import models

SOBOL = {"method": jpos.Sobol()}
ASIAN = models.Model(
    jpos.SDE(
        lambda t, x, args: jnp.stack([0.05 * x[0], x[0]]),
        lambda t, x, args: jnp.stack([0.5 * x[0], 0.0]),
        noise="scalar",
    ),
    jpos.Point([2.0, 0.0]),
    lambda t, x, args: np.exp(-0.05) * jnp.maximum(x[1] - 2, 0),
)
ASIAN_PRICE = 0.2464156905  # Linetsky (2004).


def replica_error(solution, exact):
    return rms(solution.replica_means[-1] - exact)


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        (SOBOL | {"num_steps": 32}, 3e-4),
        (SOBOL | {"num_steps": 150, "num_samples": 3000}, 6e-4),
        (SOBOL | {"num_steps": None, "step_ts": np.linspace(0, 1, 41) ** 2}, 5e-4),
        ({"num_steps": 32}, 1e-4),
    ],
    ids=["a step a block", "bridged, any size", "graded", "the defaults"],
)
def test_the_asian_call(settings, tolerance):
    solution = solve_model(ASIAN, **{"num_samples": 4096, "num_replicas": 16} | settings)
    assert replica_error(solution, ASIAN_PRICE) < tolerance  # Monte Carlo: 7e-3.
    assert "Sobol points" in solution.plan


def test_each_path_is_exactly_brownian_where_saves_split_the_blocks():
    ts = np.array([0.001, 0.0033, 0.004, 0.3, 0.302, 0.9999, 1.0])
    sde = jpos.SDE(BROWNIAN.drift, BROWNIAN.diffusion, breakpoints=[0.002, 0.301])
    sizes = {"num_steps": 131, "num_samples": 1, "num_replicas": 4000}
    paths = solve(
        sde, jpos.Normal(0.0, 1.0), ts=[0, *ts], save_paths=True, **sizes, **SOBOL
    ).paths
    lengths = np.diff(ts, prepend=0)[:, None]
    normal = np.vstack([paths[:1, :, 0], np.diff(paths[..., 0], axis=0) / lengths**0.5])
    assert min(scipy.stats.kstest(row, "norm").pvalue for row in normal) > 1e-3
    assert_close(np.cov(normal), np.eye(8), atol=0.08)


def test_a_continued_run_does_not_meet_its_points_again():
    sizes = {"num_steps": 4, "num_replicas": 32, "measure": square} | SOBOL
    first = solve(BROWNIAN, jpos.Point(0.0), **sizes)
    # Monte Carlo: 0.09. The same points in the same order would give about 1.
    assert replica_error(solve(BROWNIAN, first, t1=2.0, **sizes), 2.0) < 0.09


def test_a_start_and_noises_beyond_the_table_of_coordinates():
    solution = solve(
        BROWNIAN,
        jpos.Uniform(jnp.zeros(1100), 1.0),
        num_steps=2,
        num_samples=256,
        num_replicas=8,
        measure=lambda t, x, args: (x, jnp.sum(x - 0.5) ** 2 / 1100),
        **SOBOL,
    )
    assert rms(solution.replica_means[0].ravel() - 0.5) < 0.01  # Monte Carlo: 0.065.
    assert rms(solution.replica_means[1][-1] - 13 / 12) < 0.15  # Monte Carlo: 0.096.


def test_memory_does_not_grow_with_the_steps():
    def memory(num_steps):
        run = jax.jit(
            lambda key: solve_model(
                ASIAN, key=key, num_steps=num_steps, throw=False, **SOBOL
            )
        )
        return run.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert memory(6400) < 1.1 * memory(128)


def test_a_gradient_on_a_mesh():
    sde = jpos.SDE(lambda t, s, v: 0.0, lambda t, s, v: v * s)

    def vega(mesh):
        def call(volatility):
            options = {
                "measure": lambda t, s, v: jnp.maximum(s - 1, 0),
                "num_steps": 70,
                "num_samples": 4096,
            }
            return solve(
                sde, jpos.Point(1.0), args=volatility, mesh=mesh, **options, **SOBOL
            ).mean[-1]

        return jax.grad(call)(0.2)

    alone = vega(None)
    assert_close(alone, scipy.stats.norm.pdf(0.1), atol=2e-3)  # Monte Carlo: 1e-2.
    assert_close(vega(jax.sharding.Mesh(jax.devices(), ("samples",))), alone, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "t1", "least_gain"),
    [("merton", 0.25, 5), ("barrier_call", 1.0, 2), ("birth_death", 50.0, 0.7)],
)
def test_events_are_right_and_gain_what_they_can(name, t1, least_gain):
    model = getattr(models, name)()
    sizes = {"t1": t1, "num_replicas": 48}
    own, plain = (
        solve_model(model, method=m, **sizes) for m in (jpos.Sobol(), jpos.Independent())
    )
    parts = (
        jax.tree.leaves(tree)
        for tree in (own.mean, own.stderr, plain.stderr, model.exact(t1))
    )
    for mean, error, plain_error, exact in zip(*parts, strict=True):
        assert_close(mean[-1], exact, atol=4 * error[-1])
        assert plain_error[-1] > least_gain * error[-1]


@pytest.mark.slow
def test_more_jumps_than_the_points_hold_on_a_mesh_and_beside_a_wall():
    sde = jpos.SDE(
        lambda t, x, args: 0.0,
        lambda t, x, args: jnp.array([0.0, 1.0]),
        jumps=jpos.Jumps(
            lambda t, x, args: 9.0, lambda t, x, args, mark: jnp.array([1, 0])
        ),
        boundary=jpos.Reflecting([-jnp.inf, 0], jnp.inf),
    )
    options = {
        "measure": lambda t, x, args: (x, (x[0] - 9) ** 2),
        "num_replicas": 16,
    } | SOBOL
    mesh = jax.sharding.Mesh(jax.devices(), ("samples",))
    alone, split = (
        solve(sde, jpos.Point([0.0, 0.0]), mesh=m, **options) for m in (None, mesh)
    )
    assert_close(split.mean, alone.mean, atol=1e-10)
    assert_close(alone.mean[0][-1], np.array([9, (2 / np.pi) ** 0.5]), rtol=0.01)
    assert_close(alone.mean[1][-1], 9.0, rtol=0.03)
