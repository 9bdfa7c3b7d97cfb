"""Equations and shortcuts that tests share, so that they share compiled code too."""

import math

import compiling
import jax
import jax.numpy as jnp
import numpy as np

import jpos

KEY = jax.random.key(0)
# What JAX raises for a failed check in a program: the second if that has run before.
AT_RUN_TIME = RuntimeError, ValueError

DOUBLE_WELL = jpos.SDE(lambda t, x, args: x - x**3, lambda t, x, args: 1.0)
BROWNIAN = jpos.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0)
START = jpos.Normal(0.5, 0.5)
# For tests that are not about accuracy: this compiles in a third of the time.
QUICK = {"observables": jpos.Moments(2), "scheme": jpos.Euler()}
# The mean of x**2 at t = 4 for DOUBLE_WELL from START; test_models.py checks it.
W1 = 0.89342506789


def square(t, x, args):
    return x**2


def six_powers(t, x, args):
    return x ** jnp.arange(1, 7)


def keys(count):
    return jax.random.split(KEY, count)


def rms(errors):
    return np.sqrt(np.mean(np.abs(np.asarray(errors)) ** 2, axis=0))


def solve(sde, initial, **settings):
    defaults = {"t1": 1.0, "num_steps": 50, "num_samples": 1024, "key": KEY}
    # The error bar has tests of its own, and would double the time that others compile.
    settings = defaults | {"total_error": False} | settings
    sizes = [settings.get(f"num_{name}") for name in ("steps", "samples", "replicas")]
    sizes += [np.size(leaf) for leaf in jax.tree.leaves(initial)[:1]]
    # So much work repays the optimization that `conftest` switches off.
    if math.prod(size for size in sizes if type(size) is int) > 2e6:
        compiling.optimize(True)
    return jpos.solve(sde, initial, **settings)


def as_users_compile(function):
    """For a test of rounding, which the settings in `conftest` change."""
    compiling.optimize(True)
    is_changed = jax.__version_info__ < (0, 11)
    options = {"xla_cpu_use_fusion_emitters": True} if is_changed else {}
    return jax.jit(function, compiler_options=options)


def solve_model(model, **settings):
    own = {"args": model.args, "measure": model.measure}
    return solve(model.sde, model.initial, **own | settings)


def last(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf[-1]), tree)


def over_keys(count, function, *args, **settings):
    """The final mean for each of `count` keys."""
    means = [last(function(*args, key=key, **settings).mean) for key in keys(count)]
    return jax.tree.map(lambda *leaves: np.array(leaves), *means)


def assert_close(actual, expected, *, atol=0.0, rtol=0.0):
    def check(a, b):
        np.testing.assert_allclose(a, b, atol=atol, rtol=rtol, equal_nan=False)

    jax.tree.map(check, actual, expected)
