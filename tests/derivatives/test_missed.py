"""What a derivative cannot see must not pass for zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import AT_RUN_TIME, BROWNIAN, assert_close, solve, square
from jax import lax

import jpos

SMALL = {"method": jpos.Independent(), "scheme": jpos.Euler()}
SMALL |= {"num_steps": 10, "num_samples": 256}


def one(t, x, p):
    return 1.0


def slope(sde, p, start=0.0, by=jax.grad, **settings):
    def mean(p):
        return solve(sde, jpos.Point(start), args=p, **SMALL | settings).mean.sum()

    return jax.block_until_ready(by(mean)(p))


SWITCHED = jpos.SDE(one, lambda t, x, p: jnp.where(x > p, 1, 2))


def test_a_threshold_in_the_diffusion_is_refused():
    with pytest.raises(RuntimeError, match=r"`diffusion` has a jump.*`tanh`"):
        slope(SWITCHED, 0.45)


@pytest.mark.parametrize("by", [jax.grad, jax.jacfwd])
def test_without_throw_it_is_nan_and_needs_no_callback(by):
    def mean(p):
        return solve(SWITCHED, jpos.Point(0.0), args=p, throw=False, **SMALL).mean.sum()

    lowered = jax.jit(by(mean)).lower(0.45)
    assert "callback" not in lowered.as_text()
    assert np.isnan(lowered.compile()(0.45))


def test_a_threshold_on_a_mark_is_refused():
    jumps = jpos.Jumps(one, lambda t, x, p, u: 1.0 * (u < p), jpos.Uniform(0, 1))
    with pytest.raises(ValueError, match="`change` compares a random number"):
        slope(jpos.SDE(one, one, jumps=jumps), 0.45)


@pytest.mark.slow
def test_a_switch_of_the_diffusion_is_followed_only_by_a_breakpoint_that_moves_with_it():
    def variance(p, listed):
        sde = jpos.SDE(
            still, lambda t, x, p: jnp.where(t < p, 2.0, 1), breakpoints=listed(p)
        )
        settings = SMALL | {
            "method": jpos.Sobol(),
            "measure": square,
            "num_samples": 4096,
            "num_steps": 1,
        }
        return solve(sde, jpos.Point(0.0), args=p, **settings).mean[-1]

    assert_close(jax.jacfwd(variance)(0.45, lambda p: p[None]), 3.0, rtol=0.05)
    with pytest.raises(RuntimeError, match="`breakpoints`"):
        jax.block_until_ready(jax.jacfwd(variance)(0.45, lambda p: [0.45]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drift", "level", "t1"])
def test_a_rate_with_a_threshold_is_refused(name):
    counter = jpos.Jumps(
        lambda t, x, p: jnp.where(x[0] > p["level"], 3, 1),
        lambda t, x, p, mark: jnp.array([0, 1]),
    )
    first = jnp.array([1.0, 0])
    sde = jpos.SDE(lambda t, x, p: p["drift"] * first, lambda t, x, p: first, jumps=counter)

    def count(value):
        p = {"drift": 0.3, "level": 0.5, "t1": 1.0} | {name: value}
        return solve(sde, jpos.Point([0.0, 0]), args=p, t1=p["t1"], **SMALL).mean[-1, 1]

    with pytest.raises(RuntimeError, match="`rate` has a jump"):
        jax.block_until_ready(jax.jit(jax.jacfwd(count))(0.5))


def continuous(t, x, p):
    table = jnp.linspace(-2, 2, 9)
    guarded = jnp.where(x > 0, jnp.sqrt(jnp.maximum(x, 0)), 0)
    gentle = jax.nn.elu(p * x) + jax.nn.leaky_relu(x) + jnp.interp(x, table, table**2)
    return jnp.where(t < 0.5, p, 2 * p) - gentle - guarded


@pytest.mark.slow
@pytest.mark.parametrize("float64", [False, True])
def test_a_continuous_choice_and_a_fixed_time_are_not(float64):
    with jax.enable_x64(float64):
        assert np.isfinite(slope(jpos.SDE(continuous, one), 0.7))


@pytest.mark.slow
def test_a_second_derivative_refuses_a_kink_that_paths_reach():
    sde = jpos.SDE(lambda t, x, p: -p * jnp.abs(x), one)
    slope(sde, 1.0)
    slope(sde, 1.0, start=50.0, by=jax.hessian)
    with pytest.raises(RuntimeError, match="`drift` has a kink"):
        slope(sde, 1.0, by=lambda f: jax.grad(jax.grad(f)))
    walled = jpos.SDE(lambda t, x, p: -p, one, boundary=jpos.Reflecting(0, np.inf))
    with pytest.raises(ValueError, match="`Reflecting`, a second"):
        slope(walled, 1.0, by=lambda f: lambda p: jax.eval_shape(jax.hessian(f), p))


@pytest.mark.parametrize(
    "apply",
    [
        lambda t, x, p: x.at[1].max(x[0]),
        lambda t, x, p: lax.reduce_window(x, -np.inf, lax.max, [2], [1], [(1, 0)]),
        lambda t, x, p: jnp.maximum(x, x[0]),
        lambda t, x, p: x[0] + jnp.array([0, jnp.maximum(x[0] - x[1] - 0.1, 0)]),
    ],
    ids=["scatter", "pooling", "running maximum", "cliquet"],
)
def test_and_one_that_an_update_leaves_all_paths_beside(apply):
    sde = jpos.SDE(lambda t, x, p: p, one, updates=jpos.Update([0.5, 1.0], apply))
    with pytest.raises(AT_RUN_TIME, match=r"update (has|may have) a kink"):
        slope(sde, 1.0, start=[0.0, 0], by=lambda f: jax.jacfwd(jax.jacfwd(f)))


def test_an_equality_that_an_update_may_meet():
    def traced(apply):
        sde = jpos.SDE(lambda t, x, p: p, one, updates=jpos.Update(1.0, apply))
        by = lambda f: lambda p: jax.eval_shape(jax.jacfwd(f), p)  # noqa: E731
        slope(sde, 1.0, by=by, measure=lambda t, x, p: x == 0)

    traced(lambda t, x, p: x + 1)
    with pytest.raises(ValueError, match="tests for equality"):
        traced(lambda t, x, p: jnp.maximum(x, 0))


@pytest.mark.parametrize("updates", [None, jpos.Update(0.5, lambda t, x, p: 2 * x)])
def test_a_step_on_which_a_kink_of_the_drift_keeps_paths(updates):
    sde = jpos.SDE(
        lambda t, x, p: jnp.array([p, jnp.maximum(x[0] - 1, 0)]),
        lambda t, x, p: jnp.array([1.0, 0]),
        updates=updates,
    )

    def others(t, x, p):
        return jnp.stack([x[0] > 0, x[1] > 0.1, jnp.maximum(x[0] - 1, 0) > 0])

    slope(sde, 0.2, [0.0, 0], jax.jacfwd, measure=others)
    with pytest.raises(RuntimeError, match="start right on a step"):
        slope(sde, 0.2, [0.0, 0], jax.jacfwd, measure=lambda t, x, p: x[1] > 0)


def still(t, x, p):
    return 0.0


@pytest.mark.parametrize(
    "sde",
    [
        jpos.SDE(still, lambda t, x, p: jnp.sqrt(jnp.maximum(p * x, 0))),
        pytest.param(
            jpos.SDE(
                still,
                lambda t, x, p: jnp.sqrt(jnp.array([p * x, 1e-4 * x])),
                noise="matrix",
            ),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            jpos.SDE(
                still,
                still,
                jumps=jpos.Jumps(
                    lambda t, x, p: jax.nn.relu(p * x), lambda t, x, p, mark: 1
                ),
            ),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["clipped", "in an array", "rate"],
)
def test_a_parameter_that_makes_a_root_or_a_rate_zero(sde):
    both = slope(
        sde, jnp.array([0.0, 0.1]), 1.0, lambda f: jax.vmap(jax.grad(f)), measure=square
    )
    assert list(np.isfinite(both)) == [False, True]


@pytest.mark.slow
def test_a_singular_covariance_is_refused():
    @jax.grad
    def by_variance(variance):
        start = jpos.MultivariateNormal(0.0, jnp.ones((2, 2)) + variance * jnp.eye(2))
        return solve(jpos.SDE(still, still), start, measure=square, **SMALL).mean.sum()

    assert_close(by_variance(1.0), 2.0, rtol=0.3)
    with pytest.raises(AT_RUN_TIME, match="`covariance` is singular"):
        jax.block_until_ready(by_variance(0.0))


@pytest.mark.slow
def test_a_root_with_the_name_of_a_repair():
    @jax.jit
    def safe_sqrt(v):
        return jnp.sqrt(jnp.maximum(v, 0))

    sde = jpos.SDE(lambda t, v, args: 0.5 * (0.04 - v), lambda t, v, args: safe_sqrt(v))
    found = jax.grad(lambda v0: solve(sde, jpos.Point(v0)).mean[-1])(1.0)
    assert_close(found, np.exp(-0.5), rtol=1e-4)


@pytest.mark.slow
def test_a_wall_that_no_noise_leads_to():
    sde = jpos.SDE(
        lambda t, x, p: jnp.array([x[1], p]),
        lambda t, x, p: jnp.array([0.0, 1]),
        boundary=jpos.Absorbing(lambda t, x, p: 0.5 - x[0]),
    )
    with pytest.raises(RuntimeError, match="No noise leads to a wall"):
        slope(sde, 0.5, start=[0.0, 0])


def test_a_derivative_of_paths_by_a_save_time_without_a_step_is_refused():
    def second_moment(ts):
        sizes = {"num_steps": 4, "method": jpos.Independent(), "num_samples": 4096}
        found = solve(BROWNIAN, jpos.Point(0.0), ts=ts, save_paths=True, **sizes)
        return jnp.mean(found.paths[0] ** 2)

    slope = jax.jit(jax.grad(second_moment))
    assert_close(slope(jnp.array([0.3, 1.0])), np.array([1.0, 0]), atol=0.15)
    for ts in ([0.0, 1.0], [0.3, 0.3]):
        with pytest.raises(AT_RUN_TIME, match="Leave that time out of `ts`"):
            slope(jnp.array(ts)).block_until_ready()
