"""Stratonovich diffusions with jumps, which are warned of, and with kinks, which work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, solve

import jpos

ORIGIN = jpos.Point(0.0)


def stratonovich(diffusion):
    return jpos.SDE(
        lambda t, x, args: 0.0, lambda t, x, args: diffusion(x), calculus="stratonovich"
    )


STEP = stratonovich(lambda x: jnp.where(x > 0, 2.0, 1.0))


@pytest.mark.parametrize(
    "sde",
    [
        STEP,
        stratonovich(lambda x: 2 + jnp.sin(x) + 0.01 * jnp.floor(x)),
        stratonovich(lambda x: 2 + (x - 1) / jnp.abs(x - 1)),
    ],
    ids=["where", "small", "quotient"],
)
def test_a_jump_is_warned_of(sde):
    with pytest.warns(RuntimeWarning, match="`diffusion` .* jumps"):
        solve(sde, ORIGIN, method=jpos.Independent(), scheme=jpos.Euler())


def test_under_jit_a_possible_jump_is_warned_of():
    def trace(sde):
        jax.eval_shape(
            lambda key: solve(sde, ORIGIN, key=key, method=jpos.Independent()), KEY
        )

    with pytest.warns(RuntimeWarning, match="may jump"):
        trace(STEP)
    trace(stratonovich(lambda x: jnp.sqrt(jnp.clip(x, 1, 2)) + jax.nn.relu(x) + jnp.abs(x)))


@pytest.mark.slow
def test_estimate_does_not_trust_a_jump():
    with pytest.warns(RuntimeWarning, match="`diffusion` .* jumps"):
        found = jpos.estimate(
            STEP,
            ORIGIN,
            t1=1.0,
            measure=lambda t, x, args: x,
            observables=jpos.Moments(2),
            tol=1e-2,
            key=KEY,
        )
    assert found.result == jpos.RESULTS.unreliable
    assert abs(found.value - 0.3989) < found.error


@pytest.mark.slow
@pytest.mark.parametrize(
    "diffusion",
    [lambda x: 1 + jnp.maximum(x, 0), lambda x: jnp.where(x > 0, 1 + x, 1)],
    ids=["maximum", "where"],
)
def test_a_kink_works(diffusion):
    # The solution is W where that is negative, and exp(W) - 1 elsewhere.
    exact = np.exp(0.5) * 0.841344746 - 0.5 - 0.398942280
    solution = solve(
        stratonovich(diffusion),
        ORIGIN,
        num_steps=400,
        observables=jpos.Spectral(6),
        num_replicas=8,
    )
    assert_close(solution.mean[-1], exact, atol=0.015)
