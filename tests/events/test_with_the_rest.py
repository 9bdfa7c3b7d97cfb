"""Events together with the other features."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import as_users_compile, assert_close, keys, rms, solve, solve_model

import jpos
from jpos import models

pytestmark = pytest.mark.slow

BARRIER, MERTON = models.barrier_call(), models.merton(rate=2.0, mean=0.0, std=0.1)
BOTH = dataclasses.replace(
    BARRIER,
    sde=dataclasses.replace(BARRIER.sde, jumps=MERTON.sde.jumps),
    args=MERTON.args | BARRIER.args,
)


def test_a_function_of_the_user_ranks_the_paths():
    def error(observables):
        solution = solve_model(BARRIER, num_replicas=16, observables=observables)
        assert solution.samples.min() > 45 - 1e-12
        return rms(solution.replica_means[-1] - BARRIER.exact(1.0))

    good, useless = error(lambda t, s, args: s), error(lambda t, s, args: jnp.sin(1e4 * s))
    assert good < 0.05  # Monte Carlo: 0.46.
    assert useless > 2 * good


ON_A_SPHERE = models.Model(
    jpos.SDE(
        lambda t, x, p: 0.0,
        lambda t, x, p: 1.0,
        manifold=lambda t, x, p: x @ x - 1,
        boundary=jpos.Resetting(lambda t, x, p: x[0], lambda t, x, p: jnp.array([1, 0])),
        updates=jpos.Update(0.33, lambda t, x, p: jnp.abs(x)),
    ),
    jpos.Point([1.0, 0.0]),
)


@pytest.mark.parametrize("model", [BOTH, ON_A_SPHERE], ids=["stops and jumps", "maps"])
def test_a_mesh_and_vmap_change_nothing(model):
    def run(key, mesh=None):
        return solve_model(model, num_steps=10, num_samples=600, key=key, mesh=mesh).samples

    alone = np.stack([run(key) for key in keys(2)])
    mesh = jax.sharding.Mesh(jax.devices(), ("samples",))
    assert_close(run(keys(2)[0], mesh), alone[0], rtol=1e-10, atol=1e-12)
    assert_close(jax.jit(jax.vmap(run))(keys(2)), alone, rtol=1e-10, atol=1e-12)


def test_a_continued_run_leaves_stopped_paths_alone():
    first = solve_model(BARRIER, t1=0.5, num_steps=25, num_samples=4096, num_replicas=4)
    own = {"args": BARRIER.args, "measure": BARRIER.measure, "num_samples": None}
    second = solve(BARRIER.sde, first, num_steps=25, **own)
    stopped = np.asarray(first.samples <= 45)
    assert stopped.any() and np.all(second.samples[stopped] == first.samples[stopped])
    assert_close(second.mean[-1], BARRIER.exact(1.0), atol=0.015)


@pytest.mark.parametrize("size", [1, 3, 100])
def test_small_ensembles_are_right_on_average(size):
    model = models.decision()
    sizes = {"t1": 10.0, "num_samples": size, "num_replicas": 6000 // size}
    solution = solve_model(model, **sizes)
    for name, exact in model.steady().items():
        assert abs(solution.mean[name][-1] - exact) < 3.5 * solution.stderr[name][-1]


def test_reverse_mode_retraces_the_same_paths_in_float32():
    def mean(speed):
        model = models.sedimentation(speed=speed)
        return solve_model(model, num_samples=4096).mean["x^2"][-1]

    with jax.enable_x64(False):
        reverse, forward = (as_users_compile(d(mean))(1.0) for d in (jax.grad, jax.jacfwd))
        assert_close(reverse, forward, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "t1", "tol"),
    [
        (BARRIER, 1.0, 0.01),
        (models.merton(), 0.25, 0.01),
        (models.birth_death(n0=10), 5.0, 0.2),
    ],
    ids=["barrier", "merton", "counts"],
)
@pytest.mark.long_running
def test_estimate(model, t1, tol):
    own = {"args": model.args, "measure": model.measure, "key": jax.random.key(1)}
    found = jpos.estimate(model.sde, model.initial, t1=t1, tol=tol, **own)
    assert found.result == jpos.RESULTS.successful
    errors = jax.tree.map(jnp.subtract, found.value, model.exact(t1))
    assert jax.tree.all(jax.tree.map(lambda a, b: abs(a) <= b <= tol, errors, found.error))
