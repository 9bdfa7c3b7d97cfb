"""Derivatives that autodiff gets wrong are refused, and kinks work."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, solve
from jax.lax import stop_gradient

import jpos

ORIGIN = jpos.Point(0.0)
PLAIN = {"method": jpos.Independent(), "scheme": jpos.Euler()}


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
        stratonovich(lambda x: 1.5 + 0.5 * x / jnp.linalg.norm(x)),
        stratonovich(lambda x: 1.5 + 0.5 * jnp.tanh(x / 1e-3)),
    ],
    ids=["where", "small", "quotient", "norm", "steep"],
)
def test_a_jump_is_refused(sde):
    with pytest.raises(RuntimeError, match=r"`diffusion` .* jumps"):
        solve(sde, jpos.Point(1e-9), **PLAIN)


def test_under_jit_too_a_jump_is_refused_and_a_kink_is_not():
    sde = jpos.SDE(
        lambda t, x, size: 0.0,
        lambda t, x, size: 1.5 + size * x / jnp.abs(x) + jnp.where(x > 0, x, 0) / 4,
        calculus="stratonovich",
    )

    @functools.partial(jax.jit, static_argnums=1)
    def result(size, throw):
        return solve(sde, jpos.Point(1e-9), args=size, throw=throw, **PLAIN).result

    with (
        pytest.warns(RuntimeWarning, match=r"`diffusion` .* jumps"),
        pytest.raises(Exception, match=r"RESULTS\.unreliable"),
    ):
        jax.block_until_ready(result(0.5, True))
    assert result(0.0, True) == jpos.RESULTS.successful
    assert result(0.5, False) == jpos.RESULTS.unreliable


@jax.custom_jvp
def surrogate(x):
    return jnp.tanh(x)


surrogate.defjvp(lambda primals, tangents: (jnp.tanh(*primals), tangents[0]))


def drifting(drift, **more):
    return jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: 1.0, **more)


@pytest.mark.parametrize(
    ("name", "sde", "scheme"),
    [
        ("diffusion", stratonovich(lambda x: stop_gradient(0.5 * x)), jpos.Euler()),
        ("diffusion", stratonovich(surrogate), jpos.Euler()),
        ("drift", drifting(lambda x: -stop_gradient(x)), jpos.Implicit()),
        (
            "distance",
            drifting(jnp.sin, boundary=jpos.Absorbing(lambda t, x, a: stop_gradient(x))),
            jpos.Euler(),
        ),
    ],
    ids=["stopped", "surrogate", "implicit", "boundary"],
)
def test_a_derivative_that_is_not_that_of_the_values(name, sde, scheme):
    with pytest.raises(
        RuntimeError, match=f"gives for `{name}` is not that of its values"
    ) as caught:
        solve(sde, jpos.Point(1.0), **PLAIN | {"scheme": scheme})
    solution = caught.value.result
    assert solution.result == jpos.RESULTS.unreliable


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_poles_roots_and_switches_without_noise_raise_no_doubt(dtype):
    def diffusion(t, s, args):
        clock = jnp.where(s[4] > 0.5, 1, stop_gradient(s[4]))
        root, cusp = jnp.sqrt(jnp.maximum(s[1], 0)), 1 + jnp.abs(s[2] - 1) ** 0.5
        return jnp.stack([0.1 / s[0], root, cusp, clock * jnp.sin(3 * s[3]), 0])

    sde = jpos.SDE(lambda t, s, args: np.eye(5)[4], diffusion, calculus="stratonovich")
    solution = solve(sde, jpos.Point(np.array([1, 1, 1, 1, 0], dtype)), **PLAIN)
    assert solution.result == jpos.RESULTS.successful


def test_a_diffusion_without_a_derivative_is_named():
    sde = stratonovich(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x))
    with pytest.raises(ValueError, match="Stratonovich `diffusion` needs forward"):
        solve(sde, ORIGIN)


@pytest.mark.slow
def test_estimate_does_not_trust_a_jump():
    with pytest.raises(RuntimeError, match=r"`diffusion` .* jumps") as caught:
        jpos.estimate(
            STEP,
            ORIGIN,
            t1=1.0,
            measure=lambda t, x, args: x,
            observables=jpos.Moments(2),
            tol=1e-2,
            key=KEY,
        )
    found = caught.value.result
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
