import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from helpers import KEY, QUICK, START, assert_close, keys, rms, solve, solve_model, square

import jpos
from jpos import models

WELL = jpos.SDE(lambda t, x, p: p[0] * x - x**3, lambda t, x, p: p[1])
ORIGIN = jpos.Point(0.5)
TWO = {"observables": jpos.Moments(2)}


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array(
        [(function(point + m) - function(point - m)) / (2 * step) for m in moves]
    )


def check_first_derivatives(function, point):
    both = jax.jit(jax.value_and_grad(function))
    reverse = both(point)[1]
    assert np.all(np.abs(reverse) > 1e-7)
    assert_close(reverse, differences(lambda p: both(p)[0], point), atol=1e-5)
    direction = jnp.cos(point)
    forward = jax.jit(lambda p: jax.jvp(function, (p,), (direction,))[1])(point)
    assert_close(reverse @ direction, forward, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": jpos.Individual(), **QUICK},
        {"method": jpos.Independent(), "num_replicas": 2},
    ],
    ids=["combined", "individual", "independent"],
)
def test_derivatives_are_those_of_what_was_computed(settings):
    def function(p):
        initial, ts = jpos.Normal(p[2], p[3]), jnp.stack([p[5], p[4]])
        solution = solve(WELL, initial, args=p, t1=p[4], ts=ts, measure=square, **settings)
        return jnp.sum(solution.mean)

    check_first_derivatives(function, jnp.array([1.0, 0.9, 0.5, 0.4, 1.0, 0.31]))


class Wave(eqx.Module):
    number: jax.Array

    def __call__(self, t, x, args):
        return 1 + jnp.sin(self.number * x + t) / 2


@pytest.mark.slow
def test_modules_and_closures_in_every_role_from_a_point():
    def function(p):
        sde = jpos.SDE(lambda t, x, args: -p[0] * x, Wave(p[1]))
        observables = [Wave(p[2]), jpos.Moments(1)]
        solution = solve(
            sde,
            jpos.Point(p[3]),
            observables=observables,
            measure=Wave(p[4]),
            scheme=jpos.Euler(),
        )
        return solution.mean[-1]

    check_first_derivatives(function, jnp.array([1.0, 0.9, 2.5, 0.4, 1.3]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [jpos.Combined(), jpos.Individual(), jpos.Independent()],
    ids=lambda m: type(m).__name__,
)
def test_hessians_under_vmap(method):
    def function(p):
        sizes = {"num_steps": 5, "num_samples": 64, "t1": 0.3, "scheme": jpos.Euler()}
        return solve(
            WELL, ORIGIN, args=p, measure=square, method=method, **sizes, **TWO
        ).mean[-1]

    points = jnp.array([[1.0, 0.9], [0.5, 0.6]])
    gradient = jax.jit(jax.grad(function))
    expected = np.array([differences(gradient, point) for point in points])
    assert_close(jax.jit(jax.vmap(jax.hessian(function)))(points), expected, atol=1e-6)


def test_ornstein_uhlenbeck_sensitivities():
    def parameters(p):
        return dict(zip(("f", "g", "b", "mean", "std"), p, strict=True))

    def function(p):
        model = models.ornstein_uhlenbeck(**parameters(p))
        return solve_model(model, num_steps=100, **TWO).mean["x^2"][-1]

    point = np.array([1.0, 0.2, 0.5, 0.5, 0.1])
    exact = differences(
        lambda p: models.ornstein_uhlenbeck(**parameters(p)).exact(1.0)["x^2"], point
    )
    assert_close(jax.grad(function)(point), exact, atol=1e-4)


@pytest.mark.slow
def test_cir_at_zero_with_dropped_constraints():
    def function(v0):
        solution = solve_model(
            models.cir(v0=v0), observables=jpos.Moments(4), scheme=jpos.Euler()
        )
        return solution.mean["x^1"][-1], solution

    slope, solution = jax.grad(function, has_aux=True)(0.04)
    assert solution.stats["unmatched_steps"] > 0
    assert solution.samples.min() < 0
    assert_close(slope, np.exp(-0.5), atol=2e-3)
    assert_close(slope, 0.99**50, atol=1e-9)  # Euler's exact value.


@pytest.mark.slow
@pytest.mark.parametrize(
    "diffusion",
    [lambda x, d: jnp.sqrt(2 * d), lambda x, d: (d * (1 + x * x) / 2) ** 0.5],
    ids=["alone", "as a factor"],
)
def test_the_root_of_a_parameter_at_zero_is_not_flat(diffusion):
    sde = jpos.SDE(lambda t, x, p: p["push"], lambda t, x, p: diffusion(x, p["d"]))

    def function(p):
        return solve(sde, jpos.Point(0.0), args=p, measure=square, **QUICK).mean[-1]

    slopes = jax.grad(function)({"push": 1.0, "d": 0.0})
    assert not np.isfinite(slopes["d"])
    assert_close(slopes["push"], 2.0, atol=1e-12)


# In five dimensions the measure is the constraint, so it reduces no noise while undefined.
@pytest.mark.slow
@pytest.mark.parametrize(("dim", "start", "atol"), [(2, 0.0, 5e-4), (5, -1.0, 1e-2)])
def test_a_measure_that_is_undefined_at_first(dim, start, atol):
    sde = jpos.SDE(lambda t, x, p: jnp.eye(dim)[0] * (p[0] - start), lambda t, x, p: 0.1)

    def function(p):
        initial = jpos.Point(start * jnp.eye(dim)[0])
        return solve(
            sde, initial, args=p, measure=lambda t, x, p: p[1] * jnp.log(x[0])
        ).mean[-1]

    # The means of 1 / x and of log(x) for x from N(1, 0.01).
    assert_close(jax.grad(function)(jnp.ones(2)), np.array([1.01032, -0.00508]), atol=atol)


@pytest.mark.slow
def test_save_times_at_the_start_and_repeated():
    sde = jpos.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0)

    def function(ts):
        return solve(sde, jpos.Point(2.0), ts=ts, measure=square, **TWO).mean

    ts = np.array([0.33, 0.0, 1.0, 0.33, 0.5, 0.0, 1.0, 0.5])
    assert_close(jax.jacrev(function)(ts), np.diag(-7 * np.exp(-2 * ts)), atol=1e-2)


@pytest.mark.slow
@pytest.mark.long_running
def test_gradients_share_the_variance_reduction():
    def error(**settings):
        def function(theta, key):
            sizes = {"t1": 4.0, "num_steps": 100, "num_samples": 2048}
            return solve(
                WELL, START, args=(theta, 1.0), key=key, measure=square, **sizes, **settings
            ).mean[-1]

        gradient = jax.jit(jax.grad(function))
        return rms(np.array([gradient(1.0, key) for key in keys(6)]) - 0.5950316)

    plain = error(method=jpos.Independent())
    assert 4 * error(observables=jpos.Moments(6)) < plain
    assert 20 * error() < plain


@pytest.mark.slow
def test_reverse_memory_grows_as_the_root_of_the_steps():
    def memory(num_steps):
        def function(p):
            return solve(
                WELL, ORIGIN, args=p, num_steps=num_steps, throw=False, **QUICK
            ).mean[-1]

        compiled = jax.jit(jax.grad(function)).lower(jnp.ones(2)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10_000) < 4 * memory(1000)


@pytest.mark.slow
def test_match_with_respect_to_targets_samples_and_closures():
    draws = jax.random.normal(KEY, (200,))

    def function(p):
        observables = [jpos.Moments(1), lambda x: jnp.cos(p[2] * x)]
        samples = draws + p[3] * jnp.sin(3 * draws)
        return jnp.mean(jnp.exp(jpos.match(samples, observables, p[:2]).samples))

    point = jnp.array([0.1, 0.15, 2.0, 0.1])
    check_first_derivatives(function, point)
    expected = differences(jax.jit(jax.grad(function)), point)
    assert_close(jax.jit(jax.hessian(function))(point), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.long_running
def test_calibration_recovers_two_parameters():
    settings = {"t1": 1.0, "mean": 0.5, "std": 0.5, "bounds": (-6, 6)}
    observed = np.array(
        [
            reference.expectation(lambda x: 1.2 * x - x**3, lambda x: 0.8, f, **settings)
            for f in (np.positive, np.square)
        ]
    )

    def loss(p):
        solution = solve(
            WELL,
            START,
            args=p,
            num_steps=40,
            num_samples=512,
            observables=jpos.Spectral(10),
            measure=lambda t, x, args: jnp.stack([x, x * x]),
        )
        return jnp.sum((solution.mean[-1] - observed) ** 2)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 150), b1=0.8)
    p, gradient = jnp.array([0.7, 1.1]), jax.jit(jax.grad(loss))
    state = optimizer.init(p)
    for _ in range(150):
        update, state = optimizer.update(gradient(p), state)
        p = optax.apply_updates(p, update)
    assert_close(p, np.array([1.2, 0.8]), atol=1e-3)


@pytest.mark.slow
def test_a_network_learns_a_drift():
    sde = jpos.SDE(lambda t, x, network: network(x), lambda t, x, network: 0.5)
    ts = jnp.array([0.25, 0.5, 1.0])
    mean, variance = jnp.exp(-ts), 0.125 + 0.125 * jnp.exp(-2 * ts)
    observed = jnp.stack([mean, variance + mean**2], axis=1)
    optimizer = optax.adam(0.03)

    @eqx.filter_jit
    def update(network, state):
        def loss(network):
            solution = solve(
                sde,
                jpos.Normal(1.0, 0.5),
                args=network,
                ts=ts,
                num_steps=20,
                num_samples=256,
                measure=lambda t, x, args: jnp.stack([x, x * x]),
                **TWO,
            )
            return jnp.sum((solution.mean - observed) ** 2)

        value, gradient = eqx.filter_value_and_grad(loss)(network)
        change, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, change), state, value

    network = eqx.nn.MLP("scalar", "scalar", 8, 1, activation=jnp.tanh, key=KEY)
    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(200):
        network, state, value = update(network, state)
    assert value < 1e-3
    points = jnp.array([0.0, 0.5, 1.0])
    assert_close(jax.vmap(network)(points), -points, atol=0.15)
