"""Measures with steps and kinks, against closed forms."""

import functools

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, assert_close, keys, rms, solve
from jax import lax
from jax.scipy.stats import norm

import jpos

STOCK = jpos.SDE(lambda t, s, strike: 0.05 * s, lambda t, s, strike: 0.2 * s)
SOBOL = {"method": jpos.Sobol(), "scheme": jpos.Euler(), "num_steps": 1}


def digital(t, s, strike):
    return jnp.exp(-0.05 * t) * (s > strike)


def call(t, s, strike):
    return jnp.exp(-0.05 * t) * jnp.maximum(s - strike, 0)


def black_scholes(measure, p):
    d = (jnp.log(p[0] / p[1]) + 0.03) / 0.2
    paid = jnp.exp(-0.05) * norm.cdf(d)
    return paid if measure is digital else p[0] * norm.cdf(d + 0.2) - p[1] * paid


def price(measure, p, **settings):
    sizes = {"num_steps": 20, "num_samples": 8192} | settings
    return solve(STOCK, jpos.Point(p[0]), args=p[1], measure=measure, **sizes).mean[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "derivative", "float64"),
    [
        (digital, jax.grad, False),
        (digital, jax.hessian, True),
        (call, lambda f: jax.jacrev(jax.grad(f)), False),
    ],
    ids=["digital's delta", "digital's gamma", "call's gamma"],
)
def test_greeks_by_the_start_and_the_strike(measure, derivative, float64):
    with jax.enable_x64(float64):
        greeks = jax.jit(derivative(lambda p: price(measure, p)))
        for p in jnp.array([[100.0, 100], [100, 140], [1e-3, 0.9e-3]]):
            exact = derivative(lambda p: black_scholes(measure, p))(p)
            # The best difference of plain solves is off by 2% to 6% in the first.
            assert_close(greeks(p), exact, rtol=0.04 if float64 else 0.015)


def of_normal(measure, mean, args=None, **settings):
    """The mean of `measure` for a normal state with a variance of one."""
    own = SOBOL | {"num_samples": 4096} | settings
    return solve(BROWNIAN, jpos.Point(mean), measure=measure, args=args, **own).mean[-1]


def test_the_bias_and_the_noise_shrink_with_the_samples():
    def error(size):
        def slope(key):
            step = lambda m: of_normal(lambda t, x, _: x > 1, m, num_samples=size, key=key)  # noqa: E731
            return jax.grad(step)(0.0)

        return rms(lax.map(slope, keys(8)) / norm.pdf(1) - 1)

    assert error(2**14) < min(error(2**7) / 8, 1e-3)


def test_constants_beside_a_step():
    def means(start):
        measure = lambda t, x, _: [x > 1, 1, 2.0, True]  # noqa: E731
        sizes = SOBOL | {"num_samples": 4096}
        return jnp.hstack(solve(BROWNIAN, jpos.Point(start), measure=measure, **sizes).mean)

    assert_close(jax.jacfwd(means)(0.0), jnp.array([norm.pdf(1), 0, 0, 0]), rtol=5e-3)


def steps(t, x, level):
    y, table = x - level, jnp.array([-9.0, 0.0, 9.0])
    return jnp.stack(
        [
            jnp.where(y > 0, 1, 0),
            jnp.heaviside(y, 0.5),
            (1 + jnp.sign(y)) / 2,
            lax.cond(y < 0, lambda: 0.0, lambda: 1.0),
            lax.cond(t > 0, lambda: 1.0 * (y >= 0), lambda: 0.0),
            jnp.log(jnp.where(y > 0, jnp.e, 1)),
            (y > 0) * (y > 0) * (x > level),
            jnp.maximum(y, 0) > 0,
            jax.nn.relu(y) != 0,
            jnp.exp(y) > 1,
            jnp.floor(y / 20) + 1,
            jnp.argmax(jnp.stack([0, y])),
            jnp.digitize(y, table) - 1,
            jnp.angle(-1 + 1e-9j * y) / (2 * jnp.pi),
            (y / 20 + 1).astype(int),
            y / 20 - y / 20 % 1,
        ]
    )


@pytest.mark.slow
def test_every_spelling_of_a_step():
    by_mean, by_level = jax.jacfwd(lambda *p: of_normal(steps, *p), (0, 1))(0.2, 0.7)
    assert_close(by_mean, norm.pdf(0.5), rtol=5e-3)
    assert_close(by_level, -norm.pdf(0.5), rtol=5e-3)


@pytest.mark.parametrize(
    "edges",
    [np.linspace(-1, 1, 5), np.array([1.0, 0]), np.array([-2, -0.5, -0.45, 0, 0.03, 1.5])],
    ids=["even", "descending", "uneven"],
)
def test_every_edge_of_a_table_counts_once(edges):
    def measure(t, x, args):
        return jnp.stack([jnp.digitize(x, edges), jnp.floor(2 * x), 2 * x % 1])

    found = jax.jacfwd(lambda mean: of_normal(measure, mean, num_samples=2**14))(0.0)
    exact = np.sign(edges[-1] - edges[0]) * norm.pdf(edges).sum()
    assert_close(found, jnp.array([exact, 2, 0]), atol=0.02)


def test_a_primitive_that_is_not_known_is_refused():
    stairs = jax.extend.core.Primitive("stairs")
    stairs.def_abstract_eval(lambda x: x)
    jax.interpreters.batching.defvectorized(stairs)
    jax.interpreters.ad.defjvp(stairs, lambda tangent, x: 0 * tangent)
    mean = functools.partial(of_normal, lambda t, x, args: stairs.bind(x))
    jax.eval_shape(mean, 0.0)
    with pytest.raises(ValueError, match="step in the primitive `stairs`"):
        jax.eval_shape(jax.grad(mean), 0.0)


def test_a_step_of_a_gap_that_has_a_kink_there():
    def above(mean):
        return of_normal(lambda t, x, _: jnp.maximum(x - 0.7, (x - 0.7) / 2) > 0, mean)

    # The gap's density jumps at zero, so the kernel's bias is of first order.
    assert_close(jax.jacfwd(above)(0.2), norm.pdf(0.5), rtol=0.02)


def kinks(t, x, level):
    y = x - level
    return jnp.stack(
        [
            jnp.maximum(y, 0),
            jax.nn.relu(y),
            jnp.abs(y) / 2,
            jnp.clip(y, 0, 20),
            jnp.where(y > 0, y, 0),
            y * (y > 0),
            -jnp.min(jnp.stack([0, -y, 30])),
            jnp.interp(y, jnp.array([-20.0, 0, 20]), jnp.array([0.0, 0, 20])),
        ]
    )


@pytest.mark.slow
def test_every_spelling_of_a_kink():
    def slopes(mean):
        return (jax.jacfwd(lambda mean: of_normal(kinks, mean, 0.7))(mean),) * 2

    curvatures, first = jax.jacfwd(slopes, has_aux=True)(0.2)
    assert_close(curvatures, norm.pdf(0.5), rtol=5e-3)
    # The first derivative stays the pathwise one.
    assert_close(first - jnp.array([0, 0, -0.5, 0, 0, 0, 0, 0]), first[0], atol=1e-10)


@pytest.mark.slow
def test_steps_that_are_close_or_coincide_keep_their_own_jumps():
    def measure(t, x, p):
        return ((x > p[0]) & (x < p[1])) + 2.0 * (x > p[2]) + 5.0 * x * (x > p[3])

    p = jnp.array([0.0, 0.05, 1.0, 1.0])
    found = jax.grad(lambda p: of_normal(measure, 0.0, p))(p)
    assert_close(found, norm.pdf(p) * jnp.array([-1, 1, -2, -5]), rtol=5e-3)


@pytest.mark.slow
def test_a_curved_step_and_the_best_of_two():
    def measure(t, x, radius):
        return jnp.stack([x @ x < radius**2, jnp.max(x)])

    def means(p):
        return of_normal(measure, jnp.array([p[0], 0]), p[1], num_samples=2**14)

    p = jnp.array([0.0, 1.2])
    assert_close(jax.jacfwd(means)(p)[0, 1], 1.2 * np.exp(-0.72), rtol=0.01)
    assert_close(jax.hessian(means)(p)[1, 0, 0], norm.pdf(0, scale=2**0.5), rtol=0.01)


@pytest.mark.slow
def test_more_steps_than_one_path_follows():
    def share(mean):
        start = jnp.full(300, mean)
        return of_normal(
            lambda t, x, _: jnp.mean(x > 0.5), start, method=None, num_samples=256
        )

    assert_close(jax.grad(share)(0.0), norm.pdf(0.5), rtol=0.02)


@pytest.mark.slow
def test_a_narrow_peak_among_wide_ones():
    x = np.random.default_rng(0).normal(size=3 * 2**14) / 20 + np.tile([-1, 0, 1], 2**14)
    still = jpos.SDE(lambda t, x, a: 0.0, lambda t, x, a: 0.0)

    def above(level):
        settings = SOBOL | {"num_samples": len(x), "args": level}
        return solve(
            still, jpos.Samples(x), measure=lambda t, x, a: x > a, **settings
        ).mean[-1]

    assert_close(jax.grad(above)(0.0), -20 * norm.pdf(0) / 3, rtol=0.05)


@jax.custom_jvp
def spike(x):
    return 1.0 * (x > 0)


spike.defjvp(lambda x, dx: (spike(*x), 0.25 * dx[0]))


def test_a_derivative_that_the_user_gave_a_step_stays():
    def measure(t, x, args):
        hard, soft = 1.0 * (x > 0), x / 4
        through = hard + soft - lax.stop_gradient(soft)
        return jnp.stack([spike(x), through, soft + lax.stop_gradient(hard - soft)])

    assert_close(jax.jacfwd(lambda mean: of_normal(measure, mean))(0.0), 0.25, rtol=1e-12)


def test_what_cannot_be_followed_is_refused():
    def count(t, x, args):
        return lax.while_loop(lambda n: n < x, lambda n: n + 1, 0.0)

    def middle(t, x, args):
        return jnp.sort(x)[1]

    for measure in (count, lambda t, x, args: jnp.copysign(1, x)):
        with pytest.raises(ValueError, match="`measure` may have a step"):
            jax.eval_shape(jax.jacfwd(functools.partial(of_normal, measure)), 0.0)
    slope = jax.grad(lambda mean: of_normal(middle, jnp.full(3, mean)))
    jax.eval_shape(slope, 0.0)
    with pytest.raises(ValueError, match="`measure` may have a kink"):
        jax.eval_shape(jax.grad(slope), 0.0)


@pytest.mark.slow
def test_corners_and_third_derivatives_are_refused():
    def curvature(measure):
        def mean(start):
            return of_normal(lambda t, x, args: measure(*x), start, num_samples=2**14)

        return jax.block_until_ready(jax.jacfwd(jax.jacfwd(mean))(jnp.zeros(2)))

    for measure in (lambda x, y: (x > 0) & (y > 0), lambda x, y: jnp.maximum(x, y) > 0):
        with pytest.raises(RuntimeError, match="a step with a corner"):
            curvature(measure)
    found = curvature(lambda x, y: 1.0 * (x > 1) + ((y > -1) & (y < 1)))
    assert_close(found, norm.pdf(1) * jnp.diag(jnp.array([1, -2])), atol=0.01)
    with pytest.raises(ValueError, match="third derivative"):
        mean = functools.partial(of_normal, lambda t, x, args: jnp.abs(x))
        jax.eval_shape(jax.jacfwd(jax.jacfwd(jax.jacfwd(mean))), 0.0)


@pytest.mark.slow
def test_replicas_times_a_mesh_and_vmap():
    ts, mesh = jnp.array([1.0, 0.25]), jax.sharding.Mesh(jax.devices(), ("samples",))

    def above(mean, mesh=None):
        settings = {"ts": ts, "num_replicas": 2, "mesh": mesh, "num_steps": 4}
        settings |= {"num_samples": 2**14}
        measure = lambda t, x, args: x > 0.5  # noqa: E731
        return solve(BROWNIAN, jpos.Point(mean), measure=measure, **settings).mean

    means = jnp.array([0.0, 0.3])
    found = jax.vmap(jax.jacrev(above))(means)
    assert_close(found, norm.pdf(0.5, means[:, None], ts[None] ** 0.5), rtol=0.03)
    assert_close(jax.jacrev(above)(0.0, mesh), found[0], rtol=1e-7)
