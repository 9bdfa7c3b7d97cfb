"""Noise that vanishes at a bound, against closed forms and published values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import AT_RUN_TIME, KEY, assert_close, solve

import jpos
from jpos import models
from jpos._step.support.quadratic import nonnegative

HALF_LINE = (0, np.inf)


def root(x):
    return jnp.sqrt(jnp.maximum(x, 0))


def cir(support=HALF_LINE, **more):
    """Far from Feller's condition: 2 kappa theta / xi**2 is 0.04."""
    return jpos.SDE(
        lambda t, v, p: 0.5 * (0.04 - v), lambda t, v, p: root(v), support=support, **more
    )


CIR_LAW = scipy.stats.ncx2(0.08, 0.08 / np.expm1(0.5), scale=-np.expm1(-0.5) / 2)
FIXATION = jpos.SDE(
    lambda t, x, s: s * x * (1 - x), lambda t, x, s: root(x * (1 - x)), support=(0, 1)
)


def heston(kappa, theta, xi, rho, support=([-np.inf, 0], np.inf)):
    return jpos.SDE(
        lambda t, x, p: jnp.stack([-x[1] / 2, kappa * (theta - x[1])]),
        lambda t, x, p: (
            root(x[1]) * jnp.array([[1, 0], [xi * rho, xi * (1 - rho**2) ** 0.5]])
        ),
        noise="matrix",
        support=support,
    )


def call(t, x, args):
    return jnp.maximum(jnp.exp(x[0]) - 100, 0)


def moments(t, v, args):
    return jnp.stack([v, v**2])


@pytest.mark.parametrize("variance", [0.05, 1, 30, 1e3])
def test_the_map_has_its_mean_and_variance(variance):
    z = np.linspace(-9, 9, 200_001)
    image, weights = (
        np.asarray(nonnegative(jnp.asarray(z), jnp.asarray(variance))),
        np.exp(-z * z / 2),
    )
    assert image.min() >= 0
    assert_close(np.average(image, weights=weights), 1, rtol=1e-4)
    assert_close(np.average((image - 1) ** 2, weights=weights), variance, rtol=1e-3)


@pytest.mark.parametrize(
    "method",
    [
        jpos.Combined(),
        jpos.Independent(),
        *(
            pytest.param(m, marks=pytest.mark.slow)
            for m in (jpos.Sobol(), jpos.Individual())
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_stays_inside_and_has_the_moments(method):
    sizes = {"num_steps": 20, "num_samples": 8192, "num_replicas": 8}
    solution = solve(cir(), jpos.Point(0.04), measure=moments, method=method, **sizes)
    assert solution.samples.min() >= 0
    exact = np.array([CIR_LAW.moment(1), CIR_LAW.moment(2)])
    # Clipped steps put the mean 30% too high.
    assert np.all(abs(solution.mean[-1] - exact) < 4 * solution.stderr[-1] + 0.01 * exact)


def test_paths_rest_on_both_faces_with_kimuras_probability():
    solution = solve(
        FIXATION, jpos.Point(0.1), args=1.0, t1=12.0, num_steps=600, num_samples=8192
    )
    assert set(np.unique(solution.samples)) == {0, 1}
    assert_close(solution.mean[-1], np.expm1(-0.2) / np.expm1(-2), atol=1.5e-3)


@pytest.mark.slow
def test_an_absorbing_wall_on_a_face_counts_each_path_once():
    wall = jpos.Absorbing(lambda t, v, p: v)
    sde = jpos.SDE(
        lambda t, v, p: 0.0, lambda t, v, p: root(v), support=HALF_LINE, boundary=wall
    )
    solution = solve(sde, jpos.Point(0.5), measure=lambda t, v, p: v <= 0, num_samples=8192)
    assert_close(solution.mean[-1], np.exp(-1), atol=0.01)


@pytest.mark.slow
def test_a_reaction_network_keeps_its_total():
    changes = np.array([[-1.0, 0], [1, -1], [0, 1]])

    def rates(n):
        return jnp.stack([0.1 * n[0] * n[1], n[1]])

    sde = jpos.SDE(
        lambda t, n, p: changes @ rates(n),
        lambda t, n, p: changes * root(rates(n))[None],
        noise="matrix",
        support=([0, 0, -np.inf], np.inf),
    )
    samples = solve(
        sde, jpos.Point([20.0, 1.0, 0.0]), t1=4.0, method=jpos.Independent()
    ).samples
    assert samples[..., :2].min() == 0
    assert_close(samples.sum(axis=-1), 21, atol=0.2)
    assert_close(samples.sum(axis=-1).mean(), 21, atol=1e-3)


@pytest.mark.slow
@pytest.mark.long_running
def test_andersens_call_to_its_tolerance():
    found = jpos.estimate(
        heston(0.5, 0.04, 1.0, -0.9),
        jpos.Point([np.log(100), 0.04]),
        t1=10.0,
        measure=call,
        tol=0.05,
        key=KEY,
    )
    assert abs(found.value - 13.08467) <= found.error <= 0.05
    assert found.plan.startswith("Method: Combined")


@pytest.mark.slow
@pytest.mark.long_running
def test_without_a_support_the_error_holds_and_the_remedy_is_named():
    problem = {"sde": cir(None), "initial": jpos.Point(0.04), "t1": 1.0, "key": KEY}
    found = jpos.estimate(**problem, measure=lambda t, v, p: jnp.abs(v), tol=2e-3)
    assert abs(found.value - 0.04) <= found.error
    assert "`support`" in found.plan
    with pytest.warns(RuntimeWarning, match="Give the equation its `support`"):
        solution = jpos.solve(
            **problem, measure=lambda t, v, p: jnp.abs(v), num_steps=10, num_samples=16384
        )
    assert abs(solution.mean[-1] - 0.04) <= solution.total_error[-1]


@pytest.mark.slow
def test_the_error_covers_a_measure_that_varies_beside_a_face():
    solution = solve(
        cir(),
        jpos.Point(0.04),
        measure=lambda t, v, p: v < 1e-12,
        num_steps=20,
        total_error=True,
    )
    miss = abs(solution.mean[-1] - CIR_LAW.cdf(1e-12))
    assert 0.2 < miss <= solution.total_error[-1]


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_gradient_where_the_variance_reaches_zero(mode):
    def price(p):
        sizes = {"num_steps": 50, "num_samples": 8192, "num_replicas": 4}
        sde, start = heston(*p, -0.8), jpos.Point([np.log(100), 0.04])
        return solve(sde, start, measure=call, **sizes).mean[-1]

    def exact(kappa, theta, xi):
        return models.heston(v0=0.04, kappa=kappa, theta=theta, xi=xi, rho=-0.8).exact(1.0)

    point = np.array([2.5, 0.04, 0.66])
    slopes = [(exact(*(point + h)) - exact(*(point - h))) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_close(mode(price)(jnp.asarray(point)), np.array(slopes), rtol=0.06)


@pytest.mark.slow
def test_a_gradient_that_rests_on_a_few_paths_is_refused():
    def fixed(s):
        return solve(FIXATION, jpos.Point(0.1), args=s, t1=12.0).mean[-1]

    with pytest.raises(AT_RUN_TIME, match="rest on a face"):
        jax.grad(fixed)(1.0)


@pytest.mark.parametrize(
    ("drift", "diffusion"), [(lambda v: -v, lambda v: 1.0), (lambda v: -1 - v, root)]
)
def test_a_box_that_the_solution_leaves_is_refused(drift, diffusion):
    sde = jpos.SDE(
        lambda t, v, p: drift(v), lambda t, v, p: diffusion(v), support=HALF_LINE
    )
    with pytest.raises(RuntimeError, match="face of `support`"):
        solve(sde, jpos.Point(1.0), method=jpos.Independent())


def test_a_start_outside_is_refused():
    with pytest.raises(ValueError, match="outside of `support`"):
        solve(cir(), jpos.Normal(0.04, 1.0), method=jpos.Independent())


@pytest.mark.parametrize(
    "make",
    [
        functools.partial(cir, 0),
        functools.partial(cir, (1, 0)),
        functools.partial(cir, (np.zeros(3), np.inf)),
        functools.partial(cir, linear=-1.0),
    ],
)
def test_a_bad_support_is_named(make):
    with pytest.raises(ValueError, match="`support`"):
        solve(make(), jpos.Point(0.04))
