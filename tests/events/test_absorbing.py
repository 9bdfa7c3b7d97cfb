import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import population
import pytest
import scipy.integrate
import scipy.stats
from helpers import BROWNIAN, KEY, assert_close, last, rms, solve, solve_model, square

import jpos
from jpos import models

PHI = scipy.stats.norm.cdf
METHODS = [jpos.Combined(), jpos.Independent()]


def until(distance, sde=BROWNIAN, **more):
    return dataclasses.replace(sde, boundary=jpos.Absorbing(distance), **more)


def with_clock(count, drift=0.0):
    """Brownian motions, and then the time."""
    noise = np.append(np.ones(count), 0)
    return jpos.SDE(lambda t, x, args: drift * noise + 1 - noise, lambda t, x, args: noise)


def test_the_decision_model():
    model = models.decision()
    assert_close(model.steady(), {"upper": 0.689974, "time": 0.949872}, atol=1e-6)
    sizes = {"t1": 12.0, "num_steps": 60, "num_samples": 4096, "num_replicas": 8}
    solution = solve_model(model, ts=np.arange(13), save_paths=True, **sizes)
    errors = jax.tree.map(np.subtract, last(solution.replica_means), model.steady())
    assert rms(errors["upper"]) < 1.2e-3  # Monte Carlo: 7e-3.
    assert rms(errors["time"]) < 3e-3  # Monte Carlo: 1e-2.

    x, time = solution.paths["x"], solution.paths["time"]
    stopped = np.abs(x) >= 1
    assert np.all(np.abs(x) < 1 + 1e-13)
    assert np.all(stopped == (time < np.arange(13)[:, None, None] - 1e-9))
    for values in (x, time):
        assert np.all((values[1:] == values[:-1])[stopped[:-1]])


def test_the_down_and_out_call():
    model = models.barrier_call()
    assert_close(model.exact(1.0), 5.476827, atol=1e-6)
    solution = solve_model(model, num_samples=4096, num_replicas=8)
    assert rms(solution.replica_means[-1] - 5.476827) < 0.012  # Monte Carlo: 0.23.


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_exit_times_have_their_density_within_one_step(method):
    edges = np.linspace(0, 0.999, 9)
    solution = solve(
        until(lambda t, x, args: 0.7 - x[0], with_clock(1, drift=0.5)),
        jpos.Point([0.0, 0.0]),
        num_steps=1,
        num_samples=2**17,
        method=method,
        measure=jpos.Histogram(edges, of=lambda t, x, args: x[1]),
    )
    exact = np.diff(scipy.stats.invgauss.cdf(edges, 1 / 0.35, scale=0.49)) / np.diff(edges)
    assert_close(solution.mean[-1], exact, atol=0.03)


def daniels(t):
    """A wall at which a Brownian density is cancelled by images at 1 and 2."""
    return 0.5 - t * jnp.log((1 + jnp.sqrt(1 + 8 * jnp.exp(-1 / (t + 1e-9)))) / 4)


def test_a_wall_that_recedes_along_a_curve():
    def measure(t, x, args):
        return {"by wall": daniels(x[1]) - x[0] <= 0, "by clock": x[1] < t - 1e-9}

    sde = until(lambda t, x, args: daniels(t) - x[0], with_clock(1))
    solution = solve(sde, jpos.Point([0.0, 0.0]), num_samples=2**14, measure=measure)
    wall, found = float(daniels(1.0)), last(solution.mean)
    assert found["by wall"] == found["by clock"]
    exact = 1 - PHI(wall) + (PHI(wall - 1) + PHI(wall - 2)) / 2
    assert_close(found["by wall"], exact, atol=8e-4)  # Monte Carlo: 4e-3.


@pytest.mark.slow
@pytest.mark.parametrize("float64", [True, False])
def test_the_exit_from_a_disc(float64):
    def distance(t, x, args):
        return 1 - (x[0] - 1) ** 2 - x[1] ** 2

    def measure(t, x, args):
        return jnp.stack([x[2], (x[0] - 1) ** 2 - x[1] ** 2, distance(t, x, args) <= 0])

    with jax.enable_x64(float64):
        sizes = {"t1": 6.0, "num_steps": 300, "num_samples": 8192, "num_replicas": 4}
        sde = until(distance, with_clock(2))
        solution = solve(sde, jpos.Point([0.5, 0.0, 0.0]), measure=measure, **sizes)
        gaps = distance(0, np.asarray(solution.samples).T, None)
    # Without the bridge, the time is 0.08 too long.
    assert_close(solution.mean[-1], np.array([0.375, 0.25, 1]), atol=5e-3)
    assert np.all((gaps <= 0) & (gaps > (-1e-13 if float64 else -1e-4)))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [jpos.Euler(), jpos.WeakOrder2()], ids=repr)
def test_the_order_is_at_least_one(scheme):
    def drift(x):
        return 1 - 2 * x

    def diffusion(x):
        return 1 + x / 2

    backward = population.answers.Backward(drift, diffusion, 1, -0.5, 0, 10, 1, absorb=True)
    sde = jpos.SDE(lambda t, x, args: drift(x), lambda t, x, args: diffusion(x))
    sde = until(lambda t, x, args: jnp.cos(np.pi * x / 2), sde)
    settings = {"num_samples": 2**15, "num_replicas": 4, "scheme": scheme}
    coarse, fine = (
        solve(sde, jpos.Point(-0.5), num_steps=n, measure=square, **settings).mean
        - backward.means(np.square)
        for n in (8, 64)
    )
    assert abs(fine) < abs(coarse) / 6  # Order 1/2 gives 2.8.


@pytest.mark.slow
def test_a_corner():
    sde = jpos.SDE(lambda t, z, args: 0.0, lambda t, z, args: 1.0, noise="complex")
    sde = until(lambda t, z, args: [1e-9 * z.real, 1e9 * z.imag], sde)

    def survives(t, z, args):
        return (z.real > 0) & (z.imag > 0)

    solution = solve(sde, jpos.Point(0.3 + 0.5j), num_samples=2**14, measure=survives)
    assert_close(solution.mean[-1], (2 * PHI(0.3) - 1) * (2 * PHI(0.5) - 1), atol=1e-3)
    assert min(solution.samples.real.min(), solution.samples.imag.min()) > -1e-14


@pytest.mark.slow
def test_a_diffusion_that_is_undefined_outside():
    sde = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: jnp.sqrt(x))
    solution = solve(
        until(lambda t, x, args: x, sde),
        jpos.Point(0.5),
        num_steps=400,
        num_samples=4096,
        measure=lambda t, x, args: jnp.stack([x <= 0, x]),
    )
    assert_close(solution.mean[-1], np.array([np.exp(-1), 0.5]), atol=3e-3)
    assert solution.samples.min() == 0


@pytest.mark.slow
def test_a_position_without_noise():
    sde = jpos.SDE(lambda t, x, args: [x[1], 0, 1], lambda t, x, args: 0.0)
    start = jpos.Uniform([0.0, 1.0, 0.0], [0.0, 2.0, 0.0])
    sde = until(lambda t, x, args: 1 - x[0] ** 2, sde)
    position, speed, time = solve(sde, start, t1=1.5, num_steps=100).samples[0].T
    assert_close(position, 1.0, atol=1e-13)
    assert_close(time, 1 / speed, atol=1e-4)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_barrier_that_begins_at_a_breakpoint():
    def distance(t, x, args):
        return jnp.where(t < 0.37, jnp.inf, x)

    def survives(t, x, args):
        return x > 0

    sde = until(distance, breakpoints=[0.37])
    solution = solve(sde, jpos.Point(0.2), num_steps=8, num_samples=2**14, measure=survives)
    exact = scipy.stats.norm(0.2, 0.37**0.5).expect(lambda x: 2 * PHI(x / 0.63**0.5) - 1, 0)
    assert_close(solution.mean[-1], exact, atol=1e-3)
    found = jpos.estimate(
        until(distance), jpos.Point(0.2), t1=1.0, measure=survives, tol=2e-3, key=KEY
    )
    assert abs(found.value - exact) <= found.error <= 2e-3


@pytest.mark.slow
def test_a_wall_across_many_dimensions():
    def distance(t, x, args):
        return 1 + jnp.sum(x) / 5

    def measure(t, x, args):
        return jnp.maximum(distance(t, x, args) - 1, 0)

    solution = solve(
        until(distance), jpos.Point(np.zeros(25)), measure=measure, num_replicas=8
    )
    exact = scipy.stats.norm.pdf(0) - scipy.stats.norm.expect(lambda z: z - 2, lb=2)
    assert rms(solution.replica_means[-1] - exact) < 2e-3  # Monte Carlo: 2e-2.


def test_the_start_must_be_inside_and_may_be_on_the_boundary():
    model = models.barrier_call()

    def from_price(price, **settings):
        settings |= {"args": model.args, "method": jpos.Independent()}
        return solve(model.sde, jpos.Point(price), **settings)

    with pytest.raises(ValueError, match=r"outside.*`initial`"):
        from_price(44.0)
    assert from_price(44.0, throw=False).result == jpos.RESULTS.start_outside
    assert np.all(from_price(45.0).samples == 45)


def test_the_boundary_hides_no_blow_up():
    sde = jpos.SDE(lambda t, x, args: -jnp.exp(x), lambda t, x, args: 1.0)
    solution = solve(
        until(lambda t, x, args: x, sde), jpos.Point(800.0), method=METHODS[1], throw=False
    )
    assert solution.result == jpos.RESULTS.nonfinite


@pytest.mark.slow
def test_the_derivative_by_the_strike():
    def price(strike):
        model = models.barrier_call(strike=strike)
        return solve_model(model, num_samples=2**14).mean[-1]

    above, below = (models.barrier_call(strike=k).exact(1.0) for k in (50.01, 49.99))
    assert_close(jax.grad(price)(50.0), (above - below) / 0.02, atol=6e-4)


@pytest.mark.parametrize(
    ("distance", "message"),
    [
        (lambda t, x, args: x > 0, "`distance` must return a real scalar"),
        (lambda t, x, args: jnp.eye(2), "`distance` must return a real scalar"),
        (lambda t, x, args: {"x": x}, "`distance` must return a real scalar"),
        (lambda t, x, args: None, "`distance` must return a real scalar"),
        (lambda t, x, args: jax.pure_callback(abs, x, x), "`distance` needs a gradient"),
    ],
)
def test_a_faulty_distance(distance, message):
    with pytest.raises(ValueError, match=message):
        solve(until(distance), jpos.Point(1.0))


def test_what_a_boundary_cannot_go_with():
    with pytest.raises(TypeError, match="`distance`"):
        jpos.Absorbing(1.0)
    with pytest.raises(TypeError, match="`boundary`"):
        dataclasses.replace(BROWNIAN, boundary=lambda t, x, args: x)
    start, sde = jpos.Point(1.0), until(lambda t, x, args: x)
    with pytest.raises(ValueError, match=r"`boundary`.*`Implicit`"):
        solve(sde, start, scheme=jpos.Implicit())
    with pytest.raises(ValueError, match=r"`learn_observables`.*`boundary`"):
        jpos.learn_observables(sde, start, t1=1.0, measure=square, num_steps=4, key=KEY)


@pytest.mark.slow
def test_stopped_paths_leave_the_noise_of_the_others_alone():
    """In many dimensions, where the noise of all paths is whitened together."""
    sde = until(lambda t, x, args: 0.3 - x[0])
    solution = solve(sde, jpos.Point(np.zeros(8)), measure=square, num_replicas=4)
    # Each free component has the mean of the time for which it has moved.
    alive = scipy.integrate.quad(lambda t: 2 * PHI(0.3 / t**0.5) - 1, 0, 1)[0]
    assert_close(np.mean(solution.mean[-1, 1:]), alive, rtol=0.03)


@pytest.mark.parametrize("kind", ["Absorbing", "Resetting"])
def test_a_dip_within_a_step_that_has_little_noise(kind):
    """The height is `4 (t - 0.525)**2 - depth`, and the last component is a clock."""

    def height(t, x, args):
        return x[0]

    def far_away(t, x, args):
        return jnp.stack([9.0, 0, x[2] - 1])

    sde = jpos.SDE(
        lambda t, x, args: jnp.stack([x[1], 8.0, 1.0]),
        lambda t, x, args: jnp.array([0, 1e-3, 0]),
        boundary=jpos.Absorbing(height)
        if kind == "Absorbing"
        else jpos.Resetting(height, far_away),
    )
    clock = 0.525 - 0.002**0.5 / 2 if kind == "Absorbing" else 0
    for depth, expected in [(0.002, clock), (-0.002, 1)]:
        start = jpos.Point([4 * 0.525**2 - depth, -4.2, 0])
        found = solve(sde, start, num_steps=20, num_samples=256, method=jpos.Independent())
        assert_close(found.mean[-1, 2], expected, atol=1e-3)
