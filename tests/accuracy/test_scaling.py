"""`estimate` between narrow walls, on a mesh, and with the sizes of an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DOUBLE_WELL, KEY, START, W1, assert_close, square

import jpos

pytestmark = [pytest.mark.slow, pytest.mark.long_running]


def mesh():
    return jax.sharding.Mesh(jax.devices()[:3], ("ensembles",))


def test_paths_between_narrow_walls_at_several_times():
    sde = jpos.SDE(
        lambda t, x, _: 0.0,
        lambda t, x, _: 1.0,
        boundary=jpos.Absorbing(lambda t, x, _: jnp.stack([x, 1 - x])),
    )

    def measure(t, x, _):
        return jnp.stack([(x > 1e-6) & (x < 1 - 1e-6), t * x])

    ts, odd = np.array([1.0, 0.25]), np.arange(1, 40, 2)[:, None]
    found = jpos.estimate(
        sde, jpos.Point(0.3), t1=1.0, ts=ts, measure=measure, rtol=4e-3, key=KEY
    )
    modes = 4 / (np.pi * odd) * np.sin(0.3 * np.pi * odd)
    survival = np.sum(modes * np.exp(-((np.pi * odd) ** 2) * ts[None] / 2), axis=0)
    assert found.result == jpos.RESULTS.successful
    assert np.all(abs(found.value - np.stack([survival, 0.3 * ts], 1)) <= 1.2 * found.error)
    # Plain Monte Carlo needs 30 million paths for the later survival.
    assert found.num_samples * found.num_replicas < 1e6


@pytest.mark.parametrize(
    ("t1", "tol", "exact"), [(4.0, 1e-3, W1), (np.inf, 2e-5, 0.893464969574237)]
)
def test_a_mesh_gives_the_result_of_one_device(t1, tol, exact):
    settings = {"t1": t1, "measure": square, "tol": tol, "key": KEY}
    alone = jpos.estimate(DOUBLE_WELL, START, **settings)
    shared = jpos.estimate(DOUBLE_WELL, START, mesh=mesh(), **settings)
    assert abs(shared.value - exact) <= shared.error <= tol
    assert shared.plan == alone.plan
    assert_close(shared.value, alone.value, atol=1e-9)


def test_a_mesh_that_is_set_with_grids_that_jitter():
    sde = jpos.SDE(lambda t, x, _: -jnp.sign(x), lambda t, x, _: 1.0)
    settings = {"t1": 1.0, "measure": lambda t, x, _: x, "tol": 2e-3, "key": KEY}
    with jax.set_mesh(explicit := jax.make_mesh((2,), ("ensembles",))):
        found = jpos.estimate(sde, jpos.Normal(0.0, 1.0), mesh=explicit, **settings)
    assert abs(found.value) <= found.error <= 2e-3


def test_an_accelerator_gets_larger_ensembles(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr("jpos._error.search.context._ACCELERATOR_WIDTH", 2)
    as_on_a_gpu()
    found = jpos.estimate(DOUBLE_WELL, START, t1=4.0, measure=square, tol=0.02, key=KEY)
    assert abs(found.value - W1) <= found.error
    assert found.num_samples * found.num_replicas == 16 * 2 * 8192


def test_a_bad_mesh_is_named():
    with pytest.raises(TypeError, match="`mesh`"):
        jpos.estimate(DOUBLE_WELL, START, t1=1.0, measure=square, tol=1.0, key=KEY, mesh=2)
