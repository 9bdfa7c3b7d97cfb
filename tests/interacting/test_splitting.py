"""`solve` with `Splitting`, against tail probabilities in closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import BROWNIAN, assert_close, solve, square
from scipy.stats import norm

import jpos
from jpos._sampling.splitting.cells import resampled

ORIGIN = jpos.Point(0.0)
SPLIT = {"method": jpos.Splitting(), "num_samples": 4096, "num_replicas": 4}


def beyond(level):
    return lambda t, x, args: x > level


def until(distance, drift=0.0):
    wall = jpos.Absorbing(distance)
    return jpos.SDE(lambda t, x, args: drift, lambda t, x, args: 1.0, boundary=wall)


@pytest.mark.parametrize("floors", [(0.5, 0.5), (1e-9, 1), (1e-9, 1e-20), (0, 0.01)])
def test_each_path_passes_on_its_weight_in_expectation(floors):
    weights = np.geomspace([1e-22, 1], [1, 1e-25], 32).T.ravel().astype(np.float32)
    uniforms = np.tile((np.arange(20_000) + 0.5)[:, None] / 20_000, 64).astype(np.float32)
    copies = jax.vmap(lambda u: resampled(weights, np.float32(floors), u))(uniforms)
    assert_close(copies.weights.sum(axis=1), weights.sum(), rtol=1e-6)
    passed = np.bincount(*(np.ravel(leaf) for leaf in copies), minlength=64) / len(uniforms)
    # The grid of uniform numbers resolves a path to a small share of its longest cell.
    longest = np.zeros(64)
    np.maximum.at(longest, *(np.ravel(leaf) for leaf in copies))
    is_copied = longest > 0
    assert np.all(
        abs(passed - weights)[is_copied] <= 1e-3 * np.maximum(longest, weights)[is_copied]
    )
    assert np.all(weights[~is_copied] < 1e-3 * copies.weights.max())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_normal_tail_of_1e_minus_12(dtype):
    start = jpos.Point(dtype(0))
    found = solve(
        BROWNIAN, start, measure=beyond(7), num_steps=100, total_error=True, **SPLIT
    )
    exact = norm.sf(7)
    assert abs(found.mean[0] - exact) <= found.total_error[0] < exact
    assert_close(found.mean[0], exact, rtol=0.15)
    assert_close(found.weights.sum(axis=1), 1, rtol=1e-5)
    assert_close(
        np.sum(found.weights * (found.samples > 7), 1), found.replica_means[0], rtol=1e-4
    )
    assert "split and merged" in found.plan and "e-12" in repr(found)


def test_a_single_path_keeps_its_weight():
    found = solve(BROWNIAN, ORIGIN, measure=beyond(5), **SPLIT | {"num_samples": 1})
    assert_close(found.weights, 1)


def test_equal_weights_are_none():
    assert solve(BROWNIAN, ORIGIN, method=jpos.Independent()).weights is None


def test_a_senseless_score_leaves_the_means_unbiased():
    method = jpos.Splitting(lambda t, x, args: jnp.log(jnp.maximum(jnp.sin(9 * x + t), 0)))
    sizes = {"num_samples": 37, "num_steps": 6, "num_replicas": 4000}
    found = jax.jit(
        lambda: solve(BROWNIAN, jpos.Point(1.0), measure=square, method=method, **sizes)
    )()
    assert abs(found.mean[0] - 2) < 3 * found.stderr[0] < 0.15


def test_first_passage_at_several_times():
    ts, sde = np.array([1.0, 0.513, 0.75]), until(lambda t, x, args: 5 - x)
    found = solve(
        sde, ORIGIN, measure=lambda t, x, args: x >= 5, ts=ts, num_steps=100, **SPLIT
    )
    assert_close(found.mean, 2 * norm.sf(5 / np.sqrt(ts)), rtol=0.15)


def test_a_far_wall_beside_a_near_one():
    sde = until(lambda t, x, args: jnp.stack([x + 0.5, 4 - x]), drift=-2.5)
    found = solve(sde, ORIGIN, measure=beyond(3.99), t1=8.0, num_steps=400, **SPLIT)
    assert_close(found.mean[0], np.expm1(5 * 0.5) / np.expm1(5 * 4.5), rtol=0.15)


def test_rare_survival():
    sde = until(lambda t, x, args: jnp.stack([x + 1, 1 - x]))
    inside = {"measure": lambda t, x, args: jnp.abs(x) < 1, "t1": 15.0, "num_steps": 300}
    found = solve(sde, ORIGIN, **inside, **SPLIT)
    assert_close(found.mean[0], 4 / np.pi * np.exp(-15 * np.pi**2 / 8), rtol=0.3)


def test_both_tails_of_a_skewed_histogram():
    sde = jpos.SDE(lambda t, x, args: x / 8, lambda t, x, args: x / 2)
    levels = np.array([-7, -6, -4, -1, 1, 4, 6, 7])
    edges = np.exp(levels / 2)
    found = solve(
        sde, jpos.Point(1.0), measure=jpos.Histogram(edges), num_steps=100, **SPLIT
    )
    assert_close(found.mean[0], np.diff(norm.cdf(levels)) / np.diff(edges), rtol=0.25)


def test_the_copies_of_a_path_jump_independently():
    jumps = jpos.Jumps(lambda t, x, args: 3.0, lambda t, x, args, mark: 1.0)
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 0.0, jumps=jumps)
    found = solve(sde, ORIGIN, measure=beyond(17.5), num_steps=100, **SPLIT)
    assert_close(found.mean[0], scipy.stats.poisson.sf(17, 3), rtol=0.25)


def test_updates_and_a_score_that_reads_args():
    halved = jpos.Update([0.305, 0.6], lambda t, x, args: x / 2)
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0, updates=halved)
    method, width = (
        jpos.Splitting(lambda t, x, args: args * x),
        (0.305 / 16 + 0.295 / 4 + 0.4) ** 0.5,
    )
    settings = SPLIT | {"method": method, "args": -1.0, "num_steps": 100}
    found = solve(sde, ORIGIN, measure=lambda t, x, args: x < -5 * width, **settings)
    assert_close(found.mean[0], norm.sf(5), rtol=0.2)


@pytest.mark.parametrize("method", [jpos.Splitting(), None])
def test_a_saved_run_continues_with_its_weights(method, tmp_path):
    first = solve(BROWNIAN, ORIGIN, measure=beyond(5), t1=0.98, **SPLIT)
    jpos.save(tmp_path / "first.npz", first)
    loaded = jpos.load(tmp_path / "first.npz")
    assert_close(loaded.weights, first.weights)
    rest = {"measure": beyond(5), "num_steps": 2, "num_samples": None, "total_error": True}
    found = solve(BROWNIAN, loaded, method=method, **rest)
    assert_close(found.mean[0], norm.sf(5), rtol=0.15)
    assert abs(found.mean[0] - norm.sf(5)) <= found.total_error[0]


def test_the_plot_of_the_distribution_has_the_weights():
    found = solve(BROWNIAN, ORIGIN, measure=beyond(5), t1=0.98, **SPLIT)
    bars = jpos.plot.distribution(found).patches
    mass = sum(bar.get_height() * bar.get_width() for bar in bars if bar.get_x() > 3)
    assert 3e-4 < mass < norm.sf(2.9)


def test_a_mesh_and_jit_give_the_same_run():
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("samples",))
    sde, start = until(lambda t, x, args: 4 - x), jpos.Normal(0.0, 0.1)
    settings = {"measure": beyond(3.99), "method": jpos.Splitting(), "num_steps": 12}
    one = solve(sde, start, **settings)
    two = jax.jit(lambda: solve(sde, start, mesh=mesh, **settings))()
    assert_close((two.mean, two.weights), (one.mean, one.weights), rtol=1e-6)


def test_a_path_that_blows_up_is_not_merged_away():
    sde = jpos.SDE(lambda t, x, args: jnp.where(x < -2, jnp.nan, 0), lambda t, x, args: 1.0)
    with pytest.raises(RuntimeError, match="not finite"):
        solve(sde, ORIGIN, measure=beyond(5), **SPLIT)


def test_a_score_that_misses_the_likelier_route_gets_a_wide_error():
    def either(t, x, args):
        return jnp.maximum(x[0], 1.1 * x[1]) > 5.5

    settings = SPLIT | {
        "method": jpos.Splitting(lambda t, x, args: x[0]),
        "total_error": True,
    }
    found = solve(BROWNIAN, jpos.Point([0.0, 0.0]), measure=either, **settings)
    assert abs(found.mean[0] - norm.sf(5.5) - norm.sf(5)) <= found.total_error[0]


def test_a_reset_is_refused():
    wall = jpos.Resetting(lambda t, x, args: 5 - x, lambda t, x, args: 0.0)
    with pytest.raises(ValueError, match="`Splitting` cannot go with `Resetting`"):
        solve(dataclasses.replace(BROWNIAN, boundary=wall), ORIGIN, **SPLIT)


def test_a_derivative_is_refused():
    def chance(x0):
        return solve(BROWNIAN, jpos.Point(x0), measure=beyond(5), **SPLIT).mean[0]

    with pytest.raises(ValueError, match="`Splitting` has no derivative"):
        jax.grad(chance)(0.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"measure": square}, "Give it a `score`"),
        ({"measure": beyond(5), "save_paths": True}, "`save_paths` cannot go"),
        ({"method": jpos.Splitting(lambda t, x, args: jnp.stack([x, x]))}, "`score` must"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        solve(BROWNIAN, ORIGIN, **SPLIT | settings)
