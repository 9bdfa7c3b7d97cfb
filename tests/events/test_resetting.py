"""Resets at a wall: neurons and bounces."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, KEY, assert_close, rms, solve, solve_model

import jpos
from jpos import models

PLAIN = {"method": jpos.Independent(), "num_samples": 4}
NEURON = models.neuron()


def still(t, x, args):
    return 0.0


def ball(drift, diffusion=still):
    """Its height above a floor, its velocity, and how often it has bounced."""
    floor = jpos.Resetting(
        lambda t, s, p: s[0] - p["floor"],
        lambda t, s, p: jnp.stack([s[0], -p["restitution"] * s[1], s[2] + 1]),
    )
    return jpos.SDE(drift, diffusion, noise="scalar", boundary=floor)


FALLING = ball(lambda t, s, p: jnp.stack([s[1], -1.0, 0.0]))


def fall(height, speed, floor=0.0, restitution=1.0, **others):
    args = {"floor": floor, "restitution": restitution}
    start = jpos.Point([floor + height, speed, 0.0])
    return solve(FALLING, start, args=args, t1=10.0, num_steps=13, **PLAIN, **others)


@pytest.mark.slow
@pytest.mark.long_running
def test_the_firing_rate():
    assert_close(NEURON.steady()["rate"], 0.2677, atol=5e-5)
    found = solve_model(NEURON, t1=16.0, num_steps=800, num_samples=4096, num_replicas=4)
    # Monte Carlo: 0.0043 and 0.0039.
    for name, exact in NEURON.steady().items():
        assert rms(found.replica_means[name][-1] - exact) < 1e-3


@pytest.mark.slow
@pytest.mark.long_running
def test_a_long_step_may_hold_several_resets():
    """With constant coefficients the bridge is exact. By Wald's identity, the level and
    the count then add up to the free motion."""
    wall = jpos.Resetting(
        lambda t, s, p: 1 - s[0], lambda t, s, p: jnp.stack([0, s[1] + 1])
    )
    sde = jpos.SDE(
        lambda t, s, p: jnp.array([4.0, 0]),
        lambda t, s, p: jnp.array([1.0, 0]),
        boundary=wall,
    )
    found = solve(sde, jpos.Point([0.0, 0.0]), t1=3.0, num_steps=3, num_samples=2**16)
    # The steady mean is a half, less the variance over twice the drift.
    assert_close(found.mean[-1], np.array([0.375, 12 - 0.375]), atol=0.02)


@pytest.mark.slow
@pytest.mark.long_running
def test_neurons_that_fire_in_one_step_leave_each_other_alone():
    def spike(t, s, args):
        return {"v": jnp.where(s["v"] >= 1, 0, s["v"]), "count": s["count"] + (s["v"] >= 1)}

    sde = jpos.SDE(
        lambda t, s, p: {"v": 0.9 - s["v"], "count": 0.0},
        lambda t, s, p: {"v": 0.2, "count": 0.0},
        boundary=jpos.Resetting(lambda t, s, p: 1 - s["v"], spike),
    )
    start = jpos.Point({"v": np.zeros(24), "count": np.zeros(24)})
    sizes = {"t1": 40.0, "ts": [10.0, 40.0], "num_steps": 400, "num_samples": 128}
    counts = solve(sde, start, **PLAIN | sizes).mean["count"].mean(axis=1)
    assert_close((counts[1] - counts[0]) / 30, 0.2677, rtol=0.02)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_particle_that_bounces_has_the_barometric_distribution():
    sde = ball(
        lambda t, s, p: jnp.stack([s[1], -1 - s[1], 0.0]),
        lambda t, s, p: jnp.array([0, 2**0.5, 0]),
    )
    sizes = {"t1": 20.0, "num_steps": 400, "num_samples": 8192}
    args = {"floor": 0.0, "restitution": 1.0}
    found = solve(sde, jpos.Point([1.0, 0.0, 0.0]), args=args, **sizes)
    assert_close(found.mean[-1, :2], np.array([1, 0]), atol=0.02)
    assert found.samples[..., 0].min() >= 0


@pytest.mark.parametrize("is_wide", [True, False], ids=["float64", "float32"])
def test_a_ball_without_noise(is_wide):
    with jax.enable_x64(is_wide):
        # It may bounce several times in a step, and start on the floor.
        for height, speed, floor in ((0.4, 0, 0.0), (0.0, 0.12, 0.0), (0.0, 0.7, -3.3)):
            fastest = (speed**2 + 2 * height) ** 0.5
            count, phase = divmod(10 + fastest - speed, 2 * fastest)
            exact = [floor + phase * (fastest - phase / 2), fastest - phase, count]
            found = fall(height, speed, floor).mean[-1]
            assert_close(found, np.array(exact), atol=1e-9 if is_wide else 2e-3)
        lost = fall(0.5, 0.0, restitution=0.5, throw=False)
    assert lost.result == jpos.RESULTS.too_many_resets
    # Its bounces die away at the time three.
    assert 3 <= lost.stats["failed_at"] < 3.8


@pytest.mark.parametrize("apply", [lambda t, x, p: x + 1, lambda t, x, p: x])
@pytest.mark.slow
def test_a_reset_without_end(apply):
    sde = dataclasses.replace(
        BROWNIAN, boundary=jpos.Resetting(lambda t, x, p: 1 - x, apply)
    )
    with pytest.raises(RuntimeError, match=r"`apply`.*too_many_resets"):
        solve(sde, jpos.Point(0.99), **PLAIN)


@pytest.mark.slow
def test_a_jump_or_an_update_across_the_wall_resets_at_once():
    wall = jpos.Resetting(lambda t, s, p: 3 - s[0], lambda t, s, p: s + jnp.array([-3, 1]))
    sde = jpos.SDE(
        still,
        still,
        boundary=wall,
        jumps=jpos.Jumps(lambda t, s, p: 20.0, lambda t, s, p, mark: jnp.array([1, 0])),
        updates=jpos.Update(1.0, lambda t, s, p: s + jnp.array([7, 0])),
    )
    found = solve(sde, jpos.Point([0.0, 0.0]), num_steps=3)
    assert np.unique(found.samples[..., 0]).tolist() == [0, 1, 2]
    assert_close(found.mean[-1] @ np.array([1, 3]), 27, atol=0.1)


def test_a_derivative_is_refused_unless_only_the_measure_has_it():
    def mean(threshold, weight):
        wall = jpos.Resetting(lambda t, x, p: threshold - x, lambda t, x, p: 0.0)
        sde = jpos.SDE(lambda t, x, p: 1.0, still, boundary=wall)
        own = {"measure": lambda t, x, p: weight * x, "num_steps": 3}
        return solve(sde, jpos.Point(0.0), **own, **PLAIN).mean[-1]

    for mode in (jax.grad, jax.jacfwd):
        with pytest.raises(ValueError, match="`boundary=Resetting"):
            mode(mean)(0.4, 1.0)
    assert_close(jax.grad(mean, 1)(0.4, 1.0), 0.2, atol=1e-12)


@pytest.mark.slow
@pytest.mark.long_running
def test_estimate():
    own = {"args": NEURON.args, "measure": lambda t, s, p: s["rate"]}
    found = jpos.estimate(NEURON.sde, NEURON.initial, t1=16.0, tol=5e-3, key=KEY, **own)
    assert abs(found.value - NEURON.steady()["rate"]) <= found.error <= 5e-3


def test_bad_resets():
    with pytest.raises(TypeError, match="`apply`"):
        jpos.Resetting(lambda t, x, p: 1 - x, 0.0)
    with pytest.raises(ValueError, match="starts outside"):
        fall(-0.1, 0.0)
