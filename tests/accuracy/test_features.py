"""`estimate` notices steps that are too long for a feature in the state."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import jpos

pytestmark = [pytest.mark.slow, pytest.mark.long_running]


def assert_holds(found, exact):
    assert found.result == jpos.RESULTS.successful
    assert np.all(np.abs(found.value - exact) <= found.error)


def slow_patches(**settings):
    """The steady density is in inverse proportion to the diffusion coefficient."""

    def inside(x):
        return jnp.sum((x[None] - np.array([[1.5, 1.5], [1.5, 4.5]])) ** 2, axis=1) < 0.4**2

    def diffusion(t, x, args):
        return jnp.sqrt(2 * (0.1 - inside(x) @ np.array([0.05, 0.09])))

    corner = np.array([3.0, 6.0])
    return jpos.estimate(
        jpos.SDE(lambda t, x, args: 0.0, diffusion, boundary=jpos.Reflecting(0.0, corner)),
        jpos.Uniform(np.zeros(2), corner),
        t1=300.0,
        measure=lambda t, x, args: 200.0 * inside(x),
        key=KEY,
        method=jpos.Independent(),
        **settings,
    )


def test_slow_patches_are_resolved_or_else_named(monkeypatch):
    weights = np.pi * 0.4**2 * np.array([2, 10])
    exact = 200 * weights / (18 + np.sum(weights) - 2 * np.pi * 0.4**2)
    assert_holds(slow_patches(tol=25), exact)

    monkeypatch.setattr("jpos._error.search.search.MAX_STEPS", 1)
    with pytest.raises(RuntimeError, match="jump over a narrow feature") as caught:
        slow_patches(tol=25)
    found = caught.value.result
    assert found.result == jpos.RESULTS.unreliable
    assert np.all(np.isinf(found.error))


def clocked(t, x, args):
    return jnp.stack([1.0, 200 * (jnp.abs(x[0] - args) < 0.0025) - x[1]])


def test_a_pulse_on_a_clock_is_found_and_the_grid_is_graded_there():
    sde, start = (
        jpos.SDE(clocked, lambda t, x, args: jnp.array([0, 0.3])),
        jpos.Point(np.zeros(2)),
    )
    misses = []
    for when in [0.137, 0.25, 0.4, 0.7, 0.91, 0.5]:
        problem = {"t1": 1.0, "args": jnp.asarray(when), "measure": second, "key": KEY}
        found = jpos.estimate(sde, start, tol=0.01, **problem)
        assert found.result == jpos.RESULTS.successful and "graded" in found.plan
        assert np.mean(np.abs(found.step_ts - when) < 0.02) > 0.3
        # Equal steps would need tens of thousands.
        assert found.num_steps < 4000
        misses.append(abs(found.value - np.exp(when - 1)) / found.error)
    assert max(misses) <= 1


def second(t, x, args):
    return x[1]


def test_a_jump_in_the_diffusion_has_order_one_half():
    # An oscillating Brownian motion is on the side of the larger diffusion a third of the
    # time.
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: jnp.where(x > 0, 2.0, 1.0))
    found = jpos.estimate(
        sde, jpos.Point(0.0), t1=1.0, measure=lambda t, x, args: x > 0, tol=0.015, key=KEY
    )
    assert_holds(found, 1 / 3)
