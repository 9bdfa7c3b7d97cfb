import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BROWNIAN, assert_close, solve

import jpos
from jpos._api.results.text import with_error

PLAIN = {"method": jpos.Independent(), "num_steps": 2, "ts": [1.0, 0.5]}


def moments(t, x, args):
    return {"x": x, "xx": x**2}


def variance(mean):
    return mean["xx"] - mean["x"] ** 2


def run(x0=10.0, **settings):
    settings = {"measure": moments, "num_replicas": 200} | PLAIN | settings
    return solve(BROWNIAN, jpos.Point(x0), **settings)


def test_replica_means_are_those_of_the_paths():
    solution = run(save_paths=True)
    assert_close(solution.replica_means["xx"], np.mean(solution.paths**2, 2), rtol=1e-12)


def test_the_error_of_a_variance_allows_for_means_that_err_together():
    solution = run()
    value, stderr = solution.derived(variance)
    assert_close(value, variance(solution.mean), rtol=1e-12)
    # That of `xx` alone is 14 times as large.
    assert_close(stderr, solution.ts * np.sqrt(2 / (200 * 1024)), rtol=0.15)
    assert_close(solution.derived(lambda mean: mean)[1], solution.stderr, rtol=1e-8)


def test_derived_under_vmap_and_grad():
    def ratio(solution):
        return solution.derived(lambda mean: mean["xx"] / mean["x"])

    batch = jax.vmap(run)(jnp.array([10.0, 20.0]))
    assert_close(
        jax.tree.map(lambda leaf: leaf[1], ratio(batch)), ratio(run(20.0)), rtol=1e-8
    )
    assert_close(jax.grad(lambda x0: ratio(run(x0))[0][0])(10.0), 0.99, atol=1e-3)
    assert np.array_equal(batch.result == jpos.RESULTS.successful, [True, True])


def test_a_loaded_solution_keeps_its_errors_without_float64(tmp_path):
    solution = run(1e4)
    jpos.save(tmp_path / "a.npz", solution)
    with jax.enable_x64(False):
        loaded = jpos.load(tmp_path / "a.npz").derived(variance)
    assert_close(loaded, solution.derived(variance), rtol=1e-6)


def test_derived_says_what_it_lacks():
    assert np.isnan(run(num_replicas=1).derived(variance)[1]).all()
    with pytest.raises(ValueError, match="format version 1"):
        jpos.load(Path(__file__).parents[1] / "data" / "solution_v1.npz").derived(variance)
    with pytest.raises(TypeError, match=r"`f` .*jax\.numpy"):
        run().derived(lambda mean: np.log(mean["x"]))


def test_a_printed_solution_says_what_its_error_leaves_out():
    assert "leaves out the step error" in str(run())
    assert "no error bar" in str(run(num_replicas=1))
    failed = jax.jit(
        lambda: jpos.RESULTS.where(False, run().result, jpos.RESULTS.nonfinite)
    )()
    assert "Solution: nonfinite" in str(dataclasses.replace(run(), result=failed))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (18.4207261366, 6.81e-4, "18.42073 ± 6.9e-04"),
        (1.0, 0.0996, "1.00 ± 1.0e-01"),
        (-1e-9, 0.5, "0.00 ± 5.0e-01"),
        (1.234567e-20, 2e-24, "1.23457e-20 ± 2.0e-24"),
        (123456.0, 2000.0, "1.235e+5 ± 2.0e+03"),
        (1 / 3, 1e-300, "0.333333333333 ± 1.0e-300"),
        (0.12345 - 2j, 0.02, "0.123-2.000j ± 2.0e-02"),
        (2.5, np.inf, "2.5 ± inf"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text
