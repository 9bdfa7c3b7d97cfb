"""What events cannot do is said, with the remedy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, KEY, assert_close, solve

import jpos

PLAIN = {"method": jpos.Independent(), "num_samples": 256}
COUNTER = jpos.SDE(
    lambda t, x, args: 0.0,
    lambda t, x, args: 0.0,
    jumps=jpos.Jumps(lambda t, x, args: 100.0, lambda t, x, args, mark: 1),
)
PARTICLE = jpos.SDE(
    lambda t, s, floor: jnp.stack([s[1], -1 - s[1]]),
    lambda t, s, floor: jnp.array([0, 2**0.5]),
    boundary=jpos.Reflecting([0, -np.inf], np.inf),
)


def test_a_wall_on_a_position_that_has_a_velocity():
    with pytest.raises(
        RuntimeError, match=r"`Reflecting`.*no noise.*`Resetting`"
    ) as caught:
        solve(PARTICLE, jpos.Point([1.0, 0.0]), t1=20.0, num_steps=400, **PLAIN)
    solution = caught.value.result
    assert solution.result == jpos.RESULTS.unreliable
    # Nothing is wrong with a wall that no path meets.
    solution = solve(PARTICLE, jpos.Point([99.0, 0.0]), t1=20.0, num_steps=400, **PLAIN)
    assert solution.result == jpos.RESULTS.successful


@pytest.mark.slow
def test_estimate_does_not_trust_that_wall():
    with pytest.raises(RuntimeError, match=r"`Reflecting`.*no noise") as caught:
        jpos.estimate(
            PARTICLE,
            jpos.Point([1.0, 0.0]),
            t1=5.0,
            measure=lambda t, s, p: s[0],
            tol=1,
            key=KEY,
        )
    found = caught.value.result
    assert (found.result, found.error) == (jpos.RESULTS.unreliable, np.inf)


def test_counts_that_float32_cannot_hold():
    with jax.enable_x64(False):
        for first in (2e7, 2.0**24 - 50):
            with pytest.raises(RuntimeError, match=r"`jumps`.*float64") as caught:
                solve(COUNTER, jpos.Point(first), **PLAIN)
            solution = caught.value.result
            assert solution.result == jpos.RESULTS.unreliable
        assert_close(
            solve(COUNTER, jpos.Point(1e7), **PLAIN).samples.min(), 1e7 + 75, atol=10
        )
    assert_close(solve(COUNTER, jpos.Point(2e7), **PLAIN).mean[-1] - 2e7, 100, atol=2)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"method": jpos.Combined(targets="generator")}, "`method=.*generator.*ignored"),
        ({"method": jpos.Combined(targets="cubature")}, "`method=.*cubature.*ignored"),
        ({"method": jpos.Individual()}, "`method=Individual.*ignored"),
        ({"observables": jpos.Moments(4)}, "`observables`.*after the start: `Moments"),
        ({"observables": lambda t, x, args: x ** jnp.arange(5)}, "`observables`.*first 4"),
    ],
)
@pytest.mark.parametrize(
    "sde", [COUNTER, dataclasses.replace(BROWNIAN, boundary=PARTICLE.boundary)]
)
def test_an_option_that_events_ignore(sde, option, message):
    # The tests turn the warning into an error, so nothing is compiled.
    start = jpos.Point(1.0 if sde.jumps else [1.0, 1.0])
    if callable(function := option.get("observables")):
        option = {"observables": lambda t, x, args: function(t, jnp.sum(x), args)}
    with pytest.raises(RuntimeWarning, match=message):
        solve(sde, start, **option)
