import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, solve, square

import jpos

ORIGIN = jpos.Point(0.0)
TWO = {"observables": jpos.Moments(2)}


def two_moments(t, x, args):
    return jnp.stack([x, x * x])


def switched(at, compare=jnp.less):
    """Drift 1 and diffusion 1 until `at`, then -2 and 3."""
    return jpos.SDE(
        lambda t, x, args: jnp.where(compare(t, at), 1.0, -2.0),
        lambda t, x, args: jnp.where(compare(t, at), 1.0, 3.0),
        breakpoints=[7.0, at, -1.0, at],
    )


def exact(at, t):
    before, after = np.minimum(at, t), np.maximum(t - at, 0)
    mean = before - 2 * after
    return np.stack([mean, mean**2 + before + 9 * after], axis=-1)


@pytest.mark.parametrize("compare", [jnp.less, jnp.less_equal], ids=["<", "<="])
def test_each_side_sees_its_own_value(compare):
    ts = np.array([0.1, 0.72, 0.75, 1.0])

    @jax.jit
    def run(at):
        sde = switched(at, compare)
        return solve(sde, ORIGIN, num_steps=10, ts=ts, measure=two_moments, **TWO).mean

    # Inside a step, on the grid, on a save time, beside one, and at both ends.
    for at in (0.33, 0.3, 0.72, 0.71, 0.0, 1.0):
        assert_close(run(at), exact(at, ts), atol=1e-10)


def test_the_parts_of_a_split_step_have_their_own_noise():
    sde = jpos.SDE(lambda t, x, a: 0.0, lambda t, x, a: 1.0, breakpoints=[0.2, 0.4, 0.8])
    sizes = {"num_steps": 1, "num_samples": 2**14, "ts": [0.6, 1.0]}
    solution = solve(sde, ORIGIN, method=jpos.Independent(), measure=square, **sizes)
    assert_close(solution.mean, np.array([0.6, 1.0]), atol=0.03)


def test_second_order_across_a_switch_in_float32():
    sde = jpos.SDE(
        lambda t, x, args: (t >= 0.72) - x, lambda t, x, args: 1.0, breakpoints=[0.72]
    )
    with jax.enable_x64(False):
        solution = solve(sde, jpos.Normal(0.0, 0.7), num_steps=32, **TWO)
    assert_close(solution.mean[-1], 0.244216, atol=1e-4)


@pytest.mark.slow
def test_the_derivative_by_a_breakpoint():
    ts = np.array([0.5, 1.0])

    @jax.jit
    @jax.jacrev
    def slopes(at):
        sizes = {"num_steps": 10, "ts": ts, "measure": two_moments}
        return solve(switched(at), ORIGIN, **sizes, **TWO).mean

    # Where it is a save time too, that save takes the side on which it comes later.
    for at in (0.33, 0.3, 0.5):
        assert_close(slopes(at), (exact(at, ts) - exact(at - 1e-7, ts)) / 1e-7, atol=1e-5)


@pytest.mark.parametrize("value", [0.5, [np.nan], [[0.5]], ["noon"]])
def test_bad_breakpoints_are_named(value):
    with pytest.raises(ValueError, match="`breakpoints`"):
        jpos.SDE(square, square, breakpoints=value)
