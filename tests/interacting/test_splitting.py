"""`solve` with `Splitting`, against tail probabilities in closed form."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import BROWNIAN, assert_close, solve, square
from population.rare import OwnNormal
from scipy.integrate import quad
from scipy.stats import norm

import jpos
from jpos._base.random.ranks import ordered
from jpos._sampling.splitting.cells import resampled

ORIGIN, PLANE = jpos.Point(0.0), jpos.Point([0.0, 0.0])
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
    found = solve(BROWNIAN, PLANE, measure=either, **settings)
    assert abs(found.mean[0] - norm.sf(5.5) - norm.sf(5)) <= found.total_error[0]


@pytest.mark.parametrize("by_jumps", [False, True])
def test_a_rare_reset_is_remembered_by_its_count(by_jumps):
    level, first = 12.5 if by_jumps else 5, jnp.array([1.0, 0.0])
    sde = jpos.SDE(
        lambda t, x, args: 0 * x,
        lambda t, x, args: first * (not by_jumps),
        boundary=jpos.Resetting(
            lambda t, x, args: level - x[0], lambda t, x, args: jnp.array([0.0, x[1] + 1])
        ),
        jumps=jpos.Jumps(lambda *_: 3.0, lambda *_: first) if by_jumps else (),
    )
    found = solve(sde, PLANE, num_steps=100, **SPLIT)
    exact = scipy.stats.poisson.sf(12, 3) if by_jumps else 2 * norm.sf(5)
    assert_close(found.mean[0, 1], exact, rtol=0.15)


@pytest.mark.parametrize(
    ("measure", "exact"),
    [
        (lambda t, x, args: (x[0] > 4) & (x[1] < -4), norm.sf(4) ** 2),
        (lambda t, x, args: jnp.all(abs(x) > 4), 4 * norm.sf(4) ** 2),
        (
            lambda t, x, args: jnp.where(x[1] > 4, jnp.maximum(x[0] - 4, 0), 0),
            norm.sf(4) * (norm.pdf(4) - 4 * norm.sf(4)),
        ),
    ],
)
def test_a_joint_event_however_it_is_written(measure, exact):
    found = solve(BROWNIAN, PLANE, measure=measure, num_steps=100, **SPLIT)
    assert_close(found.mean[0], exact, rtol=0.2)


@pytest.mark.parametrize(
    ("recorded", "measure"),
    [
        (lambda x: x, lambda t, x, args: x[1] > 5 * 0.7**0.5),
        (lambda x: x > 5 * 0.7**0.5, lambda t, x, args: x[1]),
    ],
    ids=["fixing", "flag"],
)
def test_an_event_that_an_update_records_long_before_the_end(recorded, measure):
    # Another update comes first on the same date, which rounding puts after its step.
    updates = [
        jpos.Update([0.9], lambda t, x, args: -x),
        jpos.Update([0.9], lambda t, x, args: jnp.array([0, recorded(x[0])])),
    ]
    sde = jpos.SDE(lambda *_: jnp.zeros(2), lambda *_: jnp.eye(2)[0], updates=updates)
    found = solve(sde, PLANE, measure=measure, t0=0.2, t1=1.2, num_steps=100, **SPLIT)
    assert_close(found.mean[0], norm.sf(5), rtol=0.15)


def test_goals_with_unlike_laws_share_the_paths():
    def measure(t, x, args):
        return jnp.stack([x[0] > 6, jnp.exp(x[1] / 2) > np.exp(2.5)])

    found = solve(BROWNIAN, PLANE, measure=measure, num_steps=100, **SPLIT)
    assert_close(found.mean[0], norm.sf([6, 5]), rtol=0.15)


def test_a_score_counts_only_by_its_order():
    def chance(score):
        settings = SPLIT | {"method": jpos.Splitting(lambda t, x, args: score(x))}
        return solve(BROWNIAN, ORIGIN, measure=beyond(5), **settings).mean

    capped = functools.partial(jnp.minimum, 5)
    assert_close(chance(lambda x: jnp.exp(20 * capped(x))), chance(capped), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_event_that_needs_a_rare_start(dtype):
    start = jpos.Normal(dtype(0), dtype(3))
    found = solve(BROWNIAN, start, measure=beyond(6 * 10**0.5), **SPLIT)
    assert_close(found.mean[0], norm.sf(6), rtol=0.15)


def test_a_rare_start_beyond_an_absorbing_wall_has_stopped():
    sde, start = until(lambda t, x, args: 12 - x), jpos.Normal(0.0, 2.0)
    found = solve(sde, start, measure=lambda t, x, args: x >= 12, **SPLIT)
    inside, _ = quad(lambda x: norm.pdf(x, 0, 2) * 2 * norm.sf(12 - x), 0, 12, epsabs=0)
    assert_close(found.mean[0], inside + norm.sf(6), rtol=0.15)


def test_a_rare_start_stays_within_reflecting_walls():
    sde = dataclasses.replace(BROWNIAN, boundary=jpos.Reflecting(-np.inf, 12.0))
    found = solve(sde, jpos.Normal(0.0, 2.0), measure=beyond(11), **SPLIT)

    def density(x):
        return norm.pdf(x, 0, 2) * (norm.sf(11 - x) - norm.sf(13 - x))

    assert_close(found.mean[0], quad(density, 0, 12, epsabs=0)[0], rtol=0.15)


def test_a_start_that_cannot_be_steered_gets_a_wide_error():
    settings = SPLIT | {"measure": beyond(6 * 10**0.5), "total_error": True}
    found = solve(BROWNIAN, OwnNormal(jnp.array(3.0)), **settings)
    assert abs(found.mean[0] - norm.sf(6)) <= found.total_error[0]


@pytest.mark.parametrize("has_x64", [False, True])
@pytest.mark.parametrize("size", [1, 1000, 2**17])
def test_the_order_is_that_of_argsort(has_x64, size):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=size) * 10.0 ** rng.integers(-30, 30, size)).astype("f4")
    values[::7] = 1
    with jax.enable_x64(has_x64):
        assert np.array_equal(jax.jit(ordered)(values), np.argsort(values, kind="stable"))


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
