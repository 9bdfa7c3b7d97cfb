"""Functions that JAX cannot differentiate forwards, and JAX's own settings."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, DOUBLE_WELL, KEY, QUICK, START, assert_close, solve

import jpos


@jax.custom_vjp
def reverse_only(x):
    return -x


reverse_only.defvjp(lambda x: (-x, None), lambda _, cotangent: (-cotangent,))


def by_callback(x):
    return jax.pure_callback(np.negative, jax.typeof(x), x, vmap_method="expand_dims")


def by_loop(x):
    return jax.lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] - x / 2), (0, 0 * x)
    )[1]


def relaxing(minus):
    return jpos.SDE(lambda t, x, args: minus(x), lambda t, x, args: 1.0)


def first_square(t, x, args):
    return x[0] ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("minus", "dim"), [(reverse_only, 1), (by_callback, 1), (by_callback, 5), (by_loop, 5)]
)
def test_a_drift_without_derivatives(minus, dim):
    solution = solve(relaxing(minus), jpos.Point(jnp.ones(dim)), measure=first_square)
    assert_close(solution.mean[-1], (1 + np.exp(-2)) / 2, atol=1e-3)  # Monte Carlo: 2e-2.


@pytest.mark.slow
def test_a_reverse_derivative_through_a_custom_vjp():
    def mean(x0):
        return solve(
            relaxing(reverse_only), jpos.Point(x0), observables=jpos.Moments(2)
        ).mean[-1]

    assert_close(jax.grad(mean)(1.0), np.exp(-1), atol=1e-4)


def test_generator_targets_name_the_missing_derivative():
    with pytest.raises(ValueError, match="forward derivatives of `drift`"):
        solve(relaxing(reverse_only), START, method=jpos.Combined(targets="generator"))


def test_a_random_exponent():
    sde = jpos.SDE(lambda t, x, args: 2 ** jax.random.uniform(KEY), lambda t, x, args: 1.0)
    solution = solve(sde, jpos.Point(0.0), **QUICK)
    assert_close(solution.mean[-1], 2 ** jax.random.uniform(KEY), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_debug_nans_with_one_replica(transform):
    def mean(key):
        return solve(DOUBLE_WELL, START, key=key, **QUICK).mean

    with jax.debug_nans(True):
        assert_close(
            transform(mean)(KEY), solve(DOUBLE_WELL, START, **QUICK).mean, atol=1e-12
        )


@pytest.mark.slow
def test_strict_promotion():
    sde = jpos.SDE(lambda t, z, d: -z, lambda t, z, d: jnp.sqrt(d), noise="complex")

    def photons(d, t):
        solution = solve(
            sde,
            jpos.Normal(0, 1),
            args=d,
            ts=jnp.stack([t, t]),
            measure=lambda t, z, d: jnp.log(jnp.exp(jnp.abs(z) ** 2)),
            observables=jpos.Moments(2),
            num_replicas=2,
        )
        return solution.mean[1]

    def shifted(target):
        return jpos.match(jnp.arange(9.0), jpos.Moments(1), target).samples[0]

    with jax.numpy_dtype_promotion("strict"):
        slopes = jax.grad(photons, (0, 1))(1.0, 1.0)
        slope = jax.grad(shifted)(1.0)
        drawn = jpos.sample(jpos.Uniform(0, 2), 64, key=KEY, observables=jpos.Moments(1))
        cumulants = jpos.cumulants([1, 3.0])
    assert_close(slopes, (1 - np.exp(-2), 0.0), atol=2e-3)
    assert_close((slope, np.mean(drawn.samples), cumulants[1]), (1.0, 1.0, 2.0), atol=1e-9)


CACHED = """
import sys, jax, jpos
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
sde = jpos.SDE(lambda t, x, rate: rate * x**2, lambda t, x, rate: 0.01)

@jax.jit
@jax.vmap
def my_solve(rate):
    sizes = {"t1": 1.0, "num_steps": 50, "num_samples": 16, "method": jpos.Independent()}
    options = {"args": rate, "key": jax.random.key(0), "throw": sys.argv[2] == "throw"}
    return jpos.solve(sde, jpos.Point(1.0), **options, **sizes).mean

rates, events = jax.device_put(jax.numpy.array([-1.0, -1.0])), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
print(round(float(jax.device_get(my_solve(rates))[0, 0]), 1))
print(*(sum(kind in event for event in events) for kind in ("cache_misses", "cache_hits")))
try:
    my_solve(rates.at[1].set(2.0)).block_until_ready()
except Exception as error:
    print(error)
"""


def test_the_persistent_cache_keeps_a_solve_unless_it_may_raise(tmp_path):
    first, second, throwing = (
        subprocess.check_output([sys.executable, "-c", CACHED, tmp_path, mode], text=True)
        for mode in ("return", "return", "throw")
    )
    assert (first, second) == ("0.5\n1 0\n", "0.5\n0 1\n")
    assert "not finite. Try more steps" in throwing


QUEUED = """
import jax, jpos
sde = jpos.SDE(lambda t, x, p: 0.0, lambda t, x, p: 0.0)
sizes = {"t1": 1.0, "num_steps": 1, "num_samples": 4, "method": jpos.Independent()}
sizes |= {"key": jax.random.key(0), "progress": True}
mean = jax.jit(lambda x0: jpos.solve(sde, jpos.Point(x0), **sizes).mean)
slowly = jax.jit(lambda x: jax.numpy.sin(x * jax.numpy.arange(10**7)).sum())
for _ in range(2):
    value = mean(slowly(0.0))
    for _ in range(100):
        value += 1
print(value.item())
"""


@pytest.mark.slow
def test_its_callbacks_return_while_the_caller_fills_the_queue():
    command = [sys.executable, "-c", QUEUED]
    assert subprocess.check_output(command, text=True, timeout=120) == "100.0\n"


@pytest.mark.parametrize("impl", ["rbg", "philox2x32"])
def test_keys_of_other_generators(impl):
    settings = {"method": jpos.Independent(), "measure": lambda t, x, args: x**2}
    first, second = (
        solve(
            BROWNIAN, jpos.Point(0.0), key=jax.random.key(seed, impl=impl), **settings
        ).mean
        for seed in (0, 1)
    )
    assert first != second
    assert_close(np.array([first, second]), 1, atol=0.15)


@pytest.mark.parametrize("chosen", [None, "default"])
def test_the_products_of_a_user_have_full_precision_unless_another_was_chosen(chosen):
    matrix = np.arange(49.0).reshape(7, 7)
    sde = jpos.SDE(lambda t, x, args: matrix @ x, lambda t, x, args: 1.0)

    def mean(start):
        return solve(sde, jpos.Point(start), method=jpos.Independent(), throw=False).mean

    with jax.enable_x64(False), jax.default_matmul_precision(chosen):
        traced = jax.jit(jax.jacrev(mean)).trace(jnp.ones(7))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert {"HIGHEST" in line for line in products} == {chosen is None}
