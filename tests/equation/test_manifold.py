"""Motion on a surface."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from helpers import KEY, assert_close, rms, solve

import jpos

POLE = np.eye(3)[0]
PLAIN = {"method": jpos.Independent(), "num_samples": 64, "num_steps": 10}


def still(t, x, args):
    return 0.0


def unit_sphere(t, x, args):
    return x @ x - 1


def height(t, x, args):
    return x[0]


SPHERE = jpos.SDE(still, lambda t, x, p: 1.0, manifold=unit_sphere)


def off_sphere(solution):
    return np.max(np.abs(np.sum(np.asarray(solution.samples) ** 2, axis=-1) - 1))


def order_of(sde, centre, rate, lengths, **others):
    """The height relaxes to `centre` at this `rate`, and by symmetry at a constant one in
    steps of one length too. This is the order at which those converge."""
    errors = []
    for dt in lengths:
        sizes = {"t1": 8 * dt, "num_steps": 8, "num_samples": 2**15}
        found = solve(sde, jpos.Point(POLE), measure=height, **sizes, **others)
        errors.append(np.log((found.mean[-1] - centre) / (1 - centre)) / (8 * dt) + rate)
        assert off_sphere(found) < 1e-15
    return np.log(errors[0] / errors[1]) / np.log(lengths[0] / lengths[1]), found


@pytest.mark.slow
@pytest.mark.long_running
def test_weak_order_on_a_sphere():
    assert order_of(SPHERE, 0, 1, (0.06, 0.02))[0] > 1.7


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize(
    ("scheme", "replicas", "lengths", "order"),
    [(jpos.Euler(), 1, (0.02, 0.005), 0.8), (None, 8, (0.06, 0.02), 1.7)],
    ids=["Euler", "WeakOrder2"],
)
def test_weak_order_with_two_constraints(scheme, replicas, lengths, order):
    """A sphere and a plane meet in a circle."""
    sde = dataclasses.replace(
        SPHERE, manifold=lambda t, x, p: jnp.stack([x @ x - 1, 5 * (x.sum() - 1)])
    )
    own = {"scheme": scheme, "method": jpos.Sobol(), "num_replicas": replicas}
    found, last = order_of(sde, 1 / 3, 0.75, lengths, **own)
    assert found > order
    assert_close(last.samples.sum(axis=-1), 1, atol=1e-15)


@pytest.mark.slow
@pytest.mark.long_running
def test_the_projector_in_ten_dimensions():
    """xSPDE's check. Without `manifold`, paths leave the sphere and the mean is 4.6."""
    start = np.eye(10)[0]
    sde = jpos.SDE(
        still,
        lambda t, x, p: jnp.eye(10) - jnp.outer(x, x) / (x @ x),
        noise="matrix",
        calculus="stratonovich",
        manifold=unit_sphere,
    )
    own = {"t1": 5.0, "num_samples": 512, "num_replicas": 4}
    found = solve(sde, jpos.Point(start), measure=lambda t, x, p: 2 - 2 * x[0], **own)
    assert rms(found.replica_means[-1] - 2) < 0.012  # Monte Carlo: 0.028.
    assert off_sphere(found) < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_a_noise_that_is_not_tangent_follows_its_calculus(calculus):
    """On a circle, noise along the second axis turns the angle by `cos(angle) dW`. In Itô's
    calculus the angle keeps its mean, and in Stratonovich's `asinh(tan(angle))` is `W`."""
    sde = jpos.SDE(
        still, lambda t, x, p: jnp.array([0, 1.0]), calculus=calculus, manifold=unit_sphere
    )

    def measure(t, x, args):
        return jnp.arctan2(x[1], x[0]) if calculus == "ito" else jnp.arcsinh(x[1] / x[0])

    start = np.array([0.6, 0.8])
    found = solve(sde, jpos.Point(start), measure=measure, method=jpos.Sobol(), t1=0.5)
    assert_close(found.mean[-1], measure(0, start, None), atol=4e-3)


@pytest.mark.slow
def test_a_rotation_matrix_whose_constraints_repeat_in_float32():
    sde = dataclasses.replace(
        SPHERE, manifold=lambda t, r, p: (r.T @ r - jnp.eye(3)).ravel()
    )
    own = {"measure": lambda t, r, p: jnp.trace(r), "method": jpos.Sobol(), "num_steps": 10}
    with jax.enable_x64(False):
        found = solve(sde, jpos.Point(jnp.eye(3)), **own)
    assert_close(found.mean[-1], 3 * np.exp(-0.5), atol=0.02)
    assert_close(np.linalg.det(found.samples), 1, atol=3e-6)


def test_a_surface_that_moves_and_passes_through_the_origin():
    sde = jpos.SDE(
        still, still, manifold=lambda t, x, p: jnp.sum((x - 0.1) ** 2) - 0.02 * (1 + t)
    )
    found = solve(sde, jpos.Point([0.0, 0.0]), t1=3.0, **PLAIN)
    assert_close(found.mean[-1], np.full(2, -0.1), atol=1e-12)


@pytest.mark.slow
@pytest.mark.long_running
def test_the_time_to_the_equator():
    sde = jpos.SDE(
        lambda t, s, p: {"x": 0.0, "time": 1.0},
        lambda t, s, p: {"x": 1.0, "time": 0.0},
        manifold=lambda t, s, p: s["x"] @ s["x"] - 1,
        boundary=jpos.Absorbing(lambda t, s, p: s["x"][0]),
    )
    sizes = {"t1": 12.0, "num_steps": 400, "num_samples": 4096}
    found = solve(sde, jpos.Point({"x": POLE, "time": 0.0}), **sizes)
    assert_close(found.mean["time"][-1], 2 * np.log(2), atol=0.02)
    x = np.asarray(found.samples["x"])
    assert x[..., 0].max() <= 0 and np.max(np.abs(np.sum(x**2, -1) - 1)) < 1e-14


@pytest.mark.slow
def test_a_jump_and_an_update_are_projected():
    sde = dataclasses.replace(
        SPHERE,
        jumps=jpos.Jumps(lambda t, x, p: 5.0, lambda t, x, p, mark: 0.3),
        updates=jpos.Update(1.0, lambda t, x, p: 2 * x),
    )
    assert off_sphere(solve(sde, jpos.Point(POLE), **PLAIN)) < 1e-15


@pytest.mark.slow
def test_derivatives_by_the_noise_and_by_the_surface():
    def mean(point):
        b, radius = point
        sde = jpos.SDE(still, lambda t, x, p: b, manifold=lambda t, x, p: x @ x - radius**2)
        own = {"measure": height, "num_steps": 20, "num_samples": 2048}
        return solve(sde, jpos.Point(radius * POLE), **own).mean[-1]

    point = jnp.array([0.8, 1.5])
    exact = jax.grad(lambda p: p[1] * jnp.exp(-((p[0] / p[1]) ** 2)))(point)
    assert_close(jax.grad(mean)(point), exact, rtol=0.01)


@pytest.mark.slow
@pytest.mark.long_running
def test_estimate_with_a_force_that_is_not_tangent():
    """On a circle, it gives the von Mises distribution."""
    sde = dataclasses.replace(SPHERE, drift=lambda t, x, p: jnp.array([1.0, 0]))
    own = {"t1": 8.0, "measure": height, "tol": 0.01, "key": KEY}
    found = jpos.estimate(sde, jpos.Point([1.0, 0.0]), **own)
    assert (
        abs(found.value - scipy.special.i1(2) / scipy.special.i0(2)) <= found.error <= 0.01
    )
    with pytest.raises(ValueError, match="starts off the `manifold`"):
        jpos.estimate(sde, jpos.Point([1.0, 0.1]), **own)


def test_a_start_off_the_surface_and_a_projection_that_fails():
    assert off_sphere(solve(SPHERE, jpos.Point(np.full(3, 0.5773503)), **PLAIN)) < 1e-15
    with pytest.raises(ValueError, match="starts off the `manifold`"):
        solve(SPHERE, jpos.Point(np.full(3, 0.577)), **PLAIN)
    # This sphere has vanished at the time one half.
    sde = dataclasses.replace(SPHERE, manifold=lambda t, x, p: x @ x - 1 + 2 * t)
    with pytest.raises(RuntimeError, match=r"could not be projected.*t = 0\.[1-6]"):
        solve(sde, jpos.Point(POLE), **PLAIN)


def test_what_a_manifold_cannot_be_or_go_with():
    with pytest.raises(TypeError, match="`manifold`"):
        dataclasses.replace(SPHERE, manifold=1.0)
    for change, scheme, message in [
        ({"manifold": lambda t, x, p: jnp.outer(x, x)}, None, "real scalar or 1-D"),
        ({"linear": -1.0}, None, "`linear`"),
        ({}, jpos.Implicit(), "`Implicit`"),
        ({"boundary": jpos.Reflecting(-2, 2)}, None, "Reflecting"),
    ]:
        with pytest.raises(ValueError, match=message) as caught:
            solve(dataclasses.replace(SPHERE, **change), jpos.Point(POLE), scheme=scheme)
        assert "`manifold`" in str(caught.value)
