"""Steps that float32 cannot add to a large state."""

import jax
import jax.numpy as jnp
import pytest
from helpers import KEY, assert_close, solve

import jpos

SDE = jpos.SDE(lambda t, x, p: p["drift"], lambda t, x, p: p["diffusion"])


def moments(t, x, p):
    return (x - p["origin"]) ** jnp.arange(1, 3)


def run(start, drift, diffusion, origin=None):
    args = {"drift": drift, "diffusion": diffusion, "origin": origin or start}
    settings = {"method": jpos.Independent(), "num_steps": 100, "num_samples": 4096}
    with jax.enable_x64(False):
        return solve(SDE, jpos.Point(start), args=args, measure=moments, **settings)


@pytest.mark.parametrize("case", [(2e7, 10.0, 0.0), (2e7, 0.0, 1.0), (1e3, 0.01, 0.0)])
def test_lost_steps_are_doubted_if_the_measure_can_tell(case):
    with pytest.raises(RuntimeError, match=r"float32.*`drift`.*float64") as caught:
        run(*case)
    assert caught.value.result.result == jpos.RESULTS.unreliable
    assert_close(run(*case, origin=1.0).mean[-1, 0], case[0] - 1 + case[1], rtol=1e-5)


@pytest.mark.parametrize("case", [(1e5, 0.0, 1.0), (1e3, 1.0, 0.0), (1e3, 1e-3, 1.0)])
def test_steps_that_are_held_are_not(case):
    _, drift, diffusion = case
    assert_close(run(*case).mean[-1], [drift, drift**2 + diffusion**2], atol=0.06)


@pytest.mark.slow
def test_estimate_does_not_trust_lost_steps():
    args = {"drift": 10.0, "diffusion": 0.0, "origin": 2e7}
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float32") as caught:
        jpos.estimate(
            SDE, jpos.Point(2e7), t1=1.0, args=args, measure=moments, tol=0.05, key=KEY
        )
    found = caught.value.result
    assert found.result == jpos.RESULTS.unreliable
